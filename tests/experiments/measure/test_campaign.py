"""The order and the number of samples, with made-up times in place of processes."""

import pkgutil
from types import SimpleNamespace

import numpy as np
import pytest

import experiments
from experiments.configuration import Configuration
from experiments.measure import campaign, facts, pacing
from experiments.measure import rounds as taking
from experiments.measure.pacing import Cost, groups_of
from experiments.measure.sampling import Sample, Sampler
from experiments.measure.usage import Others
from experiments.workloads.reduction.workload import Reduction
from schedulers import create


class InProcess:
    """Stands for the process that inspects an input."""

    pid = 0

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        pass

    def call(self, name, *arguments, timeout=None):
        if ":" in name:
            self.session = pkgutil.resolve_name(name)(*arguments)
            return None
        return getattr(self.session, name)(*arguments)


@pytest.fixture
def run(small, monkeypatch):
    """Run a suite in which `columns(configuration)` gives each sample, on a clock of its own."""
    workload = Reduction(str(small[0]))
    workload.load()
    right = {"rank": workload.run(create("serial"))["rank"], "digest": workload.digest()}
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    for module in (campaign, pacing, taking):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(Sampler, "process", lambda self, environment: InProcess())
    monkeypatch.setattr(Sampler, "preload", lambda self, orders: None)

    class Process:
        once = 0.0

        def __init__(self, request):
            self.order, clock.now = request.order, clock.now + 0.2
            run.processes.append(self)
            run.most_alive = max(run.most_alive, sum(p.order is not None for p in run.processes))

        def sample(self, verify=False, **tracing):
            own = run.columns(self.order.configuration)
            others = Others(own.pop("busy", 0) * own["seconds"], 0, own["seconds"], 0, 2)
            clock.now += own["seconds"]
            run.verified.append(verify)
            more = {"others": others, "process": run.processes.index(self)}
            return Sample(right | more | {"used_path": self.order.chosen.get("path")} | own, None)

        def close(self):
            self.order = None

        dismiss = close

    monkeypatch.setattr(Sampler, "launch", lambda self, request: None)
    monkeypatch.setattr(Sampler, "start", lambda self, request: Process(request))

    def run(columns, suite=None, **keys):
        run.columns, run.began = columns, clock.now
        usual = {"matrices": small[0], "schedulers": ["threads", "dask"], "threads": 1}
        suite = usual | {"trace": False} | (suite or {})
        runs = experiments.run(suite, out="out", progress=False, **keys)
        run.seconds = clock.now - run.began
        return runs

    run.processes, run.verified, run.most_alive = [], [], 0
    return run


def noisy(times, seed=0, noise=0.02, **more):
    random = np.random.default_rng(seed)
    return lambda run: {"seconds": times[run.scheduler] * random.lognormal(0, noise), **more}


def verdicts(runs):
    from experiments.analysis.ranking import ranking

    return ranking(runs).set_index("scheduler")["verdict"].to_dict()


def rounds(runs):
    return runs.groupby("scheduler")["round"].nunique().to_dict()


CLOSE = {"serial": 0.02, "threads": 0.02, "work_stealing": 0.02, "dask": 0.06}
THREE = {"schedulers": ["threads", "work_stealing", "dask"]}


def test_without_repeat_rivals_take_turns_until_decided(run):
    runs = run(noisy(CLOSE, noise=0.1), **THREE)
    assert sorted(verdicts(runs).values()) == ["best", "equivalent", "slower"]
    counts = rounds(runs)
    assert 5 <= counts["dask"] < counts["threads"] == counts["work_stealing"]
    assert (runs.groupby(["scheduler", "round"])["process"].nunique() == 1).all()
    assert runs["process"].nunique() == sum(counts.values()) < len(runs) / 3
    first = runs.query("round == 0")
    assert list(first["turn"]) == sorted(first["turn"])
    assert len({tuple(own["scheduler"]) for _, own in first.groupby("turn")}) > 1
    assert runs["planned"].isna().all() and not runs.duplicated(["scheduler", "repetition"]).any()
    assert len(run(noisy(CLOSE), **THREE)) == len(runs)


@pytest.mark.parametrize(("keys", "least", "most"), [({"budget": 20}, 18, 20.5), ({}, 60, 100)])
def test_a_comparison_that_cannot_be_decided_ends_with_the_budget(run, keys, least, most):
    runs = run(noisy(dict.fromkeys(CLOSE, 0.1), noise=0.1), **THREE, margin=1e-4, **keys)
    assert "undecided" in verdicts(runs).values() and set(runs["status"]) == {"ok"}
    assert least < run.seconds < most


def test_a_budget_that_ends_too_soon_counts_what_it_left_unfinished(run):
    times = noisy({"serial": 1, "threads": 1, "dask": 1})
    assert 0 < run(times, repeat=5, budget=12).attrs["unfinished"] <= 3
    assert run(times, repeat=5).attrs["unfinished"] == 0


def test_a_short_budget_is_shared_among_the_workloads(run, small, tmp_path):
    (tmp_path / "other.gbm").write_bytes(small[0].read_bytes())
    keys = {"matrices": ["small.gbm", "other.gbm"], "margin": 1e-4, "budget": 30, **THREE}
    seconds = run(noisy(CLOSE, noise=0.1), **keys).groupby("matrix")["seconds"].sum()
    assert seconds.max() < 1.5 * seconds.min()


def test_accuracy_goes_on_after_the_verdict(run):
    decided = run(noisy(CLOSE, noise=0.1))
    assert verdicts(decided)["dask"] == "slower" and run.seconds < 60
    assert rounds(run(noisy(CLOSE, 1, 0.1), accuracy=0.02))["dask"] > rounds(decided)["dask"]


def test_long_runs_keep_a_process_each(run):
    run(noisy({"serial": 9, "threads": 5, "dask": 9}), repeat=1)  # so that their length is known
    runs = run(noisy({"serial": 9, "threads": 5, "dask": 9}))
    assert run.most_alive == 1 and set(runs["turn"]) == {0} and len(runs) == 15


def test_a_far_slower_rival_gives_fewer_runs_and_is_still_found_slower(run):
    runs = run(noisy(CLOSE | {"dask": 0.94}), **THREE)
    later = runs.query("round == 0")["scheduler"].value_counts()
    assert later["dask"] < later["threads"] / 2 and verdicts(runs)["dask"] == "slower"


def test_processes_live_together_only_within_the_memory():
    runs = [Configuration("w", name, threads) for threads in (1, 2) for name in "ab"]

    def sizes(memory, each=1.0):
        return [len(group) for group in groups_of(dict.fromkeys(runs, Cost(0, 0.1, each)), memory)]

    assert (sizes(4), sizes(3), sizes(1.5)) == ([4], [2, 2], [1] * 4)
    assert sizes(100, float("nan")) == [1] * 4


def test_repeat_gives_so_many_processes_and_precision_adds_to_the_open_ones(run):
    columns, keys = noisy(CLOSE), THREE | {"repeat": 4}
    runs = run(columns, **keys)
    assert len(runs) == runs["process"].nunique() == 16 and run.most_alive == 1
    assert "undecided" in verdicts(runs).values()

    runs = run(columns, **keys, precision=True)
    counts = runs["scheduler"].value_counts()
    assert counts["serial"] == counts["dask"] == 4 < counts["threads"] == counts["work_stealing"]
    assert len(run(columns, **keys, precision=True)) == len(runs)


def test_precision_compares_the_values_of_a_setting(run):
    random = np.random.default_rng(0)
    times = {(): 1.0, (("block_size", 64),): 1.0, (("block_size", 16),): 3.0}

    def columns(configuration):
        return {"seconds": times[configuration.algorithm] * random.lognormal(0, 0.03)}

    runs = run(columns, schedulers="serial", block_size=[16, 64, 256], repeat=4, precision=True)
    counts = runs["block_size"].value_counts()
    assert counts[16] == 4 < counts[64] == counts[256]


def test_the_search_for_precision_ends_with_the_time_allowed(run):
    columns = noisy({"serial": 1, "threads": 1, "dask": 1})
    runs = run(columns, repeat=3, precision=1e-4, margin=1e-4, repeat_within=8.5)
    assert runs["scheduler"].value_counts().to_dict() == {"threads": 8, "dask": 8, "serial": 3}


@pytest.mark.parametrize("keys", [{}, {"repeat": 5}])
def test_a_scheduler_added_later_brings_its_baseline_into_its_rounds(run, keys):
    run(noisy(CLOSE), schedulers="threads", **keys)
    runs = run(noisy(CLOSE), extend=True, **keys)
    own = {name: set(rows["round"]) for name, rows in runs.groupby("scheduler")}
    assert own["dask"] <= own["serial"] and runs["invocation"].nunique() == 2
    assert verdicts(runs)["dask"] == "slower" or keys


def test_one_path_serves_a_whole_curve_also_after_resuming(run, monkeypatch):
    asked = []

    def choices(matrix, settings, workers):
        asked.append(workers)
        return {"path": "packed" if workers == 1 else "narrow"}

    monkeypatch.setattr("experiments.workloads.reduction.workload.choices", choices)
    run(noisy(CLOSE), threads=[1, 4], repeat=1)
    runs = run(noisy(CLOSE), threads=[1, 4, 8], repeat=2, extend=True)
    assert asked == [4] and set(runs["used_path"]) == {"narrow"} and set(runs["path"]) == {"auto"}


def test_a_disturbed_sample_is_kept_and_taken_again_and_a_slow_one_counts(run):
    script = iter([(1.0, 0), (0.5, 1), (9.0, 0), (2.0, 0)])
    keys = {"schedulers": "serial", "repeat": 3, "disturbance": 0.1}
    runs = run(lambda _: dict(zip(("seconds", "busy"), next(script), strict=True)), **keys)
    assert list(runs["round"]) == [0, 1, 1, 2] and list(runs["repetition"]) == [0, 1, 2, 3]
    assert list(runs["disturbed"]) == [False, True, False, False]


@pytest.mark.parametrize("keys", [{}, {"repeat": 5}])
def test_a_machine_that_stays_busy_gives_marked_times_and_the_run_ends(run, keys):
    times = {"serial": 1.0, "threads": 1.0, "dask": 1.5}
    runs = run(noisy(times, busy=1), disturbance=0.5, **keys)
    assert runs["disturbed"].all() and runs["process"].nunique() == 3 * 10
    assert verdicts(run(noisy(times), **keys))["dask"] == "slower"


def test_a_first_tier_is_done_on_every_matrix_before_the_second(run, small, tmp_path):
    (tmp_path / "other.gbm").write_bytes(small[0].read_bytes())
    first = {"tier": 1, "schedulers": "threads", "repeat": 1, "baseline": False}
    tables = {"later": {"tier": 2, "repeat": 2}, "first": first}
    suite = {"matrices": ["small.gbm", "other.gbm"], "tables": tables}
    runs = run(lambda _: {"seconds": 1.0}, suite)
    assert list(runs["matrix"][:2]) == ["small.gbm", "other.gbm"]
    assert set(runs["scheduler"][:2]) == {"threads"} and set(runs["tables"][:2]) == {"later first"}
    assert set(runs.groupby(["matrix", "scheduler"]).size()) == {2}


def test_a_large_matrix_is_verified_once_in_place_of_a_reference(run, monkeypatch):
    monkeypatch.setattr(facts, "LARGE", 0.0)
    monkeypatch.delattr("experiments.measure.sessions.Inspection.reference")
    faults = iter(["too few rows"])
    runs = run(lambda _: {"seconds": 1.0, "fault": next(faults, "")}, repeat=2)
    assert run.verified == [True, True, False, False, False]
    assert list(runs["status"]) == ["wrong result", *["ok"] * 4]
    assert runs["note"][0] == "too few rows" and set(runs["reference_check"]) == {"verified"}


def test_a_directory_resumed_on_other_cpus_is_measured_afresh(run, monkeypatch, capsys):
    for cpus in ("0", "1", "0"):
        monkeypatch.setattr("experiments.store.directory.describe_cpus", lambda cpus=cpus: cpus)
        runs = run(noisy(CLOSE), repeat=2)
    assert runs["cpus"].value_counts().to_dict() == {"0": 6, "1": 6}
    assert "taken on the CPUs 0, and these are 1" in capsys.readouterr().err

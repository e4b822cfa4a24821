"""The order and the number of samples, with made-up times in place of processes."""

import itertools
import subprocess
import sys
import time

import numpy as np
import pytest

import experiments
import gbla
from experiments.configuration import Configuration
from experiments.measure import campaign, usage
from experiments.measure.process import RunError
from experiments.measure.sampling import Sample, Sampler
from experiments.measure.sessions import Inspection, Reduction, corner


class InProcess:
    """Stands for the process that inspects a matrix."""

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        pass

    def call(self, name, *arguments, timeout):
        if arguments:
            self.session = Inspection(*arguments)
            return None
        return getattr(self.session, name)()


@pytest.fixture
def run(small, monkeypatch):
    """Run a suite whose samples have the columns that `columns(request)` returns."""
    answer = Inspection(str(small[0]), None).reference()
    right = {"rank": answer["reference_rank"], "digest": answer["reference_digest"]}
    monkeypatch.setattr(Sampler, "process", lambda self, environment: InProcess())

    def run(columns, suite=None, **keys):
        monkeypatch.setattr(Sampler, "sample", lambda _, r: Sample(right | columns(r), None))
        usual = {"matrices": small[0], "schedulers": ["threads", "dask"], "threads": 1}
        suite = usual | {"trace": False} | (suite or {})
        return experiments.run(suite, out="out", progress=False, **keys)

    return run


def noisy(times, seed=0):
    random = np.random.default_rng(seed)
    return lambda r: {"seconds": times[r.configuration.scheduler] * random.lognormal(0, 0.02)}


def test_only_the_open_comparisons_get_more_rounds(run):
    columns = noisy({"serial": 1, "threads": 1, "work_stealing": 1, "dask": 3})
    keys = {"schedulers": ["threads", "work_stealing", "dask"], "repeat": 4}
    table = experiments.table(run(columns, **keys), "verdicts")
    assert list(table["Verdict"]) == ["undecided", "faster", "faster"]
    assert table["More rounds"][0] > 0

    runs = run(columns, **keys, precision=True)
    counts = runs["scheduler"].value_counts()
    assert counts["serial"] == counts["dask"] == 4 < counts["threads"] == counts["work_stealing"]
    assert list(experiments.table(runs, "verdicts")["Verdict"]) == ["equivalent", *["faster"] * 2]
    assert len(run(columns, **keys, precision=True)) == len(runs)


def test_the_search_for_precision_ends_with_the_time_allowed(run):
    columns = noisy({"serial": 1, "threads": 1, "dask": 1})
    runs = run(columns, repeat=3, precision=1e-4, margin=1e-4, repeat_within=8.5)
    assert runs["scheduler"].value_counts().to_dict() == {"threads": 8, "dask": 8, "serial": 3}
    assert list(experiments.table(runs, "verdicts")["Verdict"]) == ["undecided"]


def test_a_scheduler_added_later_is_compared_only_in_rounds_that_it_shared(run):
    columns = noisy({"serial": 1, "threads": 1, "dask": 2})
    run(columns, schedulers="threads")
    [pair] = experiments.table(run(columns, extend=True), "verdicts").to_dict("records")
    assert (pair["Verdict"], pair["Why"]) == ("undecided", "not measured in the same rounds")
    runs = run(columns, extend=True, precision=True)
    assert list(experiments.table(runs, "verdicts")["Verdict"]) == ["faster"]


def test_a_disturbed_sample_is_kept_and_taken_again_and_a_slow_one_counts(run):
    script = iter([(1.0, False), (0.5, True), (9.0, False), (2.0, False)])
    keys = ("seconds", "disturbed")
    runs = run(lambda _: dict(zip(keys, next(script), strict=True)), schedulers="serial", repeat=3)
    assert list(runs["round"]) == [0, 1, 1, 2] and list(runs["repetition"]) == [0, 1, 2, 3]
    [row] = experiments.table(runs).to_dict("records")
    assert (row["Samples"], row["Disturbed"], row["Median (s)"]) == (3, 1, 2.0)


def test_a_machine_that_stays_busy_gives_marked_times_and_no_verdict(run):
    times = {"serial": 1.0, "threads": 1.0, "dask": 5.0}
    runs = run(lambda r: {"seconds": times[r.configuration.scheduler], "disturbed": True}, repeat=3)
    assert len(runs) == 3 * 6
    assert experiments.table(runs, "winners")["Verdict"][0] == "undecided: disturbed by other work"
    runs = run(noisy(times), repeat=3)
    assert experiments.table(runs, "winners")["Verdict"][0] == "threads wins"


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
    monkeypatch.setattr(campaign, "LARGE", 0.0)
    monkeypatch.delattr(Inspection, "reference")
    faults, verified = iter(["too few rows", ""]), []

    def columns(request):
        verified.append(request.verify)
        return {"seconds": 1.0} | ({"fault": next(faults)} if request.verify else {})

    runs = run(columns, repeat=2)
    assert verified == [True, True, False, False, False]
    assert list(runs["status"]) == ["wrong result", *["ok"] * 4]
    assert runs["note"][0] == "verification failed: too few rows"
    assert set(runs["reference_check"]) == {"verified"}


def test_verifying_a_sample_finds_a_missing_row(small):
    session = Reduction(str(small[0]), None, Configuration("small"), True)
    session.reduce({})
    assert session.verify() == ""
    session._result = gbla.echelon(gbla.Matrix.from_scipy(session._matrix.to_scipy()[:20], 65521))
    assert "outside the span" in session.verify()


def test_warming_up_leaves_a_large_matrix_unmade(small, monkeypatch):
    monkeypatch.setattr("experiments.measure.sessions._CORNER", 30)
    whole = gbla.load(small[0])
    on_demand = whole.select(np.arange(whole.shape[0]))
    part = corner(on_demand)
    assert not on_demand.in_memory and part.digest() == corner(whole).digest()
    assert part.to_scipy().toarray().any(axis=0).all()


def test_each_sample_has_a_process_and_each_round_an_interpreter():
    sampler, seen = Sampler(), []
    try:
        for _ in range(2):
            sampler.begin_round("matrix")
            for value in "ab":
                with sampler.process({"RIVAL": value}) as process:
                    process.call("importlib:import_module", "os")
                    seen.append((process.call("getpid"), process.call("getppid")))
                    assert process.call("getenv", "RIVAL") == value
        with sampler.process({}) as process, pytest.raises(RunError, match="exit code 3"):
            process.call("os:_exit", 3)
    finally:
        sampler.close()
    assert len({pid for pid, _ in seen}) == 4
    assert [len(list(same)) for _, same in itertools.groupby(p for _, p in seen)] == [2, 2]


def test_another_process_is_seen_in_the_counters():
    others = usage.OtherWork()
    spin = "import time\nwhile time.process_time() < 0.3: pass"
    subprocess.run([sys.executable, "-S", "-c", spin], check=True)
    columns = others.columns(0.0, 0, 0.0)
    assert columns["others_cpu_seconds"] > 0.2 and columns["disturbed"]


@pytest.mark.parametrize(
    ("busy", "stolen", "marked"), [(20.3, 0.0, False), (25.0, 0.0, True), (20.0, 3.0, True)]
)
def test_only_other_work_and_steal_mark_a_sample(monkeypatch, busy, stolen, marked):
    readings, clock = iter([(0.0, 0.0, 2), (busy, stolen, 2)]), iter([0.0, 10.0])
    with monkeypatch.context() as patch:
        patch.setattr(usage, "_machine_seconds", lambda: next(readings))
        patch.setattr(time, "monotonic", lambda: next(clock))
        columns = usage.OtherWork().columns(20.0, 0, None)
    assert columns["disturbed"] == marked and columns["steal_seconds"] == stolen
    assert columns["others_cpu_seconds"] == pytest.approx(busy - 20, abs=0.02)

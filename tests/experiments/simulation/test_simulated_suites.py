"""Simulating suites, from the command line and from Python."""

from pathlib import Path

import pytest

import experiments
from experiments.cli.main import main
from experiments.simulation.campaign import Simulation
from experiments.simulation.suite import continue_curves, simulate
from experiments.simulation.waiting_list import lengths
from experiments.suites.file import read_suite
from experiments.suites.plan import make_plan
from schedulers import Machine, Trace
from schedulers.simulation.profile import Costs

OWN = Machine("own", 1, 4, 1, 1 << 20, 1, 1, 1, 1, costs={"threads": Costs()})
MINE = """
from experiments import Workload
from schedulers import Policy, Scheduler
from schedulers.checks.synthetic import spin_graph
from schedulers.policies import TaskPolicy

class Hours(Workload):
    width: int = 64

    def load(self):
        raise AssertionError("it was loaded")

    def run(self, scheduler):
        raise AssertionError("it was run")

    def stated_graphs(self, workers):
        return [(spin_graph(self.width), 3600.0)]

class Last(TaskPolicy):
    compiled = False

    def setup(self, view):
        return []

    def push(ready, view, task, worker):
        ready.append(task)

    def pop(ready, view, worker):
        return ready.pop() if ready else -1

class Loses(Last):
    def push(ready, view, task, worker):
        pass

class Silent(Scheduler):
    def execute(self, job):
        pass

class Barriers(Silent):
    def simulation_policy(self):
        return Policy("levels")
"""


@pytest.fixture
def hours():
    Path("mine.py").write_text(MINE)
    return {"out": "out", "workloads": ["mine.py:Hours"], "progress": False}


def test_stated_tasks_are_never_run_and_each_row_names_its_model(hours):
    names = ["threads", *(f"mine.py:{name}" for name in ("Last", "Loses", "Silent", "Barriers"))]
    runs = simulate(schedulers=names, machine="paper", threads=[16], **hours).set_index("scheduler")
    assert set(runs["kind"]) == {"simulated"} and set(runs["profile"]) == {"paper"}
    good = runs[runs["status"] == "ok"]
    assert (good["model"]["threads"], good["model"]["mine.py:Barriers"]) == ("threads", "levels")
    assert "Last" in good["model"]["mine.py:Last"]
    assert list(good["seconds"]) == pytest.approx([4 * 3600] * 3)
    assert list(good["serial_seconds"]) == [64 * 3600] * 3
    assert runs["status"]["mine.py:Silent"] == "unsupported"
    assert runs["note"]["mine.py:Silent"].startswith("unmodelled")
    assert runs["status"]["mine.py:Loses"] == "failed" and "lost" in runs["note"]["mine.py:Loses"]
    trace = Trace.load(f"out/traces/{runs['configuration']['mine.py:Last']}.json.gz")
    assert (trace.work(), set(trace.graphs[0].worker)) == (64 * 3600, set(range(16)))
    assert len(simulate(schedulers=names, machine="paper", threads=[16], **hours)) == len(runs)


def test_a_runtime_that_a_profile_describes_need_not_be_installed(hours, monkeypatch):
    monkeypatch.setattr("schedulers.backends.runtimes.libraries.missing", lambda _: "it is absent")
    wanted = ["starpu", {"name": "openmp", "runtime": ["intel", "gnu"]}]
    runs = simulate(schedulers=wanted, machine="cori-haswell", threads=[32], **hours)
    rows = runs.set_index("options")
    expected = {"": "ok", "runtime=intel": "ok", "runtime=gnu": "unavailable"}
    assert rows["status"].to_dict() == expected
    assert "no costs for openmp-gnu, and it is absent" in rows["note"]["runtime=gnu"]


def test_a_sweep_and_an_edited_profile_are_kept_apart(hours):
    keys = hours | {"schedulers": ["threads"], "threads": ["cores", 8]}
    OWN.save("own.toml")
    simulate(machine="own.toml:threads.slowdown=0,1", **keys)
    simulate(machine="own.toml", **keys)
    Path("own.toml").write_text(OWN.dumps() + "slowdown = 2\n")
    runs = simulate(machine="own.toml", **keys)
    assert runs["profile"].nunique() == 4
    assert sorted(runs.loc[runs["threads"] == 4, "seconds"] / 3600) == [16, 16, 32, 48]
    assert set(runs.loc[runs["threads"] == 8, "assumed"]) == {"extended to 8 cores"}


def test_weak_scaling_is_against_the_serial_size(hours):
    keys = hours | {"workloads": ["mine.py:Hours:width=2*threads"], "schedulers": ["threads"]}
    runs = simulate(machine="paper", **keys)
    assert sorted(runs["threads"]) == [1, 2, 4, 8, 16, 32]
    assert list(runs["seconds"] / runs["serial_seconds"]) == pytest.approx([1] * 6)


@pytest.mark.parametrize(
    ("key", "flags", "expected"),
    [("threads = [3, 5]", "", {3, 5}), ("", "", {1, 2, 4}), ("threads = 3", "--threads 7", {7})],
)
def test_the_command_takes_a_suites_threads_and_machine(hours, key, flags, expected):
    Path("folder").mkdir()
    OWN.save("folder/own.toml")
    keys = f'workloads = "../mine.py:Hours"\nschedulers = "threads"\nmachine = "own.toml"\n{key}'
    Path("folder/s.toml").write_text(keys)
    assert main(f"simulate folder/s.toml --no-report --out out {flags}".split()) == 0
    assert set(experiments.load("out")["threads"]) == expected


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("simulate --machine nowhere --out out", "no shipped profile"),
        ("simulate --rows x.csv", "--rows goes with"),
        ("simulate --check task-bench --rows x.csv", "not a table of Task Bench's times"),
        ("machine --out missing/x.toml", "does not exist"),
    ],
)
def test_bad_input_is_refused_before_any_work(line, words, capsys):
    assert main(line.split()) == 2
    assert words in capsys.readouterr().err and not Path("out").exists()


def test_a_reduction_on_this_machine(small, monkeypatch):
    """Its costs are measured and kept. A long run is traced once for all the larger counts."""
    monkeypatch.setattr("experiments.simulation.campaign.LONG", 0.0)
    keys = {"matrices": [str(small[0])], "schedulers": ["work_stealing"], "repeat": 1}
    runs = simulate(out="out", threads=[1, 300, 400], path="packed", progress=False, **keys)
    assert set(runs.loc[runs["kind"] != "simulated", "scheduler"]) == {"serial", "work_stealing"}
    runs = runs.query("kind == 'simulated'").drop_duplicates("threads").set_index("threads")
    assert runs["used_cut_for"].to_dict() == {1: 1, 300: 400, 400: 400}
    assert set(runs["rank"]) == {small[1]} and set(runs["remote_share"]) == {0}
    assert (runs["seconds"] > runs["outside_seconds"]).all()
    assert [point.split(":")[0] for point in runs["curve"][300].split()][::7] == ["2", "256"]
    assert Machine.load("out/profile.toml").costs["work_stealing"].launch > 0


def test_measured_curves_are_continued_with_each_counts_own_graphs(small):
    keys = {"matrices": [str(small[0])], "schedulers": ["threads", "locality"], "threads": [1]}
    more = {"simulate": [4, 32], "machine": "paper", "disturbance": 1e9}
    continue_curves(make_plan(read_suite(None, keys | more)), "out", progress=False)
    runs = experiments.load("out")
    assert sorted(runs["threads"]) == [4, 4, 32, 32] == sorted(runs["used_cut_for"])
    assert set(runs.groupby("threads")["work_seconds"].nunique()) == {1}  # rivals share a trace
    assert runs["remote_share"].between(0, 1).all()


def test_a_real_run_is_predicted_from_its_own_task_times(small, capsys):
    keys = f'matrices = "{small[0]}"\nschedulers = "threads"\nthreads = 1\nrepeat = 1\n'
    Path("s.toml").write_text(keys + "disturbance = 1e9")
    assert main(["simulate", "s.toml", "--check", "cores", "--out", "out"]) == 0
    row = experiments.load("out").iloc[0]
    error = abs(row["graph_seconds"] / row["traced_graph_seconds"] - 1)
    assert f"is {error:.1%} at the median" in capsys.readouterr().out


def test_the_waiting_list_scales_until_its_chain_of_pivots():
    assert sum(lengths(10.0, 1, 100, 100, 1)) == pytest.approx(10)
    assert lengths(5050.0, 10, 100, 100, 1) == pytest.approx([200, *[485] * 10])
    assert lengths(10.0, 32, 1, 1, 2) == [10, 0]
    assert lengths(1.0, 4, 0, 0, 1) == [1, 0]


def test_rivals_share_a_trace_even_if_it_was_disturbed(small, monkeypatch):
    trace_of, traces = Simulation.trace_of, []

    def disturbed_at_first(*arguments):
        traces.append(trace_of(*arguments))
        traces[-1].columns["disturbed"] = len(traces) == 1
        return traces[-1]

    monkeypatch.setattr(Simulation, "trace_of", disturbed_at_first)
    keys = {"matrices": [str(small[0])], "schedulers": ["threads", "work_stealing", "numba_prange"]}
    runs = simulate(out="out", machine="paper", threads=[8], repeat=1, progress=False, **keys)
    runs = runs.query("kind == 'simulated'")
    assert len(traces) == 2 and sorted(runs["disturbed"]) == [False] * 3 + [True] * 3
    assert set(runs.groupby("disturbed")["work_seconds"].nunique()) == {1}

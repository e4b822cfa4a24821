"""Users' own workloads and schedulers, from files that are not installed."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import pytest

import experiments
from experiments import Workload
from experiments.cli.main import main
from experiments.suites.file import read_suite
from experiments.suites.plan import make_plan

MINE = """\
import numpy as np
from experiments import Workload
from schedulers import Scheduler

class Sum(Workload):
    n: int = 100
    scale: float = 1.0
    fault: str = "none"
    values: np.ndarray

    def __post_init__(self):
        if self.n < 1:
            raise ValueError("n must be positive")

    def prepare(self, scheduler):
        self.values = np.arange(self.n) * {"none": 1, "check": 1, "digest": 1}[self.fault]

    def run(self, scheduler):
        self.wrong = self.fault if scheduler.name != "serial" else "none"
        self.values = self.values.cumsum() + (self.wrong == "digest")
        return {"Last Value": self.values[-1], "rank": "high", "status": 3, "whole": self.values}

    def check(self):
        return self.wrong != "check"

    def digest(self):
        return self.values

    def facts(self):
        return {"size": self.n}

class InOrder(Scheduler):
    def execute(self, job):
        for task in range(len(job.graph)):
            job.run(task, 0)
"""


@pytest.fixture(autouse=True)
def mine(tmp_path):
    (tmp_path / "my code").mkdir()
    (path := tmp_path / "my code/mine.py").write_text(MINE)
    return path


def run(workloads, **keys):
    keys = {"schedulers": "threads", "threads": 1, "repeat": 1, "trace": False} | keys
    return experiments.run(out="out", workloads=workloads, progress=False, **keys)


def labels(*workloads):
    return list(make_plan(read_suite(None, {"workloads": list(workloads)})).subjects)


def test_a_sweep_is_the_product_of_its_values_however_it_is_written(mine):
    wanted = [f"mine.py:Sum:n={n},scale={scale}" for n in (1, 1000) for scale in (0.5, 2)]
    assert labels(f"{mine}:Sum:n=1,1e3,scale=.5,2") == wanted
    assert labels("my code/mine.py:Sum: n = [1, 1000], scale=0.5|2.0") == wanted
    assert labels({"name": f"{mine}:Sum:n=1,1000", "scale": [0.5, 2]}) == wanted
    assert len(labels(f"{mine}:Sum:n=1,scale=2", f"{mine}:Sum:scale=2,n=1")) == 1


def test_a_suites_files_are_found_beside_it(mine):
    text = "workloads = ['mine.py:Sum']\nschedulers = ['mine.py:InOrder']\nthreads = 1"
    mine.with_name("s.toml").write_text(text)
    plan = make_plan(read_suite("my code/s.toml"))
    assert str(plan.entries[-1].configuration) == "mine.py:Sum, mine.py:InOrder × 1"


def test_parameters_may_be_declared_in_three_ways():
    @dataclasses.dataclass
    class Fields(Workload):
        n: int = 3

    class Keywords(Workload):
        def __init__(self, n=3):
            self.n = n

    class Attributes(Workload):
        n: "int" = 3

    for kind in (Fields, Keywords, Attributes):
        assert kind.parameters() == {"n": (int, 3)} and kind(n=4).n == 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("gone.py:Sum", "there is no file"),
        ("my code/mine.py", "say which class"),
        ("@:Some", "it has no Some; its classes are Sum, InOrder"),
        ("@:InOrder", "is not a subclass of experiments.Workload"),
        ("@:Sum:m=3", "unknown parameter 'm'; choose from n, scale, fault"),
        ("@:Sum:n=2.5", "n must be a whole number, not 2.5"),
        ("@:Sum:n=0", "mine.py:Sum:n=0: n must be positive"),
        ("@:Sum:n=1,000", "write a number without one"),
        ("@:Sum:n=1,n=2", "given twice"),
        ("@:Sum:n=", "empty value"),
        ("@:Sum:n=threads.real", "is not a formula"),
        ("@:Sum:n=threads-1", "on 1 threads: n must be positive"),
        ("reduction", "say which matrix"),
        ("@:Sum:fault=other", "prepare() raised KeyError: 'other' (mine.py, line 16)"),
    ],
)
def test_a_mistake_is_bad_input_and_names_its_cause(mine, capsys, words, message):
    command = ["run", "--workload", words.replace("@", str(mine)), "--scheduler", "threads"]
    assert main([*command, "--out", "out"]) == 2
    assert message in capsys.readouterr().err


def test_a_setting_of_the_reduction_is_not_ignored_in_silence(mine):
    with pytest.raises(ValueError, match="block_size applies only to the reduction"):
        run(f"{mine}:Sum", block_size=64)


def test_wrong_results_are_recorded_and_details_spoil_no_column(mine, tmp_path):
    runs = run(f"{mine}:Sum:fault=none,check,digest")
    assert set(runs.query("scheduler == 'serial'")["status"]) == {"ok"}
    own = runs.query("scheduler == 'threads'").set_index("param_fault")
    assert list(own["status"]) == ["ok", "wrong result", "wrong result"]
    assert own["note"]["check"] == "check() returned False"
    assert own["note"]["digest"].startswith("the reference has digest")
    row = own.loc["none"]
    assert (row["last_value"], row["detail_rank"], row["size"]) == (4950, "high", 100)
    assert (row["workload_name"], row["matrix"], row["param_n"]) == ("mine.py:Sum", "", 100)
    assert all(str(tmp_path) not in file.read_text() for file in Path("out").glob("*.*"))


def test_a_weak_parameter_follows_the_threads_and_each_size_has_its_reference(mine):
    runs = run(f"{mine}:Sum:n=10*threads**2", threads=[1, 3]).sort_values("threads")
    assert list(runs["param_n"]) == list(runs["size"]) == [10, 10, 90]
    assert set(runs["status"]) == {"ok"} and runs["weak"].all() and runs["workload"].nunique() == 1


def test_an_edited_plug_in_is_measured_afresh_and_kept_apart(mine, capsys):
    keys = {"schedulers": f"{mine}:InOrder"}
    assert len(run(f"{mine}:Sum", **keys)) == len(run(f"{mine}:Sum", **keys)) == 2
    assert not capsys.readouterr().err
    mine.write_text(MINE.replace("cumsum()", "cumsum() * 2"))
    runs = run(f"{mine}:Sum", **keys)
    assert list(runs["status"]) == ["ok"] * 4 and runs["digest"].nunique() == 2
    assert list(runs["software"].value_counts()) == [2, 2]
    assert "with other source of mine.py:InOrder" in capsys.readouterr().err


def test_a_class_that_no_other_process_can_import_is_carried_along():
    class Local(Workload):
        n: int = 1

        def run(self, scheduler):
            return {"twice": 2 * self.n}

    runs = run(Local(n=4), schedulers="serial")
    assert runs[["workload", "status", "twice"]].values.tolist() == [["Local:n=4", "ok", 8]]


def test_the_runner_the_store_and_the_statistics_work_without_gbla(mine, tmp_path, monkeypatch):
    """Every process of this run would end if it imported any of `gbla`."""
    (tmp_path / "guard/gbla").mkdir(parents=True)
    (tmp_path / "guard/gbla/__init__.py").write_text("import os; os._exit(9)")
    code = f"""if True:
        import importlib, pkgutil, sys
        import experiments.measure, experiments.store, experiments.suites
        sys.path.insert(0, {str(tmp_path / "guard")!r})
        sys.path.append({str(Path(experiments.__file__).parents[1])!r})
        for package in (experiments.measure, experiments.store, experiments.suites):
            for module in pkgutil.iter_modules(package.__path__, package.__name__ + "."):
                importlib.import_module(module.name)
        from experiments.analysis.ranking import ranking
        keys = dict(schedulers=["threads", "work_stealing"], threads=1, repeat=1, trace=False)
        runs = experiments.run(out="out", workloads={f"{mine}:Sum"!r}, progress=False, **keys)
        print(*runs["status"], len(ranking(runs)))
    """
    assert subprocess.check_output([sys.executable, "-P", "-c", code], text=True) == "ok ok ok 2\n"

"""A sample counts as measured only if it had the workers and the CPUs that were asked for."""

import json
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import experiments
from experiments.measure import usage
from schedulers import unavailable
from schedulers.machine.topology import usable_cpus

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or usable_cpus() < 2, reason="needs two CPUs of Linux"
)


def test_a_job_scripts_openmp_variables_spoil_no_sample(small):
    if reason := unavailable("numba_prange"):
        pytest.skip(reason)
    command = [sys.executable, "-P", "-m", "experiments.cli.main", "run", "--matrix", small[0]]
    command += ["--scheduler", "numba_prange,threads", "--threads", "2", "--repeat", "1"]
    command += ["--no-trace", "--no-report", "--out", "out"]
    variables = {"OMP_PROC_BIND": "true", "OMP_THREAD_LIMIT": "1"}
    subprocess.run(command, env=os.environ | variables, check=True, timeout=600)
    assert json.loads(Path("out/machine.json").read_text())["usable_cores"] == usable_cpus()
    runs = experiments.load("out").set_index("scheduler")
    assert list(runs.loc["threads", ["status", "kind", "shortfall"]]) == ["ok", "measured", ""]
    assert runs.loc["numba_prange", "status"] == "unsupported"
    assert "OMP_THREAD_LIMIT=1" in runs.loc["numba_prange", "note"]


def test_a_scheduler_that_uses_one_of_its_workers_is_not_measured(small, install):
    install("mine")
    keys = {"schedulers": "mine", "threads": 2, "repeat": 1, "trace": False}
    runs = experiments.run(out="out", matrices=small[0], progress=False, **keys)
    row = runs.set_index("scheduler").loc["mine"]
    assert (row["status"], row["kind"]) == ("ok", "oversubscribed")
    assert row["shortfall"] == "only 1 of 2 workers ran tasks"


def test_a_scheduler_that_sleeps_stays_in_the_contest(small, install):
    install("sleeps")
    keys = {"schedulers": "sleeps", "threads": 2, "repeat": 1, "trace": False, "baseline": False}
    [row] = experiments.run(out="out", matrices=small[0], progress=False, **keys).to_dict("records")
    assert (row["kind"], row["shortfall"]) == ("measured", "only 1 of 2 workers ran tasks")


def test_a_layer_that_needs_no_libgomp_runs_without_it(small, monkeypatch):
    monkeypatch.delenv("NUMBA_THREADING_LAYER", raising=False)
    monkeypatch.setitem(sys.modules, "numba.np.ufunc.omppool", None)
    layers = [{"name": "numba_prange", "layer": ["omp", "workqueue"]}]
    keys = {"schedulers": layers, "threads": 2, "repeat": 1, "trace": False}
    runs = experiments.run(out="out", matrices=small[0], progress=False, **keys)
    statuses = dict(zip(runs["options"], runs["status"], strict=True))
    assert statuses == {"": "ok", "layer=omp": "unavailable", "layer=workqueue": "ok"}


def test_the_peak_is_sampled_where_there_is_no_proc(monkeypatch):
    monkeypatch.setattr(usage, "_HAS_PROC", False)
    monkeypatch.setattr(usage, "_mebibytes", lambda *_: 0.0)
    resident = psutil.Process().memory_info().rss / 2**20
    assert usage.Usage(os.getpid()).peak_mib() > resident / 2

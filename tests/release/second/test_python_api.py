"""A user's program that calls the public names and keywords that the second release added."""

import dataclasses
import os
import threading
from pathlib import Path

import numpy as np
import pytest
from numba import int64, void

import experiments
import gbla
import schedulers
from schedulers import ffi

NAME, RANK = "paper:F4-kat6-step3", 148


@pytest.fixture
def matrix():
    return gbla.load(NAME, memory="20GiB", threads=1)


def test_the_public_names():
    assert {"NativeJob", "Policy", "check_choice", "ffi"} <= set(schedulers.__all__)
    assert {"Callback", "address_of", "callback", "caller", "words_at"} <= set(ffi.__all__)
    assert {"openmp", "starpu"} <= set(schedulers.names())
    assert "absent.so" in schedulers.unavailable("openmp", runtime="./absent.so")
    assert schedulers.check_choice("colour", "red", ("red", "blue")) == "red"
    with pytest.raises(ValueError, match="green"):
        schedulers.check_choice("colour", "green", ("red", "blue"))


def test_files(matrix):
    gbla.save(matrix, "m.gbm", memory="20GiB")
    assert gbla.load("m.gbm", format="gbm", memory=20 * 2**30).digest() == matrix.digest()
    np.save("m.npy", matrix.to_scipy().toarray())
    assert gbla.load("m.npy", 65521, "npy").digest() == matrix.digest()


@pytest.mark.parametrize("path", ["packed", "narrow", "sparse"])
def test_the_settings(matrix, path):
    result = gbla.echelon(matrix, path=path, memory="20GiB")
    assert (result.rank, result.details["path"]) == (RANK, path) and result.details["shares_rows"]


def test_policies():
    assert dataclasses.astuple(schedulers.Policy())[:3] == ("lowest", False, True)
    orders = "lowest oldest newest stealing earliest-finish levels static-levels"
    for order in orders.split():
        policy = schedulers.Policy(order=order, priorities=True, central=False)
        assert (policy.order, policy.priorities, policy.central) == (order, True, False)
    for name, options, expected in [
        ("threads", {"priorities": "critical-path"}, schedulers.Policy("lowest", True)),
        ("multiprocessing", {"priorities": False}, schedulers.Policy()),
        ("dask", {}, schedulers.Policy("newest")),
        ("work_stealing", {}, schedulers.Policy("stealing", central=False)),
    ]:
        assert schedulers.create(name, 2, **options).simulation_policy() == expected


@pytest.mark.parametrize(
    ("name", "options"), [("openmp", {"runtime": "gnu"}), ("starpu", {"policy": "prio"})]
)
def test_the_runtimes(matrix, name, options):
    if reason := schedulers.unavailable(name, **options):
        pytest.skip(reason)
    result = gbla.echelon(matrix, scheduler=name, threads=2, scheduler_options=options)
    assert result.rank == RANK and options.items() <= result.details.items()
    assert result.details["library"] and result.details["library_version"]


def test_a_cluster(matrix):
    result = gbla.echelon(matrix, scheduler="distributed", threads=2, path="packed", trace=True)
    details = result.details
    assert result.digest() == gbla.echelon(matrix).digest()
    parts = ("bytes_from_client", "bytes_between_workers", "bytes_to_client")
    assert details["bytes_moved"] == sum(details[part] for part in parts) > 0
    assert (details["workers"], details["retries"], details["tasks_redone"]) == (2, 0, 0)
    assert details["moving_seconds"] >= 0 and details["worker_peaks_mib"]
    assert result.trace.work() > 0 and result.trace.bytes_moved() > 0
    assert result.trace.moving_seconds() >= 0


run = ffi.caller(int64(int64, int64, int64))


def run_in_order(function, context, tasks, count):
    for index in range(count):
        run(function, (context, ffi.words_at(tasks)[index], 0))


in_order = ffi.callback(void(int64, int64, int64, int64))(run_in_order)


class MostUrgent(schedulers.Scheduler):
    """The native scheduler of the second release's manual, with every hook that it added."""

    name = "most_urgent"
    runtimes = ({},)

    def __init__(self, threads=None, *, priorities="critical-path", **options):
        super().__init__(threads, **options)
        self.choose_priorities(priorities)

    @classmethod
    def unavailable(cls, priorities="critical-path"):
        return None

    def runtime_variables(self):
        return {"MOST_URGENT": "1"}

    def launch(self):
        assert os.environ["MOST_URGENT"] == "1"
        self.pin_thread(None, threading.get_native_id())

    def prepare(self, kernel):
        with self.runtime_environment():
            assert in_order.load() and in_order.address

    def simulation_policy(self):
        return schedulers.Policy("lowest", priorities=self.uses_priorities)

    def execute(self, job):
        graph, native = job.graph, job.native
        assert isinstance(native, schedulers.NativeJob) and native.cancelled
        assert graph.dependency_start[-1] == len(graph.dependencies)
        tasks = np.argsort(-graph.priorities)
        try:
            in_order(native.function, native.context, tasks.ctypes.data, len(tasks))
        except KeyboardInterrupt:
            job.cancel()
            raise


def test_a_users_native_scheduler(matrix):
    schedulers.check_conformance(MostUrgent, threads=[1], graphs=1)
    with MostUrgent(1) as scheduler:
        result = gbla.echelon(matrix, scheduler=scheduler)
    assert (result.rank, result.details["priorities"]) == (RANK, "critical-path")


def test_an_installed_scheduler_is_simulated_by_its_policy(command, folder, monkeypatch):
    about = folder / "site/urgent-1.dist-info"
    about.mkdir(parents=True)
    (about / "METADATA").write_text("Name: urgent\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[gbla.schedulers]\nurgent = urgent:MostUrgent\n")
    (about.parent / "urgent.py").write_text(
        "import schedulers\n"
        "class MostUrgent(schedulers.Scheduler):\n"
        "    def simulation_policy(self):\n"
        "        return schedulers.Policy('lowest', priorities=True)\n"
        "    def execute(self, job):\n"
        "        for task in (-job.graph.priorities).argsort():\n"
        "            job.run(task, 0)\n"
    )
    monkeypatch.syspath_prepend(about.parent)
    monkeypatch.setenv("PYTHONPATH", str(about.parent), prepend=os.pathsep)
    flags = "--scheduler urgent --threads 16 --repeat 1 --no-report --out mine"
    command(f"gbla-bench simulate --matrix {NAME} --path packed {flags}")
    (row,) = experiments.load(Path("mine")).query("threads == 16").to_dict("records")
    assert (row["scheduler"], row["kind"], row["status"]) == ("urgent", "simulated", "ok")
    assert row["seconds"] > 0

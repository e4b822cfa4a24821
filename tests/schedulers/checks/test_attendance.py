"""A run is checked against the workers and the CPUs that were asked for."""

import os

import pytest

from schedulers import Scheduler, create
from schedulers.checks.attendance import shortfall
from schedulers.checks.synthetic import run_spin, spin_graph
from schedulers.machine.topology import allowed_cpus, usable_cpus

pytestmark = pytest.mark.skipif(
    usable_cpus() < 2 or not hasattr(os, "sched_setaffinity"), reason="needs two CPUs of Linux"
)


class OneWorker(Scheduler):
    def execute(self, job):
        for task in range(len(job.graph)):
            job.run(task, 0)


def after_one_task(scheduler):
    with scheduler:
        run_spin(scheduler, spin_graph(1))
        return shortfall(scheduler, 0.001)


@pytest.fixture
def confine():
    """Confine this thread, and so the threads that it starts, to one CPU."""
    before = allowed_cpus()
    yield lambda: os.sched_setaffinity(0, {min(before)})
    os.sched_setaffinity(0, before)


@pytest.mark.parametrize("pinning", ["none", "compact"])
def test_a_run_too_short_to_need_every_worker_is_sound(pinning):
    assert after_one_task(create("threads", 2, pinning=pinning)) == ""


def test_a_missing_worker_is_found():
    assert after_one_task(OneWorker(2)) == "only 1 of 2 workers ran tasks"


def test_workers_confined_to_one_cpu_are_found(confine):
    scheduler = create("threads", 2)
    assert len(scheduler.placement.topology.cpus) > 1
    confine()
    assert after_one_task(scheduler) == f"2 workers ran on 1 CPU ({min(allowed_cpus())})"


def test_free_workers_that_share_a_cpu_for_long_are_found():
    scheduler = create("threads", 2)
    scheduler.placement.seen_cpus[:, 0] = 1
    assert shortfall(scheduler, 5.0) == "2 workers ran on 1 CPU (0)"


def test_a_pinning_that_something_else_undid_is_reported():
    with create("threads", 2, pinning="compact") as scheduler:
        first, second = (cpu.number for cpu in scheduler.placement.cpus)
        os.sched_setaffinity(scheduler._helpers[0].native_id, {first})
        assert "ran on 1 CPU" in after_one_task(scheduler)
    assert scheduler.describe()["denied"] == (
        f"pinning compact did not hold (worker 1, pinned to CPU {second}, ran on {first})"
    )

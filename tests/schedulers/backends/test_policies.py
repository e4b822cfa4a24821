"""Each backend follows the policy that it is named for."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

from schedulers import TaskError, Trace, create, unavailable
from schedulers.checks.synthetic import FAIL, SPIN, run_spin, spin_graph, spin_tasks
from schedulers.compiled.atomics import atomic_add, atomic_load, back_off, clock
from schedulers.compiled.jit import internal
from schedulers.tasks.graph import GraphBuilder

needs_prange = pytest.mark.skipif(
    bool(unavailable("numba_prange")) or numba.config.NUMBA_NUM_THREADS < 2,
    reason="no OpenMP, or one core",
)
PARALLEL = ["threads", "work_stealing", "dask", pytest.param("numba_prange", marks=needs_prange)]


class Tally(NamedTuple):
    arrived: np.ndarray


@internal
def meet(arrays, task, scratch, cancelled):
    """Arrive, and wait until task[1] tasks have arrived; fail after task[2] ns."""
    atomic_add(arrays.arrived, 0, 1)
    deadline, attempts = clock() + task[2], 0
    while atomic_load(arrays.arrived, 0) < task[1]:
        if clock() > deadline:
            return 1
        attempts = back_off(attempts)
    return 0


def one_waits_for_all(scheduler, seconds):
    builder = GraphBuilder("meeting", ["meet"])
    for task in range(20):
        builder.add(0, 20 if task == 0 else 0, int(seconds * 1e9))
    tally = Tally(scheduler.allocate(1, np.int64))
    scheduler.run(builder.build(None), meet, tally, ["arrived"])
    return tally.arrived[0]


def traced(scheduler, graph):
    with scheduler:
        scheduler.trace = Trace()
        run_spin(scheduler, graph)
        return scheduler.trace.graphs[0]


@pytest.mark.parametrize("name", PARALLEL)
def test_a_free_worker_takes_over_all_that_a_busy_one_has_not_started(name):
    with create(name, 2) as scheduler:
        assert one_waits_for_all(scheduler, 60) == 20


@needs_prange
def test_the_static_schedule_keeps_to_its_shares():
    run = traced(create("numba_prange", 2, schedule="static"), spin_graph(9))
    assert run.worker.tolist() == [0] * 5 + [1] * 4
    with create("numba_prange", 2, schedule="static") as scheduler, pytest.raises(TaskError):
        one_waits_for_all(scheduler, 0.1)


@needs_prange
def test_a_barrier_follows_each_level():
    graph = spin_tasks([(SPIN, 0.02, []), (SPIN, 0, []), (SPIN, 0, [1])])
    run = traced(create("numba_prange", 2), graph)
    assert run.start[2] >= run.end[0]


@pytest.mark.parametrize(
    ("name", "order"), [("threads", [0, 1, 2, 3, 4]), ("work_stealing", [0, 2, 4, 3, 1])]
)
def test_the_queue_takes_the_lowest_and_a_deque_the_newest(name, order):
    graph = spin_tasks([(SPIN, 1e-6, after) for after in ([], [], [0], [0], [2])])
    assert np.argsort(traced(create(name, 1), graph).start).tolist() == order


@pytest.mark.parametrize("name", PARALLEL)
def test_a_failure_cancels_a_running_task(name):
    with create(name, 2) as scheduler, pytest.raises(TaskError, match=r"task 1 .* status 7"):
        run_spin(scheduler, spin_tasks([(SPIN, 3600, []), (FAIL, 0.05, [])]))


@pytest.mark.parametrize("name", ["threads", "work_stealing"])
def test_no_task_is_lost_or_doubled_under_contention(name):
    graph = spin_graph(20_000, pattern="stencil", width=7)
    run = traced(create(name, 4), graph)  # which counts the tasks that ran
    dependents = np.repeat(np.arange(len(graph)), np.diff(graph.dependency_start))
    assert run.start.all() and (run.end[graph.dependencies] <= run.start[dependents]).all()


@needs_prange
def test_the_ceiling_on_threads_says_what_to_set():
    more = numba.config.NUMBA_NUM_THREADS + 1
    with pytest.raises(ValueError, match=f"set NUMBA_NUM_THREADS={more}"):
        create("numba_prange", more).start()


def test_a_missing_layer_is_an_error_and_not_replaced(script):
    process = script("""
        import sys
        sys.modules["numba.np.ufunc.omppool"] = None
        import schedulers
        print(schedulers.unavailable("numba_prange"))
        schedulers.create("numba_prange").start()
    """)
    output, errors = process.communicate(timeout=100)
    assert "libgomp1" in output
    assert "ValueError: the threading layer omp is missing" in errors

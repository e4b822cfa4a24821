"""What a user's scheduler is given to stand beside ours: the C function, priorities, variables."""

import ctypes
import os

import numba
import numpy as np
import pytest

from schedulers import Scheduler, TaskError, check_conformance, ffi
from schedulers.checks.synthetic import SPIN, mix_graph, run_spin, spin_graph, spin_tasks
from schedulers.registry import variables_for

run_one = ffi.caller(numba.int64(numba.int64, numba.int64, numba.int64))


@ffi.callback(numba.int64(numba.int64, numba.int64, numba.int64))
def run_all(function, context, count):
    for task in range(count):
        if not run_one(function, (context, task, 0)):
            return task
    return count


class Native(Scheduler):
    def prepare(self, kernel):
        run_all.load()

    def execute(self, job):
        run_all(job.native.function, job.native.context, len(job.graph))


def test_a_scheduler_with_no_python_between_tasks_conforms():
    check_conformance(Native, [1], graphs=1)


@pytest.mark.parametrize(("task", "worker"), [(3, 0), (-1, 0), (0, 2), (0, -1)])
def test_the_c_function_refuses_numbers_out_of_range(task, worker):
    class Wrong(Scheduler):
        def execute(self, job):
            function, context, cancelled = job.native
            run = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)(function)
            assert run(context, 1, 1) == 1 and not ctypes.c_int64.from_address(cancelled).value
            assert run(context, task, worker) == 0 and ctypes.c_int64.from_address(cancelled).value

    with Wrong(2) as scheduler, pytest.raises(TaskError, match="3 tasks and 2 workers"):
        run_spin(scheduler, spin_graph(3))


@pytest.mark.parametrize("seed", range(5))
def test_priorities_rank_the_longest_paths(seed):
    graph = mix_graph(60, 500, seed)
    paths = graph.cost.copy()
    for task in reversed(range(len(graph))):
        later = [other for other in range(len(graph)) if task in graph.before(other)]
        paths[task] += max(paths[later], default=0)
    longer = paths[:, None] > paths
    assert (graph.priorities[:, None] > graph.priorities)[longer].all()
    assert set(graph.priorities) == set(range(graph.priorities.max() + 1))


@pytest.mark.parametrize("cost", [0, -1, np.nan, np.inf, 1e308])
def test_a_task_outranks_its_dependents_whatever_the_costs(cost):
    graph = spin_tasks([(SPIN, 0, after) for after in ([], [0], [1], [])])
    graph.cost[:] = cost
    assert graph.priorities.tolist() == [2, 1, 0, 0]
    assert not len(spin_graph(0).priorities)


def test_a_runtimes_variables_hold_while_it_starts_and_no_longer(monkeypatch):
    names = ("THEIR_THREADS", "THEIR_BINDING", "OMP_PROC_BIND")

    class Theirs(Native):
        def runtime_variables(self):
            return {"THEIR_THREADS": str(self.threads), "THEIR_BINDING": None}

        def launch(self):
            self.seen = [*map(os.environ.get, names)]

    for name in names[1:]:
        monkeypatch.setenv(name, "true")
    with Theirs(3) as scheduler:
        assert scheduler.seen == ["3", None, None]
        assert [*map(os.environ.get, names)] == [None, "true", "true"]
    assert variables_for("starpu", 3, {"policy": "ws"})["STARPU_SCHED"] == "ws"
    assert variables_for("numba_prange", 3)["NUMBA_NUM_THREADS"] == "3"

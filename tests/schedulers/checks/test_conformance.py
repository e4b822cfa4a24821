"""Every backend passes the conformance check, and the check catches schedulers that are wrong."""

import contextlib
import importlib.metadata
import threading

import numba
import pytest

from schedulers import Scheduler, TaskError, check_conformance, unavailable
from schedulers.checks.conformance import ConformanceError
from schedulers.registry import BUILT_IN

SEVERAL = min(5, numba.config.NUMBA_NUM_THREADS)
COUNTS = {"serial": [1], "multiprocessing": [2], "distributed": [2], "starpu": [1, 3]}


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_backend_conforms(name):
    if reason := unavailable(name):
        pytest.skip(reason)
    check_conformance(name, COUNTS.get(name, [1, SEVERAL]), graphs=1 if name in COUNTS else 4)


@pytest.mark.parametrize("name", ["threads", "work_stealing"])
def test_far_more_workers_than_cores_conform(name):
    check_conformance(name, [32], seed=50, pinning="scatter", placement="replicate")


@pytest.mark.skipif(bool(unavailable("numba_prange")), reason="no OpenMP")
def test_the_static_schedule_conforms():
    check_conformance("numba_prange", [SEVERAL], schedule="static")


@pytest.mark.parametrize("layer", ["tbb", "workqueue"])
def test_other_layers_conform_and_cannot_be_changed(script, layer):
    if layer == "tbb" and not any(importlib.metadata.distributions(name="tbb")):
        pytest.skip("the extra tbb is not installed")
    process = script(
        f"""
        import numba, schedulers
        schedulers.check_conformance("numba_prange", [3], layer="{layer}", pinning="compact")
        print(numba.threading_layer())
        schedulers.create("numba_prange", 2, layer="omp").start()
        """,
        NUMBA_NUM_THREADS="3",
    )
    output, errors = process.communicate(timeout=200)
    assert output.split() == [layer], errors
    assert "ValueError" in errors and "set NUMBA_THREADING_LAYER=omp" in errors


class Backwards(Scheduler):
    def execute(self, job):
        for task in reversed(range(len(job.graph))):
            job.run(task, 0)


class InOrder(Scheduler):
    def execute(self, job):
        for task in range(len(job.graph)):
            job.run(task, 0)


class Deaf(InOrder):
    def run(self, *arguments, **keywords):
        with contextlib.suppress(KeyboardInterrupt):
            super().run(*arguments, **keywords)


class Secretive(InOrder):
    def run(self, *arguments, **keywords):
        with contextlib.suppress(TaskError):
            super().run(*arguments, **keywords)


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [(Backwards, "before its dependencies"), (Deaf, "Ctrl-C"), (Secretive, "failure of a task")],
)
def test_a_wrong_scheduler_is_caught(kind, complaint):
    with pytest.raises(ConformanceError, match=complaint):
        check_conformance(kind, [1], graphs=1)


def test_a_scheduler_that_skips_a_task_gives_no_result():
    class Lazy(Scheduler):
        def execute(self, job):
            for task in range(len(job.graph) - 1):
                job.run(task, 0)

    with pytest.raises(RuntimeError, match="ran 0 tasks of the 1"):
        check_conformance(Lazy, [1])


def test_a_thread_left_behind_is_caught():
    done = threading.Event()

    class Leaky(InOrder):
        def launch(self):
            threading.Thread(target=done.wait, name="forgotten").start()

    try:
        with pytest.raises(ConformanceError, match="thread forgotten"):
            check_conformance(Leaky, [1], graphs=0)
    finally:
        done.set()

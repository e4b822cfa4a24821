"""A parallel loop for each level of the graph, on Numba's OpenMP or Intel TBB layer.

A level holds the tasks whose longest chain of dependencies has one length, and a barrier follows
it. With the static schedule each worker takes one contiguous share of a level. With the dynamic
one it takes a task at a time from an atomic counter, as `schedule(dynamic, 1)` does; Numba's own
chunk size would not do, since its OpenMP layer ignores it.
"""

from typing import Any

import numba
import numpy as np

from schedulers.backends.prange.layers import launch_layer, layer_missing, parallel_turn
from schedulers.base import Scheduler
from schedulers.compiled.atomics import atomic_add
from schedulers.compiled.jit import compiled, internal
from schedulers.compiled.native import CPU_WORDS, bit_set, set_affinity
from schedulers.environment import LAYERS, check_choice, chosen_layer
from schedulers.machine.topology import allowed_cpus
from schedulers.policies.definition import Model
from schedulers.policies.models import Levels
from schedulers.tasks.analysis import accumulate, levels, transpose
from schedulers.tasks.job import Job, is_cancelled, run_task
from schedulers.tasks.policy import Policy

SCHEDULES = ("dynamic", "static")


@internal
def _run_share(
    context: np.ndarray,
    tasks: np.ndarray,
    first: int,
    stop: int,
    counter: np.ndarray,
    masks: np.ndarray,
    workers: int,
    worker: int,
) -> None:
    # No layer promises which thread runs an iteration, and Numba's threads outlive us.
    # So a thread is pinned for one share of one level.
    if len(masks):
        set_affinity(np.int64(masks.ctypes.data) + 8 * CPU_WORDS * worker)
    if len(counter):
        index = atomic_add(counter, 0, 1)
        while index < stop and run_task(context, tasks[index], worker):
            index = atomic_add(counter, 0, 1)
    else:
        count = stop - first
        for index in range(-(-count * worker // workers), -(-count * (worker + 1) // workers)):
            run_task(context, tasks[first + index], worker)
    if len(masks):
        set_affinity(np.int64(masks.ctypes.data) + 8 * CPU_WORDS * workers)


@compiled(parallel=True)
def _run_levels(
    context: np.ndarray,
    start: np.ndarray,
    tasks: np.ndarray,
    counter: np.ndarray,
    masks: np.ndarray,
    workers: int,
) -> None:
    """`counter` is empty for the static schedule. `masks` is empty, or pins and then frees."""
    for level in range(len(start) - 1):
        if is_cancelled(context):
            break
        first, stop = start[level], start[level + 1]
        if len(counter):
            counter[0] = first
        for worker in numba.prange(workers):
            _run_share(context, tasks, first, stop, counter, masks, workers, np.int64(worker))


class NumbaPrange(Scheduler):
    name = "numba_prange"
    compiled_functions = (transpose, accumulate, _run_levels)
    runtimes = tuple({"layer": layer} for layer in LAYERS)

    def __init__(
        self,
        threads: int | None = None,
        *,
        schedule: str = "dynamic",
        layer: str | None = None,
        **options: str,
    ) -> None:
        super().__init__(threads, **options)
        self.schedule = check_choice("schedule", schedule, SCHEDULES)
        self.layer = chosen_layer(layer)
        if threads is None and self.threads > numba.config.NUMBA_NUM_THREADS:
            super().__init__(numba.config.NUMBA_NUM_THREADS, **options)

    @classmethod
    def unavailable(cls, layer: str | None = None) -> str | None:
        return layer_missing(chosen_layer(layer))

    def launch(self) -> None:
        launch_layer(self.layer, self.threads)
        for worker in range(len(self.placement.cpus)):
            with self.placement.pinned(worker):  # to learn now what compiled code would be denied
                pass
        self._pins = [bit_set([cpu.number]) for cpu in self.placement.cpus]

    def simulation_policy(self) -> Policy:
        return Policy("static-levels" if self.schedule == "static" else "levels", central=False)

    def simulation_model(self) -> Model:
        policy = Levels(static=self.schedule == "static")
        return Model(policy, f"{self.schedule} levels", "numba_prange", central=False)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"schedule": self.schedule, "layer": self.layer}

    def execute(self, job: Job) -> None:
        counter, masks = np.zeros(int(self.schedule == "dynamic"), np.int64), np.zeros(0, np.int64)
        if self._pins:
            masks = np.concatenate([*self._pins, bit_set(allowed_cpus())])
        with parallel_turn:
            before = numba.get_num_threads()
            numba.set_num_threads(self.threads)
            try:
                _run_levels(job.context, *levels(job.graph), counter, masks, self.threads)
            finally:
                numba.set_num_threads(before)

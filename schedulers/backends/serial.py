"""The baseline: the calling thread runs the tasks in the order of their numbers."""

import numpy as np

from schedulers.base import Scheduler, check_threads
from schedulers.compiled.jit import compiled
from schedulers.tasks.job import Job, run_task


@compiled
def _run_in_order(context: np.ndarray, count: int) -> None:
    for task in range(count):
        if not run_task(context, task, 0):
            return


class Serial(Scheduler):
    """One worker, however many are asked for."""

    name = "serial"
    compiled_functions = (_run_in_order,)

    def __init__(self, threads: int | None = 1, **options: str) -> None:
        check_threads(threads)
        super().__init__(1, **options)

    def execute(self, job: Job) -> None:
        with self.placement.pinned(0):
            _run_in_order(job.context, len(job.graph))

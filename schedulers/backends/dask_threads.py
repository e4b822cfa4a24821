"""A Dask graph on Dask's threaded executor.

Each task becomes a Dask task with the same dependencies, and Dask decides alone what runs when.
The arrays stay outside the graph, since its tasks update them in place.
"""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import dask.threaded
from dask.task_spec import Task, TaskRef

from schedulers.base import Scheduler
from schedulers.placement import Placement
from schedulers.tasks.job import Job
from schedulers.tasks.policy import Policy

_thread = threading.local()


def _enrol(numbers: "itertools.count[int]", placement: Placement) -> None:
    _thread.worker = next(numbers)
    placement.pin(_thread.worker)


class DaskThreads(Scheduler):
    name = "dask"

    def launch(self) -> None:
        enrolment = (itertools.count(), self.placement)
        self._pool = ThreadPoolExecutor(self.threads, "DaskThreads", _enrol, enrolment)
        self._meet()

    def shut_down(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def simulation_policy(self) -> Policy:
        return Policy("newest")

    def _meet(self) -> None:
        """Return when every thread of the pool exists and has done all that it was given."""
        everyone = threading.Barrier(self.threads + 1)
        try:
            for _ in range(self.threads):
                self._pool.submit(everyone.wait)
            everyone.wait()
        except BaseException:
            everyone.abort()
            raise

    def execute(self, job: Job) -> None:
        def run(task: int, *dependencies: None) -> None:
            job.run(task, _thread.worker)

        keys = [("task", task) for task in range(len(job.graph))]
        references = [TaskRef(key) for key in keys]
        tasks = {
            key: Task(key, run, task, *[references[k] for k in job.graph.before(task).tolist()])
            for task, key in enumerate(keys)
        }
        try:
            dask.threaded.get(tasks, keys, pool=self._pool, chunksize=1)
        except BaseException:
            job.ledger.cancel()
            self._meet()
            raise

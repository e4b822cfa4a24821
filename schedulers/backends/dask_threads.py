"""A Dask graph on Dask's threaded executor.

Each task becomes a Dask task with the same dependencies, and Dask decides alone what runs when.
The arrays stay outside the graph, since its tasks update them in place.
"""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import dask.threaded

from schedulers.base import Scheduler
from schedulers.placement import Placement
from schedulers.policies.definition import Model
from schedulers.policies.models import DaskOrder, dask_tasks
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

    def simulation_model(self) -> Model:
        return Model(DaskOrder(), "dask", "dask", submission="before")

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

        tasks = dask_tasks(job.graph, run)
        try:
            dask.threaded.get(tasks, list(tasks), pool=self._pool, chunksize=1)
        except BaseException:
            job.ledger.cancel()
            self._meet()
            raise

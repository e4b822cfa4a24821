"""The same graphs on dask.distributed, with no memory or disk in common.

For each graph the client scatters the parts of the arrays that tasks need, submits a Dask graph in
which parcels flow from task to task (`cluster.dataflow`), and gathers what was written. Dask
decides where and when each task runs. The client's arrays change only when all results are in, so
when a worker is lost, and scattered data with it, the graph simply starts again.
"""

import contextlib
import operator
import pickle
import uuid
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

import distributed
import numpy as np
from dask.task_spec import Task, TaskRef

from schedulers.backends.cluster.client import Link, WorkerLost, connect
from schedulers.backends.cluster.dataflow import CLIENT, Flow, dataflow
from schedulers.backends.cluster.local import LoopbackCluster
from schedulers.backends.cluster.payload import Parcel, Space
from schedulers.backends.cluster.worker import (
    Assignment,
    Failed,
    Setting,
    cancel,
    perform,
    prepare,
    read_clock,
)
from schedulers.base import Scheduler
from schedulers.compiled.entry import Kernel
from schedulers.placement import Placement
from schedulers.tasks.job import Job, TaskError, task_error

_ATTEMPTS = 4
_PATIENCE_SECONDS = 60.0  # for a user's cluster to have a worker
_NOTICE_SECONDS = 2.0  # for Dask's scheduler to notice the death that caused an error
_BATCH_BYTES = 256 << 20  # scattered at once

Result = TypeVar("Result")


class DaskCluster(Scheduler):
    """`address` is that of a Dask scheduler, or a Client. By default we start one on loopback."""

    name = "distributed"
    shared_memory = False
    in_process = False

    def __init__(self, threads: int | None = None, *, address: Any = None) -> None:
        super().__init__(threads)
        is_client = isinstance(address, distributed.Client) and not address.asynchronous
        if not (address is None or is_client or (isinstance(address, str) and address.strip())):
            raise ValueError(f"address must be a URL or a blocking Dask Client, not {address!r}")
        self.address, self._limit = address, None if threads is None else self.threads
        self.retries = 0  # of graphs, because a worker was lost
        self._workers: int | None = None  # the fewest that were in use

    def launch(self) -> None:
        self._resources = contextlib.ExitStack()
        self._prepared: set[tuple[str, Kernel]] = set()
        self._numbers: dict[tuple[int, int], int] = {}  # of workers, by process and thread
        client, patience = self.address, _PATIENCE_SECONDS
        if client is None:
            self.cluster = LoopbackCluster()
            self._resources.callback(self.cluster.close)
            client, patience = self.cluster.launch(self.threads), 0.0
        if isinstance(client, str):
            client = connect(client, direct=self.address is None)
            self._resources.callback(client.close, timeout=5)
        self._link = Link(client, self._limit, patience)
        # Dask's scheduler must import this package too, to read our graphs.
        self._persist(lambda: client.run_on_scheduler(read_clock))
        if self.address is not None:
            self.threads = sum(self._link.workers.values())
            self.placement = Placement(self.threads, "none", "first-touch")

    def shut_down(self) -> None:
        self._resources.close()

    def describe(self) -> dict[str, Any]:
        address = self.address or "loopback"
        if not isinstance(address, str):
            address = address.scheduler.address if address.scheduler else "closed"
        return {"address": address, "workers": self._workers, "retries": self.retries}

    def _persist(self, action: Callable[[], Result]) -> Result:
        """Do something with the workers that there are, and again if one of them is lost."""
        lost = []
        for _ in range(_ATTEMPTS):
            self._link.choose_workers()
            count = len(self._link.workers)
            self._workers = min(self._workers or count, count)
            try:
                try:
                    self._link.compare_clocks()
                    return action()
                except (WorkerLost, TaskError):
                    raise
                except Exception as error:  # a death shows as any of a dozen errors
                    self._link.check_workers(_NOTICE_SECONDS)
                    hint = "; is gbla installed there?" if isinstance(error, ImportError) else ""
                    raise TaskError(f"the Dask cluster failed: {error!r}{hint}") from error
            except WorkerLost as error:
                self.retries += 1
                lost.append(str(error))
        raise TaskError(f"workers keep dying, perhaps for lack of memory: {', '.join(lost)}")

    def prepare(self, kernel: Kernel) -> None:
        def load_everywhere() -> None:
            link = self._link
            if new := [worker for worker in link.workers if (worker, kernel) not in self._prepared]:
                link.wait(link.client.run, prepare, pickle.dumps(kernel), workers=new)
                self._prepared.update((worker, kernel) for worker in new)

        self._persist(load_everywhere)

    def execute(self, job: Job) -> None:
        if job.graph.access is None:
            raise ValueError(
                f"the tasks of graph {job.graph.name!r} need shared memory, which {self.name} "
                "lacks; use multiprocessing or another scheduler on one machine"
            )
        arrays = job.copies.tuples[0]
        space, flows = Space(arrays), dataflow(job.graph, arrays, job.written)
        parcels = self._persist(lambda: self._attempt(job, space, flows))
        self._record(job, np.concatenate([p.stamps for p in parcels if p.heir == CLIENT]))
        for flow in reversed([flow for flow in flows if flow.readers[-1] == CLIENT]):
            space.clear(flow.spans)
            space.unpack(parcels.pop())

    def _attempt(self, job: Job, space: Space, flows: list[Flow]) -> list[Parcel]:
        """Return the parcels of the flows that end at the client."""
        link, attempt = self._link, uuid.uuid4().hex
        futures: dict[int, Any] = {}
        results: list[Any] = []
        try:
            self._scatter(space, flows, futures)
            tasks, wanted = _dask_graph(job, flows, futures, attempt)
            results = link.client.get(tasks, wanted, workers=link.restriction, sync=False)
            return list(link.wait(link.client.gather, results))
        except BaseException as error:
            link.tell_workers(cancel, attempt)
            if isinstance(error, Failed):
                raise task_error(job.graph, *error.args) from None
            raise
        finally:
            for future in (*futures.values(), *results):
                future.release()

    def _scatter(self, space: Space, flows: list[Flow], futures: dict[int, Any]) -> None:
        """Send off the client's flows but those of zeros, keeping each first reader's together."""
        link, homes = self._link, list(self._link.workers)
        batches: dict[str, dict[int, Parcel]] = defaultdict(dict)

        def send() -> None:
            for home, batch in batches.items():
                sent = link.wait(link.client.scatter, [*batch.values()], workers=[home], hash=False)
                futures.update(zip(batch, sent, strict=True))
            batches.clear()

        size = 0
        for index, flow in enumerate(flows):
            if flow.writer == CLIENT and len((parcel := space.pack(flow.spans)).data):
                batches[homes[flow.readers[0] % len(homes)]][index] = parcel
                if (size := size + len(parcel.data)) > _BATCH_BYTES:
                    send()
                    size = 0
        send()

    def _record(self, job: Job, stamps: np.ndarray) -> None:
        """Enter in the ledger that these tasks ran, and when by our clock."""
        job.ledger.rows[0, 0] = len(stamps)
        if len(times := job.ledger.times):
            for task, process, thread, start, end in stamps.tolist():
                worker = self._numbers.setdefault((process, thread), len(self._numbers))
                offset = self._link.clock_offsets.get(process, 0)
                times[task] = worker, start - offset, end - offset


def _dask_graph(
    job: Job, flows: list[Flow], scattered: dict[int, Any], attempt: str
) -> tuple[dict[Any, Any], list[Any]]:
    """Return the Dask tasks, and the keys of the flows that end at the client."""
    graph, sizes = job.graph, [array.nbytes for array in job.copies.tuples[0]]
    setting = pickle.dumps(Setting(attempt, job.kernel, sizes, job.scratch.shape[1]))
    inputs, outputs = defaultdict(list), defaultdict(list)
    for index, flow in enumerate(flows):
        outputs[flow.writer].append(index)
        for reader in flow.readers:
            inputs[reader].append(index)
    tasks, references = {}, dict(scattered)
    for task in range(len(graph)):
        key, own = (f"{graph.kind(task)}-{attempt}", task), [flows[k] for k in outputs[task]]
        spans = [flow.spans for flow in own]
        assignment = Assignment(task, graph.arguments[task], spans, own[0].readers[0])
        parcels = [references[index] for index in inputs[task] if index in references]
        tasks[key] = Task(key, perform, setting, assignment, *parcels)
        for place, index in enumerate(outputs[task]):
            part = (f"parcel-{attempt}", index) if len(own) > 1 else key
            if part != key:
                tasks[part] = Task(part, operator.getitem, TaskRef(key), place)
            references[index] = TaskRef(part)
    return tasks, [references[index].key for index in inputs[CLIENT]]

"""The same graphs on dask.distributed, with no memory or disk in common.

Every worker has the address range of every array, and memory only for the pieces that it holds. The
client keeps a directory of those. For each graph it gives each task to a worker, so that tasks that
write the same data stay together, and sends each worker its whole program at once: tasks, and
transfers from the other workers. So a task costs no message to Dask's scheduler, which only tells
us who is in the cluster.

| an array from | is                                                                            |
| `workspace`   | on the workers alone, from graph to graph, until the client drops it           |
| `share`       | sent to each worker as far as its tasks read it, and kept there                |
| elsewhere     | sent for one graph, after which the client gets back what the tasks have written |

When a worker is lost, the others keep their work, and the tasks that made its data run again.
"""

import contextlib
import weakref
from collections import Counter, deque
from typing import Any

import distributed
import numpy as np
from numpy.typing import DTypeLike

from schedulers.backends.cluster.client import Link, connect
from schedulers.backends.cluster.coordinator import Coordinator, TaskFailed
from schedulers.backends.cluster.directory import Buffer, Directory
from schedulers.backends.cluster.local import LoopbackCluster
from schedulers.backends.cluster.payload import NO_SPANS, Memory, merged, nonzero_spans
from schedulers.backends.cluster.program import CLIENT
from schedulers.backends.cluster.work import Binding, work_of
from schedulers.base import Scheduler
from schedulers.compiled.entry import Kernel
from schedulers.machine.memory import Pages, zeros
from schedulers.placement import Placement
from schedulers.tasks.job import Job, task_error

_PATIENCE_SECONDS = 60.0  # for a user's cluster to have a worker
_COUNTERS = (
    *("bytes_moved", "bytes_from_client", "bytes_between_workers", "bytes_to_client"),
    *("moving_seconds", "tasks_redone"),
)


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
        self._coordinator: Coordinator | None = None
        self._counters: Counter[str] = Counter(dict.fromkeys(_COUNTERS, 0))
        self._directory = Directory()
        self._lasting: dict[Buffer, int] = {}  # of `workspace` and `share`, with the address here
        self._dropped: deque[Buffer] = deque()  # by the caller, since the last graph began
        self._serial = 1  # of the next task

    def launch(self) -> None:
        self._resources = contextlib.ExitStack()
        client, patience = self.address, _PATIENCE_SECONDS
        if client is None:
            self.cluster = LoopbackCluster()
            self._resources.callback(self.cluster.close)
            client, patience = self.cluster.launch(self.threads), 0.0
        if isinstance(client, str):
            client = connect(client)
            self._resources.callback(client.close, timeout=5)
        link = Link(client, self._limit, patience)
        self._resources.callback(link.close)
        self._coordinator = Coordinator(link, self._directory)
        self._coordinator.persist(lambda: None)
        if self.address is not None:
            self.threads = sum(member.threads for member in link.members.values())
            self.placement = Placement(self.threads, "none", "first-touch")

    def shut_down(self) -> None:
        for buffer in self._lasting:
            buffer.in_use = buffer.content is not None
        self._forget_dropped()
        self._directory.held = self._directory.held[:0]
        if self._coordinator is not None:
            self._coordinator.history.clear()
        self._resources.close()

    def describe(self) -> dict[str, Any]:
        address = self.address or "loopback"
        if not isinstance(address, str):
            address = address.scheduler.address if address.scheduler else "closed"
        described = {"address": address, "workers": None, "retries": 0}
        if (coordinator := self._coordinator) is not None:
            described |= {"workers": coordinator.link.fewest, "retries": len(coordinator.link.lost)}
            peaks = sorted(coordinator.peaks.items())
            described["worker_peaks_mib"] = " ".join(f"w{k}:{size >> 20}" for k, size in peaks)
        return described

    def counters(self) -> dict[str, float]:
        return dict(self._counters)

    def tasks_done(self) -> int:
        return sum(self._coordinator.tasks_done.values()) if self._coordinator else 0

    def separate_memories(self) -> list[int]:
        with self._turn:
            self.start()
            self._forget_dropped()
            self._running.memory_limit = self.memory_limit
            return self._running.persist(self._running.free_memory)

    @property
    def _running(self) -> Coordinator:
        assert self._coordinator is not None
        return self._coordinator

    def workspace(self, length: int, dtype: DTypeLike) -> np.ndarray:
        pages = Pages(size := int(length) * np.dtype(dtype).itemsize)  # which nothing here touches
        with self._turn:
            self._register(self._directory.add_buffer(size), pages, pages.address)
        return pages.view(size).view(dtype)

    def share(self, array: np.ndarray) -> np.ndarray:
        content = np.ascontiguousarray(array).view(np.uint8)
        shared = content.view(array.dtype)
        with self._turn:
            whole = np.array([[0, content.size]])
            buffer = self._directory.add_buffer(content.size, content, whole)
            self._register(buffer, shared, content.ctypes.data)
        return shared

    def fetch(self, array: np.ndarray) -> np.ndarray:
        with self._turn:
            self._forget_dropped()
            binding = self._find(array)
            if binding is None or binding.buffer.content is not None:
                return array
            here, copy = Memory(), zeros(array.nbytes)
            here.add(binding.start, copy)
            try:
                self._running.fetch(np.array([[0, binding.size]]) + binding.start, here)
            finally:
                self._count(self._running)
        return copy.view(array.dtype)

    def _register(self, buffer: Buffer, owner: object, address: int) -> None:
        if buffer.size:
            self._lasting[buffer] = address
            weakref.finalize(owner, self._dropped.append, buffer).atexit = False

    def prepare(self, kernel: Kernel) -> None:
        self._running.persist(lambda: self._running.link.prepare(kernel))

    def execute(self, job: Job) -> None:
        if job.graph.access is None:
            raise ValueError(
                f"the tasks of graph {job.graph.name!r} need shared memory, which {self.name} "
                "lacks; use multiprocessing or another scheduler on one machine"
            )
        coordinator, arrays = self._running, job.copies.tuples[0]
        self._forget_dropped()
        self._forget_history()
        bindings = [self._bind(array) for array in arrays]
        work = work_of(job, bindings, self._serial)
        self._serial += len(work)
        here, wanted = Memory(), [NO_SPANS]
        for index, (binding, array) in enumerate(zip(bindings, arrays, strict=True)):
            if binding.buffer not in self._lasting:
                here.add(binding.start, array.view(np.uint8))
                wanted.append(work.spans[work.is_written & (work.binding == index)])
        coordinator.memory_limit = self.memory_limit
        try:
            coordinator.run(work, merged(np.concatenate(wanted)), here)
        except BaseException as error:
            for buffer in work.written_buffers:
                buffer.in_use = False
            if isinstance(error, TaskFailed):
                raise task_error(job.graph, *error.args) from None
            raise
        finally:
            for buffer in {binding.buffer for binding in bindings} - self._lasting.keys():
                buffer.in_use = False
            self._count(coordinator)
        coordinator.persist(coordinator.tidy)
        job.ledger.rows[0, 0] = len(work)
        if len(job.ledger.times):
            job.ledger.times[:] = coordinator.times

    def _forget_dropped(self) -> None:
        while self._dropped:
            buffer = self._dropped.popleft()
            buffer.in_use = False
            del self._lasting[buffer]

    def _forget_history(self) -> None:
        """Forget what ran, unless it wrote to an array that is still in use."""
        if not self._running.makers():
            self._running.history.clear()
            self._directory.keep_only(self._lasting)

    def _find(self, array: np.ndarray) -> Binding | None:
        """Return where an array from `workspace` or `share`, or a part of one, is."""
        for buffer, address in self._lasting.items():
            if array.nbytes and 0 <= array.ctypes.data - address <= buffer.size - array.nbytes:
                if not buffer.in_use:
                    raise ValueError("a workspace is of no use after a failure or a restart")
                return Binding(buffer, array.ctypes.data - address, array.nbytes)
        return None

    def _bind(self, array: np.ndarray) -> Binding:
        """Return where an array is on the cluster, giving it a place for this graph if need be."""
        if (found := self._find(array)) is not None:
            return found
        # The caller may change the array later, when a recovery still needs it as it is now.
        original, copy = array.view(np.uint8), Pages(array.nbytes).view(array.nbytes)
        inputs = merged(np.array([*nonzero_spans(original)], np.int64).reshape(-1, 2))
        for start, stop in inputs.tolist():
            copy[start:stop] = original[start:stop]
        return Binding(self._directory.add_buffer(array.nbytes, copy, inputs), 0, array.nbytes)

    def _count(self, coordinator: Coordinator) -> None:
        self.transfers, coordinator.transfers = coordinator.transfers, []
        for source, target, size, start, end in self.transfers:
            way = {source: "from_client", target: "to_client"}.get(CLIENT, "between_workers")
            seconds: Any = (end - start) / 1e9
            self._counters.update({"bytes_moved": size, f"bytes_{way}": size})
            self._counters["moving_seconds"] += seconds
        self._counters["tasks_redone"] += coordinator.redone
        coordinator.redone = 0

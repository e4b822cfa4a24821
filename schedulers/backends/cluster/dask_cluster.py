"""Work on dask.distributed, whose scheduler places the tasks, moves data and mends losses.

Any graph with declared regions runs as one Dask task for each of its tasks (see `values`). A caller
that can cut its work into a few large functions of immutable values opens a `session` instead.
"""

import contextlib
import functools
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from distributed import Client, KilledWorker

from schedulers.backends.cluster import remote
from schedulers.backends.cluster.connect import LoopbackCluster, connect
from schedulers.backends.cluster.members import Members
from schedulers.backends.cluster.session import CLIENT, Session
from schedulers.backends.cluster.values import load_kernel, run_graph
from schedulers.base import Scheduler
from schedulers.compiled.entry import Kernel
from schedulers.environment import check_choice
from schedulers.placement import Placement
from schedulers.tasks.job import Job, TaskError

_PATIENCE_SECONDS = 60.0  # for a user's cluster to have a worker
_BYTES = "bytes_moved", "bytes_from_client", "bytes_between_workers", "bytes_to_client"


class DaskCluster(Scheduler):
    """`address` is that of a Dask scheduler, or a Client. By default we start one on loopback.

    `way` tells a caller that has the choice whether to send "coarse" work, or its graphs' "tasks".
    """

    name = "distributed"
    shared_memory = in_process = False

    def __init__(self, threads: int | None = None, *, address: Any = None, way: str = "coarse"):
        super().__init__(threads)
        is_client = isinstance(address, Client) and not address.asynchronous
        if not (address is None or is_client or (isinstance(address, str) and address.strip())):
            raise ValueError(f"address must be a URL or a blocking Dask Client, not {address!r}")
        self.address, self.way = address, check_choice("way", way, ("coarse", "tasks"))
        self._most_threads = None if threads is None or address is None else self.threads
        self._members, self._open = Members(None, None, 0), list[Session]()
        self._counters = dict.fromkeys((*_BYTES, "moving_seconds", "tasks_redone"), 0)

    def launch(self) -> None:
        self._resources, self._loaded = contextlib.ExitStack(), set[Any]()
        client, patience, options = self.address, _PATIENCE_SECONDS, {}
        if client is None:
            self.cluster = LoopbackCluster()
            self._resources.callback(self.cluster.close)
            client, patience = self.cluster.launch(self.threads), 0.0
            options = {"security": self.cluster.security, "direct_to_workers": True}
        if isinstance(client, str):
            client = connect(client, **options)
            self._resources.callback(client.close, timeout=5)
        self._members = Members(client, self._most_threads, patience)
        with self.session():  # which waits for a worker
            self.threads = sum(self._members.in_use.values())
            self.placement = Placement(self.threads, "none", "first-touch")

    def shut_down(self) -> None:
        self._resources.close()

    def describe(self) -> dict[str, Any]:
        address, members = self.address or "loopback", self._members
        if not isinstance(address, str):
            address = address.scheduler.address if address.scheduler else "closed"
        peaks = " ".join(f"w{k}:{s.peak_kib >> 10}" for k, s in enumerate(members.ever.values()))
        seen = {"workers": members.fewest or None, "retries": members.lost}
        return {"address": address, "way": "tasks", "worker_peaks_mib": peaks} | seen

    def counters(self) -> dict[str, float]:
        return dict(self._counters)

    def tasks_done(self) -> int:
        return sum(len(session.notes) for session in self._open)

    @contextlib.contextmanager
    def session(self) -> Iterator[Session]:
        """Have the cluster for one piece of work. Graphs that it runs meanwhile stay here."""
        with self._turn:
            self.start()
            client = self._members.client
            try:
                self._open = [session := Session(self, self._members)]
                yield session
            except BaseException as error:
                with contextlib.suppress(Exception):  # the cluster may be what has failed
                    client.run(remote.cancel, self._open[0].token, on_error="ignore")
                lost = Exception if client.status != "running" else (KilledWorker, CancelledError)
                if isinstance(error, lost):
                    raise TaskError(f"the Dask cluster failed: {error}") from error
                raise
            finally:
                self._open = []
            counters: dict[str, Any] = self._counters
            counters["tasks_redone"] += len(session.attempts) - len(dict(session.attempts))
            for source, target, size, start, end in session.transfers:
                way = {source: "from_client", target: "to_client"}.get(CLIENT, "between_workers")
                counters["bytes_moved"] += size
                counters[f"bytes_{way}"] += size
                counters["moving_seconds"] += (end - start) / 1e9

    def preload(self, module: str, kernel: Kernel | None = None) -> None:
        """Have each worker import a module, and compile or load a kernel, unless it has done so."""
        if new := {(module, kernel, address) for address in self._members.in_use} - self._loaded:
            body = remote.pack(functools.partial(load_kernel, kernel), module)
            with self.session() as s:
                s.wait([s.submit([s.task("load", body)], among=[at])[0] for _, _, at in new])
            self._loaded |= new

    def prepare(self, kernel: Kernel) -> None:
        if not self._open:
            self.preload(kernel.module, kernel)

    def execute(self, job: Job) -> None:
        if self._open:
            for task in range(len(job.graph)):
                job.run(task, 0)
        elif job.graph.regions is None:
            raise ValueError(
                f"the tasks of graph {job.graph.name!r} need shared memory, which {self.name} "
                "lacks; use multiprocessing or another scheduler on one machine"
            )
        else:
            with self.session() as session:
                run_graph(session, job, job.graph.regions)
            self.transfers = session.transfers

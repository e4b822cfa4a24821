"""The client's end of a cluster: which workers we use, and calls that notice when one is lost."""

import asyncio
import concurrent.futures
import contextlib
import time
from collections.abc import Callable
from typing import Any

import distributed

from schedulers.backends.cluster.worker import read_clock
from schedulers.tasks.job import TaskError
from schedulers.tasks.trace import now

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.5


class WorkerLost(Exception):
    """A worker in use has left the cluster, and its data with it."""


def connect(address: str, direct: bool) -> Any:
    """Return a new client of the Dask scheduler at this address, which is nobody's default."""
    try:
        client = distributed.Client(
            address, timeout=_CONNECT_SECONDS, set_as_default=False, direct_to_workers=direct
        )
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    # Our parcels pickle without a copy, so the lasting thread that Dask has for it is not needed.
    client.rpc.allow_offload = client.scheduler_comm.comm.allow_offload = False
    return client


class Link:
    """Uses whole workers, up to `limit` threads but at least one worker; all if it is None."""

    def __init__(self, client: Any, limit: int | None, patience: float) -> None:
        self.client, self._limit, self._patience = client, limit, patience
        self.workers: dict[str, int] = {}  # the threads of those in use, by address
        self.restriction: list[str] | None = None  # their addresses, unless they are all
        self.clock_offsets: dict[int, int] = {}  # how far each process's clock is ahead of ours
        self._known: set[str] = set()

    def _present(self) -> dict[str, int]:
        try:
            return dict(self.client.nthreads())
        except Exception as error:  # Dask has no one exception for a client that is cut off
            raise TaskError(f"the Dask scheduler is out of reach: {error}") from error

    def choose_workers(self) -> None:
        """Take stock of the cluster, waiting for a worker if it has none."""
        deadline = time.monotonic() + self._patience
        while not (present := self._present()):
            if time.monotonic() > deadline:
                waited = f", after waiting {self._patience:g} s" if self._patience else " left"
                raise TaskError(f"the Dask cluster has no worker{waited}")
            time.sleep(0.1)
        chosen: dict[str, int] = {}
        for address in sorted(present, key=lambda address: (address not in self.workers, address)):
            room = self._limit is None or sum(chosen.values()) + present[address] <= self._limit
            if room or not chosen:
                chosen[address] = present[address]
        self.workers = chosen
        self.restriction = list(chosen) if len(chosen) < len(present) else None

    def wait(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Call a method of the client. Raise WorkerLost rather than wait for a dead worker."""

        async def call() -> Any:
            return await method(*arguments, asynchronous=True, **keywords)

        pending = asyncio.run_coroutine_threadsafe(call(), self.client.loop.asyncio_loop)
        # If we give up, the call ends when its futures are released. Cancelled, it logs errors.
        while not pending.done():
            if not concurrent.futures.wait([pending], _POLL_SECONDS).done:
                self.check_workers()
        return pending.result()

    def check_workers(self, seconds: float = 0.0) -> None:
        """Raise WorkerLost if one has left, or leaves within these seconds."""
        deadline = time.monotonic() + seconds
        while not (lost := self.workers.keys() - self._present().keys()):
            if time.monotonic() >= deadline:
                return
            time.sleep(0.05)
        raise WorkerLost(", ".join(sorted(lost)))

    def compare_clocks(self) -> None:
        """Find each new worker's clock: exactly on this machine, else to half a round trip."""
        for address in self.workers.keys() - self._known:
            for _ in range(2):  # the first call may have to import this package
                before = now()
                answer = self.wait(self.client.run, read_clock, workers=[address])
            middle = (before + now()) // 2
            process, name, theirs = answer[address]
            self.clock_offsets[process] = 0 if name == read_clock()[1] else theirs - middle
            self._known.add(address)

    def tell_workers(self, function: Callable[..., None], *arguments: Any) -> None:
        """Run a function on the workers that answer soon, and ignore the others."""
        with contextlib.suppress(Exception):
            self.client.run(function, *arguments, on_error="ignore", callback_timeout=2)

"""The client's end of a cluster: the workers in use, and calls that notice when one is lost."""

import asyncio
import concurrent.futures
import contextlib
import importlib.metadata
import pickle
import threading
import time
import uuid
from collections.abc import Awaitable, Coroutine, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import distributed

from schedulers.backends.cluster import worker
from schedulers.compiled.entry import Kernel
from schedulers.tasks.job import TaskError
from schedulers.tasks.trace import now

_CONNECT_SECONDS = 10
_DIRECT_SECONDS = 3  # for a worker to answer the client itself, before we go through the scheduler
_NOTICE_SECONDS = 2.0  # for Dask's scheduler to notice the death that caused an error
_BUSY_SECONDS = 15.0  # the same, on a busy machine, once a connection has broken
_POLL_SECONDS = 0.5

Result = TypeVar("Result")


class WorkerLost(Exception):
    """A worker in use has left the cluster, and its data with it."""


def connect(address: str) -> Any:
    """Return a new client of the Dask scheduler at this address, which is nobody's default."""
    try:
        is_secure = address.strip().lower().startswith(("tls://", "wss://"))
        if is_secure and not distributed.Security().get_connection_args("client")["ssl_context"]:
            raise ValueError(
                "TLS needs certificates. Name them under distributed.comm.tls in Dask's "
                "configuration, or pass a Client that was made with security=..."
            )
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    # Our messages pickle without a copy, so the lasting thread that Dask has for it is not needed.
    client.rpc.allow_offload = client.scheduler_comm.comm.allow_offload = False
    return client


async def together(calls: Iterable[Awaitable[Result]]) -> list[Result]:
    """Await calls at once. The first error cancels the others."""
    tasks = [asyncio.ensure_future(call) for call in calls]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


@dataclass(eq=False)
class Member:
    """A worker in use."""

    number: int  # never given to another
    address: str
    threads: int
    first_thread: int  # the number of its first thread in traces
    session: str = field(default_factory=lambda: f"gbla-{uuid.uuid4().hex}")
    actor: Any = None  # the future that keeps the session alive
    is_open: bool = False
    is_direct: bool = False  # whether the client reaches it without the scheduler
    clock_offset: int = 0  # how far its clock is ahead of ours
    kernels: set[Kernel] = field(default_factory=set)


class Link:
    """Uses whole workers, up to `limit` threads but at least one worker; all if it is None."""

    def __init__(self, client: Any, limit: int | None, patience: float) -> None:
        self.client, self._limit, self._patience = client, limit, patience
        self.members: dict[int, Member] = {}
        self.lost: list[str] = []  # the addresses of workers that left while in use
        self.joined = 0
        self.fewest: int | None = None  # workers that were in use at once
        self._threads = 0

    def close(self) -> None:
        for member in self.members.values():
            if member.actor is not None:
                member.actor.release()

    def _present(self) -> dict[str, int]:
        try:
            return dict(self.client.nthreads())
        except Exception as error:  # Dask has no one exception for a client that is cut off
            raise TaskError(f"the Dask scheduler is out of reach: {error}") from error

    def _drop(self, members: list[Member]) -> None:
        for member in members:
            del self.members[member.number]
            self.lost.append(member.address)
            if member.actor is not None:
                member.actor.release()

    def choose_workers(self) -> None:
        """Take stock of the cluster, waiting for a worker if it has none, and open sessions."""
        deadline = time.monotonic() + self._patience
        while not (present := self._present()):
            if time.monotonic() > deadline:
                waited = f", after waiting {self._patience:g} s" if self._patience else " left"
                raise TaskError(f"the Dask cluster has no worker{waited}")
            time.sleep(0.1)
        self._drop([member for member in self.members.values() if member.address not in present])
        for address in sorted(present.keys() - {m.address for m in self.members.values()}):
            busy = sum(member.threads for member in self.members.values())
            if self._limit is None or not busy or busy + present[address] <= self._limit:
                member = Member(self.joined, address, present[address], self._threads)
                self.members[member.number] = member
                self.joined, self._threads = self.joined + 1, self._threads + member.threads
        self.fewest = min(self.fewest or len(self.members), len(self.members))
        if new := [member for member in self.members.values() if not member.is_open]:
            self.wait(together(map(self._open, new)))

    async def _run(self, member: Member, function: Any, *arguments: Any) -> Any:
        answers = await self.client.run(
            function, *arguments, workers=[member.address], asynchronous=True
        )
        return answers[member.address]

    async def _open(self, member: Member) -> None:
        ours = importlib.metadata.version("gbla")
        try:  # with a function that every version can run
            theirs = await self._run(member, importlib.metadata.version, "gbla")
        except ImportError:
            raise ValueError(f"gbla is not installed on the worker {member.address}") from None
        if theirs != ours:
            raise _other_version(member, f"gbla {theirs}")
        if member.actor is None:
            place = {"key": member.session, "workers": [member.address]}
            member.actor = self.client.submit(threading.Event, actor=True, **place)
        while not member.actor.done():
            await asyncio.sleep(0.005)
        try:
            source = await self._run(member, worker.open_session, member.session)
        except (ImportError, AttributeError):
            source = None
        if source != worker.source_of(worker.__name__):
            raise _other_version(member)
        if self.client.direct_to_workers is not False:
            with contextlib.suppress(OSError):
                call = worker.call(self.client.rpc, member.address, member.session, "read_clock")
                member.is_direct = bool(await asyncio.wait_for(call, _DIRECT_SECONDS))
        before = now()
        name, clock = await self.call(member, "read_clock")
        if name != worker.clock_name():  # then it is known to within half a round trip
            member.clock_offset = clock - (before + now()) // 2
        member.is_open = True

    def prepare(self, kernel: Kernel) -> None:
        """Have every worker compile or load a kernel."""

        async def load(member: Member) -> None:
            source = await self.call(member, "prepare", pickle.dumps(kernel))
            if source != worker.source_of(kernel.module):
                raise _other_version(member)
            member.kernels.add(kernel)

        if new := [member for member in self.members.values() if kernel not in member.kernels]:
            self.wait(together(map(load, new)))

    async def call(self, member: Member, method: str, *arguments: Any) -> Any:
        """Call a method of a worker's `Session`."""
        if member.is_direct:
            return await worker.call(
                self.client.rpc, member.address, member.session, method, *arguments
            )
        request = worker.request(member.session, method, *arguments)
        return worker.answer(await self.client.scheduler.proxy(msg=request, worker=member.address))

    def wait(self, calls: Coroutine[Any, Any, Result]) -> Result:
        """Run calls on the client's event loop. Raise WorkerLost if they fail for that reason."""
        pending = asyncio.run_coroutine_threadsafe(calls, self.client.loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([pending], _POLL_SECONDS).done:
                self._check_workers(0.0)
        finally:
            pending.cancel()
        try:
            return pending.result()
        except (TaskError, ValueError):
            raise
        except Exception as error:  # a death shows as any of a dozen errors
            self._check_workers(_NOTICE_SECONDS)
            self._check_sessions()
            if isinstance(error, OSError):
                self._check_workers(_BUSY_SECONDS)
            raise TaskError(f"the Dask cluster failed: {error}") from error

    def tell_all(self, method: str, *arguments: Any) -> None:
        """Call a method on every worker, and wait a moment, ignoring errors and answers."""

        async def calls() -> None:
            each = [self.call(member, method, *arguments) for member in self.members.values()]
            await asyncio.gather(*each, return_exceptions=True)

        with contextlib.suppress(Exception):
            pending = asyncio.run_coroutine_threadsafe(calls(), self.client.loop.asyncio_loop)
            concurrent.futures.wait([pending], _POLL_SECONDS)
            pending.cancel()

    def _check_workers(self, seconds: float) -> None:
        """Raise WorkerLost if one has left, or leaves within these seconds."""
        deadline = time.monotonic() + seconds
        while True:
            present = self._present()
            if left := [m for m in self.members.values() if m.address not in present]:
                self._drop(left)
                raise WorkerLost
            if time.monotonic() >= deadline:
                return
            time.sleep(0.05)

    def _check_sessions(self) -> None:
        """Raise WorkerLost if a worker has been replaced by another at the same address."""
        for member in [member for member in self.members.values() if member.is_open]:
            with contextlib.suppress(OSError):
                place = {"workers": [member.address], "callback_timeout": _NOTICE_SECONDS}
                if not self.client.run(worker.is_open, member.session, **place)[member.address]:
                    self._drop([member])
                    raise WorkerLost


def _other_version(member: Member, theirs: str = "a gbla with other source files") -> ValueError:
    ours = importlib.metadata.version("gbla")
    return ValueError(
        f"the worker {member.address} has {theirs}, and the client has gbla {ours}; "
        "install the same version on both"
    )

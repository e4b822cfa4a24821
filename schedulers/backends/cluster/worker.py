"""What lives on a Dask worker: a session for each client, with that client's arrays.

A session's methods are called through one handler on the worker's own server, by the client and by
the sessions on other workers. So the calls use Dask's connections and its security, and pass its
scheduler by. A session lasts as long as an actor that the client holds: Dask drops that when the
client goes, however it goes.
"""

import asyncio
import contextlib
import pickle
import socket
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from distributed.protocol import to_serialize

from schedulers.backends.cluster.payload import Memory, Payload
from schedulers.backends.cluster.program import Execution, Program, Report, Sent, Stopped
from schedulers.compiled.fingerprint import fingerprint
from schedulers.compiled.native import load
from schedulers.machine.memory import PAGE, mapped_zeros, round_up
from schedulers.tasks.job import run_task
from schedulers.tasks.trace import now

OPERATION = "gbla_session"
_WATCH_SECONDS, _WATCHES = 0.1, 10  # between looks at the memory, and looks between answers
_DASK_PAUSES_AT = 0.8  # of a worker's own memory limit, by default
_sessions: dict[str, "Session"] = {}


@dataclass(eq=False)
class Message:
    """A call or its answer. Dask pickles it whole, and sends the arrays in it without a copy."""

    content: Any


class Room(NamedTuple):
    """The memory of a worker, in bytes."""

    machine: str
    available: int  # on that machine
    limit: int  # beyond which Dask would pause the worker, or 0
    resident: int


def request(session: str, method: str, *arguments: Any) -> dict[str, Any]:
    """Return what to send to a worker so that it calls a method of a session."""
    return {"op": OPERATION, "call": to_serialize(Message((session, method, arguments)))}


def answer(reply: Message) -> Any:
    """Return what a session's method returned, or raise what it raised."""
    if isinstance(reply.content, Exception):
        raise reply.content
    return reply.content


async def call(pool: Any, address: str, session: str, method: str, *arguments: Any) -> Any:
    """Call a method of a session, over a connection from one of Dask's pools."""
    operation = getattr(pool(address), OPERATION)
    return answer(await operation(call=request(session, method, *arguments)["call"]))


async def _handle(call: Message) -> Any:
    name, method, arguments = call.content
    try:
        result = await getattr(_sessions[name], method)(*arguments)
    except Exception as error:  # raised here, it would be logged, and the connection closed
        result = error
    return to_serialize(Message(result))


def source_of(module: str) -> str | None:
    """Return a hash of a module's source, which both ends must agree on."""
    __import__(module)
    return fingerprint(module)


def clock_name() -> str:
    """Return a name that processes share if they read the same monotonic clock."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    return socket.gethostname()


def open_session(name: str, dask_worker: Any) -> str | None:
    """Start a session for the actor of this key. Return the hash of this package's source."""
    dask_worker.handlers[OPERATION] = _handle
    _sessions[name] = Session(dask_worker)
    weakref.finalize(dask_worker.state.actors[name], _close_session, name)
    return source_of(__name__)


def _close_session(name: str) -> None:
    _sessions.pop(name).close()


def is_open(name: str) -> bool:
    return name in _sessions


class Session:
    """The arrays of one client on this worker, and the program that is running on them."""

    def __init__(self, dask_worker: Any) -> None:
        self._pool, self._threads = dask_worker.rpc, dask_worker.state.nthreads
        self._limit = int(_DASK_PAUSES_AT * (dask_worker.memory_manager.memory_limit or 0))
        self._loop, self._memory = asyncio.get_running_loop(), Memory()
        self._scratch = np.empty((self._threads, 0), np.uint8)
        self._execution: Execution | None = None
        self._number = -1  # of the program, by which a late call for an earlier one is known
        self._reading: Iterator[Payload] = iter(())

    def close(self) -> None:
        if self._execution is not None:
            with contextlib.suppress(RuntimeError):  # the loop has been closed
                self._loop.call_soon_threadsafe(self._execution.stop, True)

    async def read_clock(self) -> tuple[str, int]:
        return clock_name(), now()

    async def room(self) -> Room:
        resident = psutil.Process().memory_info().rss
        return Room(clock_name(), psutil.virtual_memory().available, self._limit, resident)

    async def prepare(self, pickled: bytes) -> str | None:
        """Compile or load a kernel on another thread, and return the hash of its source."""

        def compile_all() -> str | None:
            kernel = pickle.loads(pickled)
            load(run_task)
            kernel.address()
            return source_of(kernel.module)

        return await asyncio.to_thread(compile_all)

    async def load(self, number: int, program: Program, peers: dict[int, tuple[str, str]]) -> None:
        """Get ready to run a program. `peers` has each worker's address and session."""

        async def ask_peer(peer: int, step: int) -> Sent:
            return await call(self._pool, *peers[peer], "send", number, step)

        await self.stop(True)
        if number < self._number:
            raise Stopped
        if self._scratch.shape[1] < program.scratch_bytes:
            stride = round_up(program.scratch_bytes, PAGE)
            self._scratch = mapped_zeros(self._threads * stride).reshape(self._threads, stride)
        scratch = self._scratch[:, : program.scratch_bytes]
        self._number, self._execution = number, Execution(program, self._memory, scratch, ask_peer)

    def _running(self, number: int) -> Execution:
        if number != self._number or self._execution is None:
            raise Stopped
        return self._execution

    async def run(self, number: int, memory_limit: int | None) -> Report | int:
        """Start the program, or go on watching it. Stop it if this process outgrows the limit.

        Return its report, or if it has not ended within a while, the number of tasks done.
        """
        execution, process = self._running(number), psutil.Process()
        execution.start()
        for _ in range(_WATCHES):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(execution.ended.wait(), _WATCH_SECONDS)
                return execution.report()
            if memory_limit and (size := process.memory_info().rss) > memory_limit:
                sizes = f"{size >> 20} MiB of memory, and the bound is {memory_limit >> 20} MiB"
                execution.stop(True, f"has taken {sizes}; allow more, or add workers")
        return execution.tasks_done()

    async def stop(self, cancel: bool, number: int | None = None) -> Report | None:
        """End the program when its running tasks have, and return its report."""
        if (execution := self._execution) is None or number not in (None, self._number):
            return None
        execution.stop(cancel)
        await execution.ended.wait()
        return execution.report()

    async def send(self, number: int, step: int) -> Sent:
        return await self._running(number).send(step)

    async def receive(self, number: int, step: int, payload: Payload) -> int:
        return await self._running(number).receive_from_client(step, payload)

    async def read(self, spans: np.ndarray | None) -> Payload:
        """Return the first payload of these spans, or given None the next one."""
        if spans is not None:
            self._reading = self._memory.pack(spans)
        return next(self._reading)

    async def copy(
        self, spans: np.ndarray, shift: int, target: tuple[int, int], move: bool
    ) -> None:
        """Copy or move spans by `shift` bytes, into the buffer of this address and size."""
        self._memory.reserve(*target)
        for payload in self._memory.pack(spans):
            self._memory.unpack(payload, shift)
            if move:
                self._memory.discard(payload.spans)
            await asyncio.sleep(0)  # Dask's heartbeat must go on

    async def tidy(self, spans: np.ndarray, addresses: list[int]) -> int:
        """Discard spans, then remove whole buffers. Return the most bytes this process has had."""
        await self.stop(True)
        self._execution = None
        self._memory.discard(spans)
        for address in addresses:
            self._memory.remove(address)
        with contextlib.suppress(OSError, IndexError):
            return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) << 10
        return int(psutil.Process().memory_info().rss)

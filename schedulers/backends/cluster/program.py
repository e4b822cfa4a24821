"""One worker's share of a graph, and its execution.

Tasks run in place on the worker's own arrays, on threads of their own, lowest step first. Transfers
run meanwhile on the worker's event loop. The receiver asks for the data, so that none arrives
before there is room for it.
"""

import asyncio
import heapq
import threading
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple

import numpy as np

from schedulers.backends.cluster.payload import NO_SPANS, Memory, Payload
from schedulers.compiled.entry import Kernel
from schedulers.machine.memory import LARGE, prefer_huge
from schedulers.tasks.job import Copies, Ledger, TaskContext, run_task
from schedulers.tasks.trace import now

RUN, SEND, RECEIVE = range(3)
CLIENT = -1  # in the place of a worker's number
PEER_ERROR = "could not get data from another worker"


class Step(NamedTuple):
    kind: int
    after: list[int]  # the steps that it waits for
    subject: int  # the task to run, or the matching step of the other end
    peer: int = CLIENT
    spans: np.ndarray = NO_SPANS
    gate: int = 0  # it also waits for all steps before this one


class Program(NamedTuple):
    kernel: Kernel
    arrays: list[tuple[int, int]]  # the span of each of the kernel's arrays
    buffers: list[tuple[int, int]]  # the address and the size of the whole that each is a part of
    scratch_bytes: int
    arguments: np.ndarray
    steps: list[Step]
    releases: list[tuple[int, np.ndarray]]  # spans to discard when so many first steps are done
    written: np.ndarray  # the spans that this worker's tasks write


class Report(NamedTuple):
    """What became of a program."""

    started: np.ndarray  # by step
    done: np.ndarray
    done_before: int  # all steps before this one are done, and their releases
    times: np.ndarray  # [task, (thread, start, end)]
    transfers: list[tuple[int, int, int, int]]  # the sender, bytes, start and end of each received
    failure: tuple[int, int] | None  # a task, and its status
    error: str | None  # whatever else went wrong


class Stopped(Exception):
    """The program has ended early, and will not serve a transfer."""


class Sent(NamedTuple):
    payload: Payload
    waited: int  # nanoseconds from the request until the data was ready to be packed


class Execution:
    """Runs a program. All methods are called on the event loop, unless they say otherwise."""

    def __init__(
        self,
        program: Program,
        memory: Memory,
        scratch: np.ndarray,
        ask_peer: Callable[[int, int], Awaitable[Sent]],
    ) -> None:
        for address, size in program.buffers:
            memory.reserve(address, size)
        for start, stop in program.written.tolist():
            if stop - start >= LARGE:
                prefer_huge(memory.view(start, stop))
        spans = zip(program.arrays, program.kernel.dtypes, strict=True)
        arrays = Copies([[memory.view(*span).view(dtype) for span, dtype in spans]], None)
        length = Ledger.length(len(scratch), len(program.arguments))
        self._ledger = Ledger(np.zeros(length, np.int64), len(scratch))
        self._context = TaskContext(
            program.kernel, program.arguments, arrays, self._ledger, scratch
        )
        self._steps, self._memory, self._ask_peer = program.steps, memory, ask_peer
        self.kernel = program.kernel
        self._releases = program.releases[::-1]
        self._loop, self._changed = asyncio.get_running_loop(), threading.Condition()
        self._waiting = [len(step.after) + 1 for step in self._steps]  # the gate counts as one
        self._followers: dict[int, list[int]] = defaultdict(list)
        self._gated: dict[int, list[int]] = defaultdict(list)
        for index, step in enumerate(self._steps):
            self._gated[step.gate].append(index)
            for earlier in step.after:
                self._followers[earlier].append(index)
        self._started, self._done = np.zeros((2, len(self._steps)), bool)
        self._done_before, self._ready_tasks, self._stopping = 0, list[int](), False
        self._ready: dict[int, asyncio.Event] = defaultdict(asyncio.Event)
        self._sending: dict[int, Iterator[Payload]] = {}
        self._receiving: set[asyncio.Task[None]] = set()
        self._transfers: list[tuple[int, int, int, int]] = []
        self._error: str | None = None
        self._threads = 0
        self.ended = asyncio.Event()  # set when no task is running or will run

    def start(self) -> None:
        """Start the threads, unless that has been done."""
        if self._threads or self.ended.is_set():
            return
        with self._changed:
            for index in self._gated.pop(0, ()):
                self._count_down(index)
        self._threads = self._ledger.workers
        for thread in range(self._threads):
            threading.Thread(target=self._run_tasks, args=(thread,), daemon=True).start()

    def stop(self, cancel: bool = False, error: str | None = None) -> None:
        """Start nothing more. With `cancel`, also ask the running tasks to give up."""
        if cancel:
            self._ledger.cancel()
        with self._changed:
            if not self._stopping:
                self._stopping, self._error = True, error
            self._changed.notify_all()
        for receiving in self._receiving:
            receiving.cancel()
        for event in self._ready.values():
            event.set()
        if not self._threads:
            self.ended.set()

    def tasks_done(self) -> int:
        return int(self._ledger.rows[:, 0].sum())

    def report(self) -> Report:
        progress = (self._started, self._done, self._done_before, self._ledger.times)
        return Report(*progress, self._transfers, self._ledger.failure, self._error)

    async def send(self, index: int) -> Sent:
        """Return the next payload of a SEND step, once that is ready."""
        asked = now()
        await self._until_ready(index)
        waited = now() - asked
        if index not in self._sending:
            self._sending[index] = self._memory.pack(self._steps[index].spans)
        if (payload := next(self._sending[index])).is_last:
            del self._sending[index]
            self._finish(index)
        return Sent(payload, waited)

    async def receive_from_client(self, index: int, payload: Payload) -> int:
        """Take a payload of a RECEIVE step once that is due; return the nanoseconds until then."""
        arrived = now()
        await self._until_ready(index)
        waited = now() - arrived
        self._unpack(index, payload)
        return waited

    async def _until_ready(self, index: int) -> None:
        if not self._stopping:
            await self._ready[index].wait()
        if self._stopping:
            raise Stopped

    async def _receive_from_peer(self, index: int) -> None:
        step = self._steps[index]
        try:
            while not self._done[index]:
                asked = now()
                payload, waited = await self._ask_peer(step.peer, step.subject)
                if self._stopping:
                    return
                self._unpack(index, payload)
                if len(step.spans):
                    self._transfers.append((step.peer, len(payload.data), asked + waited, now()))
        except Stopped:
            self.stop()
        except Exception as error:  # a dead peer shows as any of a dozen errors
            self.stop(error=f"{PEER_ERROR}: {error!r}")

    def _unpack(self, index: int, payload: Payload) -> None:
        self._started[index] = True
        self._memory.unpack(payload)
        if payload.is_last:
            self._finish(index)

    def _begin_transfer(self, index: int) -> None:
        step = self._steps[index]
        if step.kind == SEND or step.peer == CLIENT:
            self._ready[index].set()
        elif not self._stopping:
            self._receiving.add(task := self._loop.create_task(self._receive_from_peer(index)))
            task.add_done_callback(self._receiving.discard)

    def _thread_ended(self) -> None:
        self._threads -= 1
        if not self._threads:
            self.ended.set()

    # The rest is called on any thread.

    def _count_down(self, index: int) -> None:
        self._waiting[index] -= 1
        if self._waiting[index]:
            return
        if self._steps[index].kind == RUN:
            heapq.heappush(self._ready_tasks, index)
            self._changed.notify()
        else:
            self._loop.call_soon_threadsafe(self._begin_transfer, index)

    def _finish(self, index: int) -> None:
        with self._changed:
            self._started[index] = self._done[index] = True
            for follower in self._followers.pop(index, ()):
                self._count_down(follower)
            while self._done_before < len(self._steps) and self._done[self._done_before]:
                self._done_before += 1
                if self._releases and self._releases[-1][0] == self._done_before:
                    self._memory.discard(self._releases.pop()[1])
                for gated in self._gated.pop(self._done_before, ()):
                    self._count_down(gated)
            if self._done_before == len(self._steps):
                self._changed.notify_all()

    def _next_task(self) -> int | None:
        with self._changed:
            while not (self._stopping or self._done_before == len(self._steps)):
                if self._ready_tasks:
                    return heapq.heappop(self._ready_tasks)
                self._changed.wait()
        return None

    def _run_tasks(self, thread: int) -> None:
        try:
            while (index := self._next_task()) is not None:
                if not run_task(self._context.words, self._steps[index].subject, thread):
                    self._loop.call_soon_threadsafe(self.stop)
                    return
                self._finish(index)
        except Exception as error:
            self._loop.call_soon_threadsafe(self.stop, True, repr(error))
        finally:
            self._loop.call_soon_threadsafe(self._thread_ended)

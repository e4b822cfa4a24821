"""The interface of a scheduler, and all that its backends have in common."""

import dataclasses
import numbers
import os
import threading
import weakref
from collections.abc import Collection
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike

from schedulers.compiled.entry import Kernel
from schedulers.compiled.native import load
from schedulers.machine.blas import single_blas_thread
from schedulers.machine.memory import HUGE_PAGE, PAGE, mapped_zeros, round_up, zeros
from schedulers.machine.topology import usable_cores
from schedulers.placement import Placement, find_pages
from schedulers.tasks.graph import Graph
from schedulers.tasks.interrupt import interrupt_handler, set_on_interrupt
from schedulers.tasks.job import Job, Ledger, run_task
from schedulers.tasks.trace import GraphTrace, Trace, now


def check_threads(threads: Any) -> int:
    """Return a number of workers, by default one for each usable core."""
    if threads is None:
        return usable_cores()
    if isinstance(threads, bool) or not isinstance(threads, numbers.Integral) or int(threads) < 1:
        raise ValueError(f"threads must be a whole number of at least 1, not {threads!r}")
    return int(threads)


class Scheduler:
    """Runs task graphs on `threads` workers.

    A backend sets `name` and implements `execute`; one with lasting workers also `launch` and
    `shut_down`. Its options are the keywords of its constructor. Graphs that several threads
    hand to one scheduler run one after another.
    """

    name: ClassVar[str]
    shared_memory: ClassVar[bool] = True  # running tasks see each other's writes
    in_process: ClassVar[bool] = True  # tasks run in the caller's process
    compiled_functions: ClassVar[tuple[Any, ...]] = ()  # loaded before the first graph's clock

    def __init__(
        self, threads: int | None = None, *, pinning: str = "none", placement: str = "first-touch"
    ) -> None:
        self.threads = check_threads(threads)
        self.placement = Placement(self.threads, pinning, placement)
        self.compile_seconds = 0.0  # spent within `run` on compiling or loading kernels
        self.trace: Trace | None = None  # to add every graph to
        self._turn = threading.RLock()
        self._process = os.getpid()
        self._release: Any = None  # of the limit on BLAS, while started
        self._scratch = np.empty((self.threads, 0), np.uint8)

    # What a backend provides.

    @classmethod
    def unavailable(cls) -> str | None:
        """Return why this backend cannot run on this machine, or None if it can."""
        return None

    def launch(self) -> None:
        """Start the workers."""

    def shut_down(self) -> None:
        """Stop the workers, also after a `launch` that failed."""

    def prepare(self, kernel: Kernel) -> None:
        """Have workers in other processes load a kernel. Called before each graph, untimed."""

    def execute(self, job: Job) -> None:
        """Call `job.run(task, worker)` once for each task, after those that it depends on."""
        raise NotImplementedError

    def reserve(self, size: int) -> np.ndarray:
        """Return zero bytes that the workers can reach, on pages of their own if to be placed."""
        return zeros(size) if self.placement.policy == "first-touch" else mapped_zeros(size)

    def describe(self) -> dict[str, Any]:
        """Return the options in force and what was observed, flat and fit for JSON."""
        return self.placement.describe()

    # What a caller uses.

    def start(self) -> None:
        """Start the workers, unless they are running."""
        if self._process != os.getpid():
            raise RuntimeError("a scheduler does not survive fork; create one in the new process")
        with self._turn:
            if self._release is None:
                single_blas_thread.hold()
                self._release = weakref.finalize(self, single_blas_thread.release)
                try:
                    self.launch()
                except BaseException:
                    self.close()
                    raise

    def close(self) -> None:
        """Stop the workers. Arrays from `allocate` stay valid."""
        if self._process != os.getpid():
            return
        with self._turn:
            if self._release is not None:
                release, self._release = self._release, None
                self._scratch = np.empty((self.threads, 0), np.uint8)
                try:
                    self.shut_down()
                finally:
                    release()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def allocate(self, length: int, dtype: DTypeLike) -> np.ndarray:
        """Return a flat array of zeros for tasks, aligned to 64. Untouched pages cost nothing."""
        if length < 0:
            raise ValueError(f"cannot allocate an array of length {length}")
        untouched = self.reserve(int(length) * np.dtype(dtype).itemsize)
        self.placement.place(untouched)
        return untouched.view(dtype)

    def share(self, array: np.ndarray) -> np.ndarray:
        """Return the flat array, or a copy of it, where tasks can read it. It must not change."""
        if self.placement.policy == "replicate":
            return self.placement.keep_copies(np.ascontiguousarray(array))
        if self.placement.policy == "interleave":
            copy = self.allocate(len(array), array.dtype)
            copy[:] = array
            return copy
        return array

    def run(
        self,
        graph: Graph,
        body: Any,
        arrays: Any,
        written: Collection[str],
        scratch_bytes: int = 0,
    ) -> None:
        """Run every task of `graph` through `body` (see `schedulers.compiled.entry`).

        `arrays` is a named tuple of flat arrays. Those named in `written` come from `allocate`,
        and hold the results on return. The others are only read, and may be any arrays: one that
        did not come from `allocate` or `share` is shared for this graph alone.
        """
        arrays = _contiguous(arrays, written)
        self.start()
        with self._turn:
            self.start()  # another thread may have closed us meanwhile
            kernel, trace = Kernel.of(body, arrays), self.trace
            began = self._compile(kernel) if len(graph) else now()
            length = Ledger.length(self.threads, 0 if trace is None else len(graph))
            ledger = Ledger(self.reserve(8 * length).view(np.int64), self.threads)
            if len(graph):
                copies = self.placement.replicate(arrays, written, self.reserve)
                scratch = self._scratch_of(scratch_bytes)
                self._complete(Job(graph, kernel, copies, written, ledger, scratch))
            if trace is not None:
                worker, start, end = ledger.times.T.copy()
                kept = dataclasses.replace(graph, access=None)  # which would keep the arrays alive
                trace.graphs.append(GraphTrace(kept, worker, start, end, began, now()))

    def _compile(self, kernel: Kernel) -> int:
        """Compile or load all that the next graph needs, and return the time when that was done."""
        before = now()
        kernel.address()
        interrupt_handler()
        load(run_task, *self.compiled_functions)
        self.prepare(kernel)
        after = now()
        self.compile_seconds += (after - before) / 1e9
        if self.trace is not None:
            self.trace.compile_seconds += (after - before) / 1e9
        return after

    def _scratch_of(self, size: int) -> np.ndarray:
        """Return a row of bytes for each worker, on pages that it will be the first to touch."""
        if self._scratch.shape[1] < size:
            stride = round_up(size, HUGE_PAGE if size * self.threads >= HUGE_PAGE else PAGE)
            self._scratch = zeros(self.threads * stride).reshape(self.threads, stride)
        return self._scratch[:, :size]

    def _complete(self, job: Job) -> None:
        began = now()
        try:
            with set_on_interrupt(job.ledger.words):
                self.execute(job)
            job.check()
        except BaseException as error:
            job.ledger.cancel()
            self._scratch = np.empty((self.threads, 0), np.uint8)  # a task may still be using it
            if isinstance(error, Exception) and job.ledger.failure:
                job.check()  # the cause, rather than what a backend made of it
            raise
        rows = job.ledger.rows
        if (count := sum(rows[:, 0].tolist())) != len(job.graph):
            raise RuntimeError(
                f"{type(self).__name__} ran {count} tasks "
                f"of the {len(job.graph)} in graph {job.graph.name!r}"
            )
        self.placement.seen_cpus |= rows[:, 1:]
        if self.in_process and now() - began > self.placement.sample_after:
            self.placement.seen_pages += find_pages(job.copies)


def _contiguous(arrays: Any, written: Collection[str]) -> Any:
    """Return the named tuple with every array fit for compiled code, copied if it must be."""
    for name in written:
        flags = getattr(arrays, name).flags if name in arrays._fields else None
        if flags is None or not (flags.c_contiguous and flags.writeable):
            raise ValueError(f"tasks cannot write to {name!r}: it is not an array from `allocate`")
    for name, array in zip(arrays._fields, arrays, strict=True):
        if array.ndim != 1:
            raise ValueError(f"the array {name!r} has shape {array.shape}, and must be flat")
        if not array.flags.c_contiguous:
            arrays = arrays._replace(**{name: np.ascontiguousarray(array)})
    return arrays

"""One graph, its kernel and its arrays: what a backend is asked to execute.

Every backend runs a task through `run_task`, so failure, cancellation, tracing and the record of
CPUs are the same for all. It takes a *context*, the addresses of all it needs in one process, and
writes to a *ledger*, which the workers of all processes share:

    one cache line            cancelled, the failed task + 1, its status, whether tasks are timed
    TEXT_BYTES                the text of the failed task's exception
    for each worker           tasks run, CPUs seen, nanoseconds inside tasks
    for each task, if traced  worker, start, end, CPU
"""

import ctypes
import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np

from schedulers.compiled.atomics import atomic_load, atomic_store, clock, compare_and_swap
from schedulers.compiled.entry import RAISED, TEXT_AT, TEXT_BYTES, Kernel, c_function, table
from schedulers.compiled.jit import compiled, internal
from schedulers.compiled.native import CPU_LIMIT, CPU_WORDS, LINE, call_entry, current_cpu, words_at
from schedulers.tasks.graph import Graph

_ENTRY, _TABLE, _TABLE_OF_CPU, _TASKS, _WIDTH, _SCRATCH, _STRIDE, _LEDGER, _TIMES = range(9)
_COUNT, _WORKERS, _CONTEXT_WORDS = range(9, 12)
_OUT_OF_RANGE = -2  # in the ledger's status, with no failed task
_CANCELLED, _FAILED, _STATUS, _TIMED = range(4)
_HEAD = LINE + TEXT_BYTES // 8
_BUSY = 1 + CPU_WORDS
_ROW = _BUSY + LINE


class TaskError(RuntimeError):
    """A task failed, or the worker that ran it was lost.

    `task` is the number of the task that failed, and `cause` the type and text of its exception.
    """

    task: int | None = None
    cause: str = ""


def address_of(array: np.ndarray) -> int:
    """Return `array.ctypes.data` at a tenth of its cost, as NumPy's own `PyArray_DATA` finds it."""
    return ctypes.c_ssize_t.from_address(id(array) + object.__basicsize__).value


class Copies(NamedTuple):
    """The named tuple of arrays, once or for each node, and then the index of each CPU's own."""

    tuples: Sequence[Any]
    of_cpu: np.ndarray | None


@internal
def is_cancelled(context: np.ndarray) -> bool:
    """Return whether a task has failed or the caller has given up."""
    return atomic_load(words_at(context[_LEDGER]), _CANCELLED) != 0


@compiled
def run_task(context: np.ndarray, task: int, worker: int) -> bool:
    """Run one task unless the job is cancelled, and return whether the job goes on."""
    if is_cancelled(context):
        return False
    ledger, row = words_at(context[_LEDGER]), _HEAD + worker * _ROW
    cpu, arrays = current_cpu(), context[_TABLE]
    if 0 <= cpu < CPU_LIMIT:
        ledger[row + 1 + (cpu >> 6)] |= 1 << (cpu & 63)
        if context[_TABLE_OF_CPU]:
            arrays = words_at(context[_TABLE_OF_CPU])[cpu]
    arguments = context[_TASKS] + 8 * task * context[_WIDTH]
    scratch = context[_SCRATCH] + worker * context[_STRIDE]
    timed = context[_TIMES] | ledger[_TIMED]
    start = clock() if timed else 0
    status = call_entry(context[_ENTRY], arrays, arguments, scratch, context[_LEDGER])
    if timed:
        end = clock()
        ledger[row + _BUSY] += end - start
        if context[_TIMES]:
            times = words_at(context[_TIMES] + 32 * task)
            times[0], times[1], times[2], times[3] = worker, start, end, cpu
    if is_cancelled(context):  # then the task may have given up, whatever it returned
        return False
    if status:
        if compare_and_swap(ledger, _FAILED, 0, task + 1):
            if TEXT_AT < status < TEXT_AT // 2:
                for index in range(_HEAD - LINE):
                    ledger[LINE + index] = words_at(status - TEXT_AT)[index]
                status = RAISED
            ledger[_STATUS] = status
        atomic_store(ledger, _CANCELLED, 1)
        return False
    ledger[row] += 1
    return True


def _run_from_c(address: int, task: int, worker: int) -> int:
    context = numba.carray(words_at(address), _CONTEXT_WORDS)
    if 0 <= task < context[_COUNT] and 0 <= worker < context[_WORKERS]:
        return run_task(context, task, worker)
    ledger = words_at(context[_LEDGER])
    compare_and_swap(ledger, _STATUS, 0, _OUT_OF_RANGE)
    atomic_store(ledger, _CANCELLED, 1)
    return 0


@functools.cache
def task_function() -> Any:
    """Return `run_task` as a C function that checks its arguments, compiling or loading it."""
    return c_function(_run_from_c, numba.int64(*[numba.int64] * 3), __name__)


class NativeJob(NamedTuple):
    """The addresses by which native code runs a job's tasks. They are valid during `execute`.

    `function` is `int64_t run(void *context, int64_t task, int64_t worker)`. It does what
    `Job.run` does, on any thread and without Python, and returns 1. Once a task has failed or the
    job is cancelled it returns 0 at once, and the caller gets the error when `execute` returns.
    """

    function: int
    context: int
    cancelled: int  # of an int64_t that turns nonzero when no more tasks need be submitted


@dataclass(frozen=True)
class Ledger:
    """What the workers write down as they go."""

    words: np.ndarray
    workers: int

    @staticmethod
    def length(workers: int, traced_tasks: int) -> int:
        """Return the number of words, which start as zeros."""
        return _HEAD + workers * _ROW + 4 * traced_tasks

    @property
    def rows(self) -> np.ndarray:
        """For each worker, the number of tasks that it completed, then the bit set of its CPUs."""
        return self.words[_HEAD : self.length(self.workers, 0)].reshape(-1, _ROW)[:, :_BUSY]

    @property
    def busy(self) -> np.ndarray:
        """For each worker, the nanoseconds that it spent inside tasks, if those are timed."""
        return self.words[_HEAD + _BUSY : self.length(self.workers, 0) : _ROW]

    @property
    def timed(self) -> bool:
        """Whether tasks add their times to `busy`."""
        return bool(self.words[_TIMED] or len(self.times))

    def time_tasks(self) -> None:
        """Have tasks add their times to `busy`, even if they are not traced."""
        self.words[_TIMED] = 1

    @property
    def times(self) -> np.ndarray:
        """For each task its worker, start and end; empty if not traced."""
        return self.words[self.length(self.workers, 0) :].reshape(-1, 4)[:, :3]

    @property
    def cpus(self) -> np.ndarray:
        """For each task the CPU on which it started, or -1 if unknown; empty if not traced."""
        return self.words[self.length(self.workers, 0) + 3 :: 4]

    @property
    def failure(self) -> tuple[int, int, str] | None:
        """The first task that failed, its status, and the text of its exception if it raised."""
        if not (failed := int(self.words[_FAILED])):
            return None
        text = self.words[LINE:_HEAD].tobytes().partition(b"\0")[0].decode(errors="ignore")
        return failed - 1, int(self.words[_STATUS]), text

    def cancel(self) -> None:
        """Let no further task start, and ask the running ones to give up."""
        self.words[_CANCELLED] = 1


class TaskContext:
    """The `words` that `run_task` takes, valid in this process for as long as this object lives.

    `scratch` is bytes [worker, size], with rows aligned to 64; if it has one row, all use that.
    """

    def __init__(
        self, kernel: Kernel, tasks: np.ndarray, copies: Copies, ledger: Ledger, scratch: np.ndarray
    ) -> None:
        width = tasks.shape[1]
        tables = [table(arrays, width, scratch.shape[1]) for arrays in copies.tuples]
        addresses = [address_of(words) for words in tables]
        of_cpu = None if copies.of_cpu is None else np.array(addresses, np.int64)[copies.of_cpu]
        self._alive = (tasks, copies, ledger, scratch, tables, of_cpu)
        self.words = words = np.zeros(_CONTEXT_WORDS, np.int64)
        words[_COUNT], words[_WORKERS] = len(tasks), ledger.workers
        words[_ENTRY], words[_TABLE] = kernel.address(), addresses[0]
        words[_TASKS], words[_WIDTH] = address_of(tasks), width
        words[_SCRATCH], words[_LEDGER] = address_of(scratch), address_of(ledger.words)
        if len(scratch) > 1:
            words[_STRIDE] = scratch.strides[0]
        if of_cpu is not None:
            words[_TABLE_OF_CPU] = of_cpu.ctypes.data
        if len(ledger.words) > Ledger.length(ledger.workers, 0):
            words[_TIMES] = ledger.times.ctypes.data


def task_error(graph: Graph, task: int, status: int, cause: str = "") -> TaskError:
    """Return the error for a task that ended with this status."""
    what = "raised an exception" if status == RAISED else f"failed with status {status}"
    text = f"task {task} ({graph.kind(task)}) of graph {graph.name!r} {what}"
    error = TaskError(f"{text}: {cause}" if cause else text)
    error.task, error.cause = task, cause
    return error


@dataclass(eq=False)
class Job:
    """A backend written in Python needs only `graph` and `run`; a native one, `native`."""

    graph: Graph
    kernel: Kernel
    copies: Copies
    written: Collection[str]
    ledger: Ledger
    scratch: np.ndarray

    def __post_init__(self) -> None:
        tasks = self.graph.arguments
        self._context = TaskContext(self.kernel, tasks, self.copies, self.ledger, self.scratch)
        self.context = self._context.words

    def run(self, task: int, worker: int) -> None:
        """Run one task on the calling thread, without the GIL.

        `worker`, below the scheduler's `threads`, selects the scratch space: no two threads may
        use one number at once. Raises TaskError if this or any other task has failed.
        """
        if not (0 <= task < len(self.graph) and 0 <= worker < self.ledger.workers):
            raise IndexError(f"graph {self.graph.name!r} has no task {task} or no worker {worker}")
        if not run_task(self.context, int(task), int(worker)):
            self.check()

    @property
    def native(self) -> NativeJob:
        """The C function and context that do what `run` does."""
        flag = self.ledger.words[_CANCELLED:].ctypes.data
        return NativeJob(task_function().address, self.context.ctypes.data, flag)

    def cancel(self) -> None:
        """Let no further task start, and ask the running ones to give up."""
        self.ledger.cancel()

    def check(self) -> None:
        """Raise TaskError if a task has failed or the job was cancelled."""
        if failure := self.ledger.failure:
            raise task_error(self.graph, *failure)
        if self.ledger.words[_STATUS] == _OUT_OF_RANGE:
            raise TaskError(
                f"graph {self.graph.name!r} was given a task's or a worker's number out of range: "
                f"it has {len(self.graph)} tasks and {self.ledger.workers} workers"
            )
        if self.ledger.words[_CANCELLED]:
            raise TaskError(f"graph {self.graph.name!r} was cancelled")

"""Arrays that have a copy on every node, although tasks write them.

A task works on the copies of the node that it starts on. Before it counts as ended, what it
declared as written is copied to the other nodes, so every later task may read its own. This is
done by a kernel that stands in front of the graph's, and so works under any scheduler. Its one
array is a *plan* for the node:

    | the kernel's entry, its table, the tasks' arguments, this copy's index, the number of copies,
      the addresses of the four lists of `_Writes` | for each array, each copy's address |
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from schedulers.compiled.atomics import call_c
from schedulers.compiled.entry import Kernel, table
from schedulers.compiled.jit import internal
from schedulers.compiled.native import call_entry, words_at
from schedulers.tasks.graph import Graph
from schedulers.tasks.job import Copies, Job, TaskContext

_ENTRY, _TABLE, _ARGUMENTS, _OWN, _COPIES, _START, _ARRAY, _BEGIN, _END, _ADDRESSES = range(10)
_BLOCK = 4096


@intrinsic
def _differ(typing: Any, one: Any, other: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2]]
        return call_c(builder, "memcmp", *pointers, arguments[2])

    return numba.int32(*[numba.int64] * 3), emit


@intrinsic
def _copy(typing: Any, target: Any, source: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2]]
        cgutils.raw_memcpy(builder, *pointers, arguments[2], 1)
        return context.get_dummy_value()

    return numba.void(*[numba.int64] * 3), emit


class Plan(NamedTuple):
    words: np.ndarray


class _Writes(NamedTuple):
    """The written regions of the mirrored arrays, by task and in bytes."""

    start: np.ndarray
    array: np.ndarray
    begin: np.ndarray
    end: np.ndarray


@internal
def write_through(plan: Plan, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray) -> int:
    """Run a task, and bring the other copies up to date."""
    words, row = plan.words, np.int64(task.ctypes.data)
    room, flag = np.int64(scratch.ctypes.data), np.int64(cancelled.ctypes.data)
    status = call_entry(words[_ENTRY], words[_TABLE], row, room, flag)
    if status:
        return status
    number, start = (row - words[_ARGUMENTS]) // (8 * len(task)), words_at(words[_START])
    for region in range(start[number], start[number + 1]):
        copies = _ADDRESSES + words_at(words[_ARRAY])[region] * words[_COPIES]
        end = words_at(words[_END])[region]
        for at in range(words_at(words[_BEGIN])[region], end, _BLOCK):
            source, size = words[copies + words[_OWN]] + at, min(_BLOCK, end - at)
            for copy in range(words[_COPIES]):
                # A region is often far longer than what is written, and the rest needs no pages.
                if copy != words[_OWN] and _differ(words[copies + copy] + at, source, size):
                    _copy(words[copies + copy] + at, source, size)
    return 0


KERNEL = Kernel.of(write_through, Plan(np.empty(0, np.int64)))


@dataclass(eq=False)
class MirroredJob(Job):
    """A job whose graph has regions, and writes arrays that differ between its `copies`."""

    def __post_init__(self) -> None:
        plans, self._alive = _plans(self.graph, self.kernel, self.copies, self.scratch.shape[1])
        self._context = TaskContext(KERNEL, self.graph.arguments, plans, self.ledger, self.scratch)
        self.context = self._context.words


def _plans(graph: Graph, kernel: Kernel, copies: Copies, scratch_bytes: int) -> tuple[Copies, Any]:
    """Return the arrays of `KERNEL`, and what must stay alive with them."""
    regions = graph.regions
    assert regions is not None
    arrays = [[getattr(each, name) for each in copies.tuples] for name in regions.names]
    chosen = np.array([each[0] is not each[-1] for each in arrays], np.bool_)
    kept = np.flatnonzero(chosen[regions.array] & (regions.written != 0))
    which = regions.array[kept]
    sizes = np.array([each[0].itemsize for each in arrays], np.int64)[which]
    lengths = np.array([len(each[0]) for each in arrays], np.int64)[which]
    begin, end = (np.minimum(at[kept], lengths) * sizes for at in (regions.begin, regions.end))
    writes = _Writes(np.searchsorted(kept, regions.start), which, begin, end)
    tables = [table(each, graph.arguments.shape[1], scratch_bytes) for each in copies.tuples]
    addresses = [array.ctypes.data for array in (*writes, *(a for each in arrays for a in each))]
    plans = [
        [kernel.address(), own.ctypes.data, graph.arguments.ctypes.data, index, len(tables)]
        for index, own in enumerate(tables)
    ]
    tuples = [Plan(np.array(plan + addresses, np.int64)) for plan in plans]
    return Copies(tuples, copies.of_cpu), (writes, tables)

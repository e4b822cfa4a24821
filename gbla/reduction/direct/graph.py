"""The graph of the direct path: independent tasks, each of which reduces a range of rows.

How much a task will write is not known beforehand. Each gets a generous part of the output, of
which untouched pages cost nothing. Rows that found no room go into another graph, with more.
What has been written goes to a temporary file if the memory runs short.
"""

import functools
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from gbla.kernels.direct.tasks import COMBINATIONS, KINDS, ROWS, STRIPS, direct_task
from gbla.kernels.direct.workspace import (
    DONE,
    END,
    FILLED,
    PRODUCTS,
    REDUCED,
    REPORT,
    WORK,
    WRITTEN,
    DirectArrays,
    DirectSizes,
    direct_scratch,
)
from gbla.kernels.simd.scatter import lanes_for
from gbla.matrix.matrix import Matrix, value_type
from gbla.matrix.store import RowStore
from gbla.reduction.context import Context
from gbla.reduction.estimate import LEAST_OUTPUT, OUTPUT_COPIES
from gbla.reduction.shapes import region, whole, words
from gbla.reduction.source import SharedRows
from schedulers.tasks.graph import Access, GraphBuilder

UNLIMITED = 2**62
_FIRST_ROOM = LEAST_OUTPUT  # entries for each task, unless the input suggests more
_GROWTH = 8


class Reduced(NamedTuple):
    rows: Matrix  # what the tasks wrote, in memory or in a temporary file
    pieces: int  # its parts, of which each is an echelon form unless D has filled in
    filled: bool
    done: int  # rows; fewer than were given if a task passed its limit of work
    work: int
    vectors: int  # the rows, or combinations of them, that were reduced


@functools.cache
def lanes_of(prime: int, kind: int) -> int:
    """Return how many rows a task of this kind reduces at once."""
    return 1 if kind == ROWS else lanes_for(np.dtype(value_type(prime)).itemsize)


class Reducer:
    """Reduces rows of a matrix by some of its other rows, the known pivots.

    If `backwards`, the rows to reduce are the pivot rows themselves, from the last to the first.
    Each task then takes those before its own range as the known pivots.
    """

    def __init__(
        self,
        context: Context,
        source: SharedRows,
        pivot_rows: np.ndarray,
        pivot_columns: np.ndarray,
        free: int,
        backwards: bool = False,
    ) -> None:
        self._context, self._source, self._backwards = context, source, backwards
        width, self._nonzeros = source.source.layout.width, int(source.source.lengths.sum())
        self._pivot_of_column = np.full(width, -1, np.int32)
        self._pivot_of_column[pivot_columns] = pivot_rows
        self.sizes = DirectSizes(context.prime, width, free, UNLIMITED)

    def reduce(self, name: str, kind: int, rows: np.ndarray, tasks: int, **sizes: int) -> Reduced:
        """Reduce the rows in this order, in at most so many tasks. `sizes` are of DirectSizes."""
        chosen, lanes = self.sizes._replace(**sizes), lanes_of(self.sizes.prime, kind)
        strips = -(-len(rows) // lanes)
        tasks = min(tasks, strips)
        bounds = [min(len(rows), strips * task // tasks * lanes) for task in range(tasks + 1)]
        expected = self._nonzeros * (2 if self._backwards else 1 / 8)
        ranges, room = list(pairwise(bounds)), max(_FIRST_ROOM, int(expected / tasks))
        store = RowStore(chosen.prime, chosen.width, self._context.has_room)
        pieces = done = work = vectors = 0
        while ranges:
            arrays, offsets = self._run(name, kind, rows, ranges, room, chosen)
            reports, left = arrays.reports.reshape(-1, REPORT).tolist(), ranges[len(offsets) - 1 :]
            for (first, last), offset, report in zip(ranges, offsets, reports, strict=False):
                spans = arrays.spans[2 * first : 2 * (first + report[WRITTEN])]
                entries = slice(offset, report[END])
                store.add(spans[1::2] - spans[::2], arrays.columns[entries], arrays.values[entries])
                pieces, done, work = pieces + 1, done + report[DONE], work + report[WORK]
                vectors += report[REDUCED]
                self._context.counters["multiply_adds"] += report[PRODUCTS]
                chosen = chosen._replace(filled=chosen.filled | report[FILLED])
                if first + report[DONE] < last:
                    left.append((first + report[DONE], last))
            if kind == COMBINATIONS and offsets[1] < room and not any(r[DONE] for r in reports):
                kind = STRIPS  # the memory does not hold what one block of rows gives
            del arrays
            # Other random weights, since those so far have decided which rows are left.
            chosen = chosen._replace(seed=chosen.seed + 1)
            ranges, room = left if work <= chosen.most_work else [], room * _GROWTH
        return Reduced(store.matrix(), pieces, bool(chosen.filled), done, work, vectors)

    def _offsets(
        self, kind: int, ranges: list[tuple[int, int]], room: int, sizes: DirectSizes, scratch: int
    ) -> list[int]:
        """Return where each task's part of the output starts, and where the last ends.

        If memory is short, only the first few ranges get a task.
        """
        context, lanes = self._context, lanes_of(sizes.prime, kind)
        least, entry = lanes * sizes.free, 4 + context.value.itemsize
        wanted = [least + min(room, (last - first) * sizes.free) for first, last in ranges]
        fixed = scratch * context.scheduler.threads
        size = fixed + OUTPUT_COPIES * entry * sum(wanted)
        if size > (budget := context.budget(size)):
            if budget < fixed + entry * 2 * least:
                raise context.refusal(size, "reducing these rows as they stand")
            total = max(2 * least, int((budget - fixed) / entry / OUTPUT_COPIES))
            count = min(len(wanted), max(1, total // min(max(wanted), least + _FIRST_ROOM)))
            wanted = [min(entries, total // count) for entries in wanted[:count]]
        return [0, *accumulate(map(int, wanted))]

    def _run(
        self,
        name: str,
        kind: int,
        rows: np.ndarray,
        ranges: list[tuple[int, int]],
        room: int,
        sizes: DirectSizes,
    ) -> tuple[DirectArrays, list[int]]:
        context, source = self._context, self._source
        scratch = direct_scratch(sizes.width, source.source.layout.longest, kind != ROWS)
        offsets = self._offsets(kind, ranges, room, sizes, scratch)
        ranges, allocate = ranges[: len(offsets) - 1], context.allocate
        arrays = DirectArrays(
            *source.arrays,
            words(sizes),
            self._pivot_of_column,
            rows,
            allocate(REPORT * len(ranges), np.int64),
            allocate(2 * len(rows), np.int64),
            allocate(offsets[-1], np.uint32),
            allocate(offsets[-1], value_type(sizes.prime)),
        )

        def access(task: Sequence[int]) -> Access:
            _, number, first, last, start, stop, _ = task
            reads = [*whole(arrays, "sizes", "pivot_of_column"), region("rows", first, last)]
            writes = [
                region("reports", number, number + 1, REPORT),
                region("spans", first, last, 2),
                *(region(array, start, stop) for array in ("columns", "values")),
            ]
            return Access(reads + source.regions(0, len(source.source.leads)), writes)

        builder = GraphBuilder(name, KINDS)
        # The last rows begin furthest left and meet the most pivots, so they start first.
        for number, (first, last) in reversed(list(enumerate(ranges))):
            known = int(source.source.leads[rows[first]]) + 1 if self._backwards else 0
            output = offsets[number : number + 2]
            builder.add(kind, number, first, last, *output, known, cost=last - first)
        work = sum(last - first for first, last in ranges)
        context.run(builder.build(access), direct_task, arrays, arrays._fields[-4:], scratch, work)
        return arrays, offsets

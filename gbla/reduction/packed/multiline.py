"""The graphs that splice into multilines and reduce by the known pivots in that layout."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gbla.kernels.packed.multiline import (
    BLOCK,
    KINDS,
    STORE,
    TRSM,
    UPDATE,
    MultilineArrays,
    MultilineSizes,
    multiline_scratch,
    multiline_task,
)
from gbla.kernels.primitives import STRIP
from gbla.kernels.splicing.merge import MergeArrays, MergeSizes, merge_scratch, merge_task
from gbla.reduction.context import Context
from gbla.reduction.packed.solve import Solved
from gbla.reduction.shapes import (
    every,
    padded,
    range_graph,
    region,
    split,
    starts,
    whole,
    words,
)
from gbla.reduction.source import SharedRows
from gbla.reduction.splicing.nodes import numbering
from gbla.reduction.splicing.splice import Splice
from schedulers.machine.memory import round_up
from schedulers.tasks.graph import Access, Graph, GraphBuilder, Region

_LEAST_ENTRIES = 2**14  # of the input, in a task that merges
_LEAST_STORED = 2  # multilines of C, in a STORE task


def _multilines(merged: MergeArrays, lines: int, first: int, last: int) -> list[Region]:
    """Return the regions that hold the multilines first..last."""
    span = merged.start[first], merged.start[last]
    ends = region("ends", first, last, 2)
    return [ends, region("positions", *span), region("elements", *span, lines)]


def _merge(
    context: Context, source: SharedRows, parts: Splice, free: np.ndarray, order: str
) -> tuple[MergeArrays, int]:
    """Return the rows as multilines, and the number of pivot rows with their padding.

    The pivot rows come first, in the order of their use, and then the lower rows.
    """
    lines, backwards = context.settings.chosen_lines, order == "standard"
    step = -1 if backwards else 1
    unknowns = round_up(len(parts.pivot_rows), STRIP)
    rows = np.concatenate(
        [padded(parts.pivot_rows[::step], STRIP), padded(parts.lower_rows, STRIP)]
    )
    columns = len(parts.pivot_columns) + len(free)
    keys = numbering(columns, (parts.pivot_columns[::step], 0), (free, unknowns))
    source = source.select(rows)
    room = source.source.lengths.reshape(-1, lines).sum(axis=1)
    sizes = MergeSizes(context.prime, lines, unknowns, backwards, room.max())
    merged = MergeArrays(
        words(sizes),
        *source.arrays,
        keys,
        starts(room),
        context.allocate(2 * len(room), np.int64),
        context.workspace(room.sum(), np.uint32),
        context.workspace(room.sum() * lines),
    )

    def access(first: int, last: int) -> Access:
        reads = whole(merged, "sizes", "key_of_column", "start")
        reads += source.regions(first * lines, last * lines)
        return Access(reads, _multilines(merged, lines, first, last))

    bounds = split(room + 1, context.parts(room.sum(), _LEAST_ENTRIES))
    graph = range_graph(context.name("merge"), ["merge"], bounds, room, access)
    scratch = source.reader_bytes + merge_scratch(sizes, context.element.itemsize)
    context.run(graph, merge_task, merged, ("ends", "positions", "elements"), scratch)
    return merged, unknowns


def _block_width(context: Context, columns: int) -> int:
    """Return the block size, halved by default until each worker has a block of columns."""
    width = max(STRIP, int(context.settings.block_size))
    least = 1 if context.settings.task_size else context.workers
    while width > STRIP and columns <= width * least // 2:
        width //= 2
    return width


class _Nonzeros(NamedTuple):
    """The positions that the multilines of A, B and C list."""

    a: int
    b: int
    c: int

    @classmethod
    def of(cls, merged: MergeArrays, pivots: int) -> "_Nonzeros":
        left_ends, right_ends = merged.ends[::2], merged.ends[1::2]
        left, right = left_ends - merged.start[:-1], right_ends - left_ends
        return cls(int(left[:pivots].sum()), int(right[:pivots].sum()), int(left[pivots:].sum()))


class _Reduction:
    """The arrays and the graph that reduce `lower` multilines in `blocks` blocks of columns."""

    def __init__(
        self, context: Context, merged: MergeArrays, sizes: MultilineSizes, lower: int, blocks: int
    ) -> None:
        self.context, self.merged, self.sizes = context, merged, sizes
        self.lower, self.blocks = lower, blocks
        self.pivots = sizes.unknowns // sizes.lines  # multilines
        self.nonzeros = _Nonzeros.of(merged, self.pivots)
        # The room in each array for one block of X or B, and for one multiline of C'.
        self.block_room = {
            "block_ends": 2 * (self.pivots + 1),
            "block_positions": self.pivots * sizes.width // 2,
            "block_elements": sizes.unknowns * sizes.width,
        }
        stored = sizes.unknowns if sizes.new_order else 0
        self.stored_room = {
            "stored_ends": 2,
            "stored_positions": stored,
            "stored_elements": stored * sizes.lines,
        }
        self.written = (*self.block_room, *self.stored_room, "strips")
        workspace = context.workspace
        self.arrays = MultilineArrays(
            sizes=words(sizes),
            start=merged.start,
            ends=merged.ends,
            positions=merged.positions,
            elements=merged.elements,
            block_ends=workspace(blocks * self.block_room["block_ends"], np.int64),
            block_positions=workspace(blocks * self.block_room["block_positions"], np.uint32),
            block_elements=workspace(blocks * self.block_room["block_elements"]),
            stored_ends=workspace(lower * self.stored_room["stored_ends"], np.int64),
            stored_positions=workspace(lower * self.stored_room["stored_positions"], np.uint32),
            stored_elements=workspace(lower * self.stored_room["stored_elements"]),
            strips=workspace(blocks * sizes.width * sizes.stride),
        )

    def _result(self, block: int, first: int, last: int) -> list[Region]:
        """Return the regions of the result's rows first..last, in one block of columns."""
        count, stride = self.sizes.width // STRIP, self.sizes.stride
        bases = (strip * stride for strip in range(block * count, (block + 1) * count))
        return [region("strips", base + first, base + last, STRIP) for base in bases]

    def _access(self, task: Sequence[int]) -> Access:
        kind, block, first, last = task
        lines, pivots = self.sizes.lines, self.pivots
        reads = whole(self.arrays, "sizes", "start")
        own_block = [region(name, block, block + 1, room) for name, room in self.block_room.items()]
        own_stored = [region(name, first, last, room) for name, room in self.stored_room.items()]
        own_rows = _multilines(self.merged, lines, pivots + first, pivots + last)
        if kind == UPDATE:
            reads += own_block + own_rows + (own_stored if self.sizes.new_order else [])
            return Access(reads, self._result(block, first * lines, round_up(last * lines, 2)))
        reads += _multilines(self.merged, lines, 0, pivots)
        if kind == STORE:
            return Access(reads + own_rows, own_stored)
        rows_of_x = self.sizes.stride if self.sizes.first_kept == 0 else 0
        return Access(reads, own_block + self._result(block, 0, rows_of_x))

    def graph(self) -> Graph:
        """Return a task for each block of X or B, and after it those for its blocks of D."""
        context, sizes, nonzeros, lower = self.context, self.sizes, self.nonzeros, self.lower
        builder = GraphBuilder(context.name("reduce"), KINDS)
        kind, cost = (BLOCK, sizes.unknowns) if sizes.new_order else (TRSM, nonzeros.a)
        made = {
            block: builder.add(kind, block, 0, 0, cost=cost * sizes.width)
            for block in reversed(range(self.blocks))  # the last columns have the most work
        }
        height = (context.settings.task_size or 1) * context.settings.block_size // sizes.lines
        per_store = max(_LEAST_STORED, -(-lower // context.parts(lower, _LEAST_STORED)))
        for first, last in pairwise(every(lower, height)):
            stores = []
            if sizes.new_order:
                for begin, end in pairwise(every(last - first, per_store)):
                    cost = (end - begin) * nonzeros.a
                    stores.append(builder.add(STORE, 0, first + begin, first + end, cost=cost))
                cost = (last - first) * (nonzeros.b // self.blocks)
            else:
                cost = (last - first) * (nonzeros.c * sizes.width // lower)
            for block, task in made.items():
                builder.add(UPDATE, block, first, last, after=[task, *stores], cost=cost)
        return builder.build(self._access)


def solve_multiline(
    context: Context, source: SharedRows, parts: Splice, free: np.ndarray, order: str, purpose: str
) -> Solved:
    """Return the reduced D, whose columns are `free`, the ones without a known pivot.

    With no lower rows, return A⁻¹·B instead, which needs the standard order. The whole matrix is
    held, as in the paper.
    """
    lines, new_order = context.settings.chosen_lines, order == "new"
    known, rows, size = len(parts.pivot_rows), len(parts.lower_rows), context.element.itemsize
    solution_bytes = known * (rows * (size + 4 / lines) if new_order else len(free) * size)
    merged_bytes = int(source.source.lengths.sum()) * (4 + lines * size)
    keep, result_bytes = (
        not rows,
        2 * size * round_up(rows or known, STRIP) * round_up(len(free), STRIP),
    )
    if (need := solution_bytes + merged_bytes + result_bytes) > context.budget(need):
        raise context.refusal(need, f"{purpose} in the multiline layout of v0.1,")
    merged, unknowns = _merge(context, source, parts, free, order)

    context.begin("reduce")
    width = _block_width(context, len(free))
    first_kept, stride = (0, unknowns) if keep else (unknowns, round_up(rows, STRIP))
    sizes = MultilineSizes(context.prime, lines, unknowns, width, new_order, first_kept, stride)
    reduction = _Reduction(context, merged, sizes, -(-rows // lines), -(-len(free) // width))
    arrays, scratch = reduction.arrays, multiline_scratch(sizes)
    graph = reduction.graph()
    context.stage("reducing", graph.cost.sum())
    context.run(graph, multiline_task, arrays, reduction.written, scratch, graph.cost.sum())

    in_a, in_b, in_c = reduction.nonzeros
    work = rows * (in_a + in_b) if new_order else len(free) * (in_a + in_c)
    context.counters["multiply_adds"] += lines * work
    return Solved(arrays.strips, False, len(free), stride, 0)

"""The graphs that splice into multilines and reduce by the known pivots in that layout."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.kernels.solving.multiline import (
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
from gbla.kernels.splicing.merge import MergeArrays, MergeSizes, merge_scratch, merge_task
from gbla.reduction.context import Context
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
from gbla.reduction.solving.solve import Solved
from gbla.reduction.source import Source
from gbla.reduction.splicing.nodes import numbering
from gbla.reduction.splicing.splice import Splice
from gbla.support.memory import require_memory
from schedulers.machine.memory import round_up
from schedulers.tasks.graph import Access, GraphBuilder, Region

_LEAST_ENTRIES = 2**14
_LEAST_STORED = 2  # multilines of C in a task


def _multilines(merged: MergeArrays, lines: int, first: int, last: int) -> list[Region]:
    span = merged.start[first], merged.start[last]
    ends = region("ends", first, last, 2)
    return [ends, region("positions", *span), region("elements", *span, lines)]


def _merge(
    context: Context, source: Source, parts: Splice, free: np.ndarray, order: str
) -> tuple[MergeArrays, int]:
    """Return the pivot rows, in the order of their use, and the lower rows as multilines."""
    lines, step = context.settings.chosen_lines, -1 if order == "standard" else 1
    unknowns = round_up(len(parts.pivot_rows), STRIP)
    rows = np.concatenate(
        [padded(parts.pivot_rows[::step], STRIP), padded(parts.lower_rows, STRIP)]
    )
    columns = len(parts.pivot_columns) + len(free)
    keys = numbering(columns, (parts.pivot_columns[::step], 0), (free, unknowns))
    room = source.lengths(rows).reshape(-1, lines).sum(axis=1)
    sizes = MergeSizes(context.prime, lines, unknowns, step < 0, room.max())
    merged = MergeArrays(
        words(sizes),
        *source,
        rows,
        keys,
        starts(room),
        context.allocate(2 * len(room), np.int64),
        context.allocate(room.sum(), np.uint32),
        context.allocate(room.sum() * lines),
    )

    def access(first: int, last: int) -> Access:
        reads = whole(merged, "sizes", "rows", "key_of_column", "start")
        reads += source.regions(rows[first * lines : last * lines])
        return Access(reads, _multilines(merged, lines, first, last))

    bounds = split(room + 1, context.parts(room.sum(), _LEAST_ENTRIES))
    graph = range_graph(context.name("merge"), ["merge"], bounds, room, access)
    scratch = merge_scratch(sizes, context.element.itemsize)
    context.run(graph, merge_task, merged, ("ends", "positions", "elements"), scratch)
    return merged, unknowns


def _block_width(context: Context, columns: int) -> int:
    """Return the block size, halved by default until each worker has a block of columns."""
    width = max(STRIP, int(context.settings.block_size))
    least = 1 if context.settings.task_size else context.workers
    while width > STRIP and columns <= width * least // 2:
        width //= 2
    return width


def solve_multiline(
    context: Context, source: Source, parts: Splice, free: np.ndarray, order: str, keep: bool
) -> Solved:
    """Return the reduced D, or with `keep` (for no lower rows, in the standard order) A⁻¹B."""
    lines, new_order = context.settings.chosen_lines, order == "new"
    known, rows, size = len(parts.pivot_rows), len(parts.lower_rows), context.element.itemsize
    filled = known * (rows * (size + 4 / lines) if new_order else len(free) * size)
    require_memory(int(filled + len(source.columns) * (4 + lines * size)), "the multiline layout")
    merged, unknowns = _merge(context, source, parts, free, order)
    context.begin("reduce")
    pivots, lower = unknowns // lines, -(-rows // lines)
    width = _block_width(context, len(free))
    blocks, stored = -(-len(free) // width), lower * unknowns if new_order else 0
    first_kept, stride = (0, unknowns) if keep else (unknowns, len(merged.rows) - unknowns)
    sizes = MultilineSizes(context.prime, lines, unknowns, width, new_order, first_kept, stride)
    block_room = {"block_ends": 2 * (pivots + 1), "block_positions": pivots * width // 2}
    block_room["block_elements"] = unknowns * width
    arrays = MultilineArrays(
        words(sizes),
        *merged[-4:],
        context.allocate(blocks * block_room["block_ends"], np.int64),
        context.allocate(blocks * block_room["block_positions"], np.uint32),
        context.allocate(blocks * block_room["block_elements"]),
        context.allocate(2 * lower, np.int64),
        context.allocate(stored, np.uint32),
        context.allocate(stored * lines),
        context.allocate(blocks * width * stride),
    )

    def access(task: Sequence[int]) -> Access:
        kind, block, first, last = task
        reads = whole(arrays, "sizes", "start")
        own_block = [region(array, block, block + 1, room) for array, room in block_room.items()]
        stored_room = {"ends": 2, "positions": unknowns, "elements": unknowns * lines}
        own_stored = [region(f"stored_{k}", first, last, room) for k, room in stored_room.items()]
        own_rows = _multilines(merged, lines, pivots + first, pivots + last)
        kept = (first * lines, round_up(last * lines, 2)) if kind == UPDATE else (0, stride * keep)
        bases = (k * stride for k in range(block * width // STRIP, (block + 1) * width // STRIP))
        strips = [region("strips", base + kept[0], base + kept[1], STRIP) for base in bases]
        if kind == UPDATE:
            return Access(reads + own_block + own_rows + own_stored * new_order, strips)
        reads += _multilines(merged, lines, 0, pivots)
        if kind == STORE:
            return Access(reads + own_rows, own_stored)
        return Access(reads, own_block + strips)

    left = merged.ends[::2] - merged.start[:-1]
    in_a, in_c = int(left[:pivots].sum()), int(left[pivots:].sum())
    in_b = int((merged.ends[1::2] - merged.ends[::2])[:pivots].sum())
    builder, kind = GraphBuilder(context.name("reduce"), KINDS), BLOCK if new_order else TRSM
    # The last columns have the most work, and so start first.
    cost = unknowns * width if new_order else in_a * width
    made = {block: builder.add(kind, block, 0, 0, cost=cost) for block in reversed(range(blocks))}
    height = (context.settings.task_size or 1) * int(context.settings.block_size) // lines
    share = max(_LEAST_STORED, -(-lower // context.parts(lower, _LEAST_STORED)))
    for first, last in pairwise(every(lower, height)):
        pieces = pairwise(every(last - first, share)) if new_order else ()
        stores = [
            builder.add(STORE, 0, first + a, first + b, cost=(b - a) * in_a) for a, b in pieces
        ]
        cost = (last - first) * (in_b // blocks if new_order else in_c * width // lower)
        for block, task in made.items():
            builder.add(UPDATE, block, first, last, after=[task, *stores], cost=cost)
    graph = builder.build(access)
    context.run(graph, multiline_task, arrays, arrays._fields[5:], multiline_scratch(sizes))
    work = rows * (in_a + in_b) if new_order else len(free) * (in_a + in_c)
    context.counters["multiply_adds"] += lines * work
    return Solved(arrays.strips, False, len(free), stride, 0)

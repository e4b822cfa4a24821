"""The graphs that write an echelon form as a matrix."""

from collections.abc import Callable

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.kernels.reconstruct import (
    COUNT,
    KINDS,
    WRITE,
    ReconstructArrays,
    ReconstructSizes,
    reconstruct_task,
)
from gbla.matrix.matrix import Matrix, value_type
from gbla.reduction.context import Context
from gbla.reduction.elimination.dense import Dense
from gbla.reduction.shapes import NO_WORDS, range_graph, region, split, starts, whole, words
from gbla.reduction.solving.solve import Solved
from gbla.reduction.source import Source
from gbla.support.memory import require_memory
from schedulers.tasks.graph import Access, Region

_LEAST_WORK = 2**17


def _write(
    context: Context,
    source: Source,
    sizes: ReconstructSizes,
    elements: np.ndarray,
    regions: Callable[[np.ndarray], list[Region]],
    free: np.ndarray,
    origins: np.ndarray,
    leads: np.ndarray,
    columns: int,
) -> Matrix:
    """Return the rows `origins` (see ReconstructArrays); `regions` finds them in `elements`."""
    free_columns = np.full(sizes.width * STRIP, 2**32 - 1, np.uint32)
    free_columns[: len(free)] = free
    counted = context.allocate(len(origins), np.int64)
    unwritten = (NO_WORDS, np.zeros(0, np.uint32), np.zeros(0, context.value))
    arrays = ReconstructArrays(
        words(sizes), *source, elements, free_columns, origins, leads, counted, *unwritten
    )

    def run(kind: int, work: np.ndarray, written: tuple[str, ...]) -> None:
        def access(first: int, last: int) -> Access:
            rows = origins[first:last]
            reads = whole(arrays, "sizes", "origins") + regions(rows[rows >= 0])
            if kind == COUNT:
                return Access(reads, [region("lengths", first, last)])
            reads += whole(arrays, "free_columns", "leads", "new_start") + source.regions(~rows)
            return Access(
                reads, [region(name, *arrays.new_start[[first, last]]) for name in written]
            )

        bounds = split(work, context.parts(work.sum(), _LEAST_WORK))
        graph = range_graph(f"reconstruct/{KINDS[kind]}", KINDS, bounds, work, access, kind)
        context.run(graph, reconstruct_task, arrays, written)

    scanned = np.where(origins >= 0, 1 + sizes.width * STRIP, 0)
    if scanned.any():
        run(COUNT, scanned // 4 + 1, ("lengths",))
    lengths = counted + source.lengths(np.where(origins < 0, ~origins, -1))
    start = starts(lengths)
    require_memory(int(start[-1]) * (4 + context.value.itemsize), "the echelon form")
    arrays = arrays._replace(
        new_start=start,
        new_columns=context.allocate(start[-1], np.uint32),
        new_values=context.allocate(start[-1], context.value),
    )
    run(WRITE, lengths + scanned, ("new_columns", "new_values"))
    values = arrays.new_values.astype(value_type(context.prime), copy=False)
    shape = (len(origins), columns)
    return Matrix(context.prime, shape, start, arrays.new_columns, start[:-1], values)


def from_dense(
    context: Context,
    source: Source,
    dense: Dense,
    free: np.ndarray,
    origins: np.ndarray,
    leads: np.ndarray,
    columns: int,
) -> Matrix:
    """Return the matrix of rows of the eliminated D, and (as ~row) of monic rows of the input."""

    def regions(rows: np.ndarray) -> list[Region]:
        return [dense.region("elements", panel) for panel in np.unique(rows // dense.height)]

    sizes = ReconstructSizes(context.prime, False, dense.height, dense.width)
    return _write(context, source, sizes, dense.elements, regions, free, origins, leads, columns)


def from_solved(
    context: Context, source: Source, solved: Solved, free: np.ndarray, leads: np.ndarray
) -> Matrix:
    """Return (1 | A⁻¹B) in the input's columns, from a solve in the standard order."""
    width = -(-solved.sides // STRIP)

    def regions(nodes: np.ndarray) -> list[Region]:
        first, last = nodes.min() & ~1, (nodes.max() | 1) + 1
        bases = (strip * solved.stride for strip in range(width))
        return [region("elements", base + first, base + last, STRIP) for base in bases]

    sizes = ReconstructSizes(context.prime, True, solved.stride, width)
    origins, columns = np.arange(len(leads))[::-1].copy(), len(leads) + len(free)
    return _write(context, source, sizes, solved.elements, regions, free, origins, leads, columns)

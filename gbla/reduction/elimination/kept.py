"""The rows that a reduction has found, and the graph that keeps them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import NOWHERE, STRIP
from gbla.kernels.reconstruct import KeepArrays, KeepSizes, keep_task
from gbla.matrix.source import Source
from gbla.reduction.context import Context
from gbla.reduction.elimination.dense import Dense
from gbla.reduction.packed.solve import Solved
from gbla.reduction.shapes import NO_WORDS, range_graph, region, split, whole, words
from schedulers.tasks.graph import Access, Region

_LEAST_ELEMENTS = 2**17


class Kept(NamedTuple):
    """Dense rows over the free columns."""

    residues: np.ndarray  # [row, width, STRIP]
    width: int
    lengths: np.ndarray  # int64 [row]: its nonzeros
    leads: np.ndarray = NO_WORDS  # of rows of D: their pivot columns among the free ones, ascending

    def after(self, source: Source, columns: np.ndarray, leads: np.ndarray | None = None) -> Source:
        """Return a source with these rows added, where `columns` are the free columns.

        If `leads` are given, each row gains a 1 in that column, which is not a free one.
        """
        numbers = np.full(self.width * STRIP if len(self.lengths) else 0, NOWHERE, np.int64)
        numbers[: len(columns)] = columns[: len(numbers)]
        if leads is None:
            return source.with_added(self.residues, numbers, columns[self.leads], self.lengths)
        return source.with_added(self.residues, numbers, leads, self.lengths + 1)


def no_rows_yet(context: Context, rows: int, width: int) -> Kept:
    """Return room for so many rows of so many strips."""
    residues = context.allocate(rows * width * STRIP, context.value)
    return Kept(residues, width, context.allocate(rows, np.int64))


def _keep(
    context: Context,
    sizes: KeepSizes,
    elements: np.ndarray,
    regions: Callable[[np.ndarray], list[Region]],
    origins: np.ndarray,
    kept: Kept,
) -> None:
    """Copy the rows `origins` of `elements`, which `regions` finds there."""
    arrays = KeepArrays(words(sizes), elements, origins, kept.residues, kept.lengths)

    def access(first: int, last: int) -> Access:
        reads = [
            *whole(arrays, "sizes"),
            region("origins", first, last),
            *regions(origins[first:last]),
        ]
        rows = region("kept", first, last, kept.width * STRIP)
        return Access(reads, [rows, region("lengths", first, last)])

    work = np.full(len(origins), sizes.strips * STRIP)
    bounds = split(work, context.parts(work.sum(), _LEAST_ELEMENTS))
    graph = range_graph(context.name("keep"), ["keep"], bounds, work, access)
    context.run(graph, keep_task, arrays, ("kept", "lengths"))


def keep_pivots(context: Context, dense: Dense, leads: np.ndarray) -> Kept:
    """Return the pivot rows of an eliminated D, given each row's pivot column or -1."""
    rows = np.flatnonzero(leads >= 0)
    rows = rows[np.argsort(leads[rows])]
    kept = no_rows_yet(context, len(rows), dense.width)._replace(leads=leads[rows])

    def regions(rows: np.ndarray) -> list[Region]:
        return [dense.region("elements", panel) for panel in np.unique(rows // dense.height)]

    sizes = KeepSizes(context.prime, False, dense.height, dense.width, 0, dense.width)
    _keep(context, sizes, dense.elements, regions, rows, kept)
    return kept


def keep_solved(context: Context, solved: Solved, nodes: np.ndarray, kept: Kept) -> None:
    """Copy the columns that a pass in the standard order has solved, for these of its nodes."""
    strips = -(-solved.sides // STRIP)

    def regions(nodes: np.ndarray) -> list[Region]:
        first, last = nodes.min() & ~1, (nodes.max() | 1) + 1
        bases = (strip * solved.stride for strip in range(strips))
        return [region("elements", base + first, base + last, STRIP) for base in bases]

    sizes = KeepSizes(context.prime, True, solved.stride, strips, solved.first_strip, kept.width)
    _keep(context, sizes, solved.elements, regions, nodes, kept)

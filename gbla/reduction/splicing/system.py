"""The graphs that turn a spliced matrix into a packed triangular system."""

from typing import NamedTuple

import numpy as np

from gbla.kernels.simd.arithmetic import MAX_TERMS
from gbla.kernels.splicing.pack import (
    EXTENT,
    FIRST_SEGMENT,
    FIRST_TERM,
    SEGMENT,
    SEGMENTS_END,
    TERMS_END,
    WORD_NODES,
    PackArrays,
    PackSizes,
    pack_scratch,
    pack_task,
)
from gbla.reduction.context import Context
from gbla.reduction.shapes import every, range_graph, region, split, starts, whole, words
from gbla.reduction.source import Source
from gbla.reduction.splicing.cut import Cut, choose_cut
from gbla.reduction.splicing.nodes import Nodes, numbering
from gbla.reduction.splicing.transposition import Columns, transpose
from schedulers.tasks.graph import Access, Region

_NODE_WORK = 12  # reducing and storing a node costs about as much as this many coefficients
_LEAST_WORK = 2**15


class Packed(NamedTuple):
    """The coefficients, as `gbla.kernels.splicing.pack` leaves them."""

    terms: np.ndarray
    segments: np.ndarray
    extents: np.ndarray

    def regions(self, first: int, last: int) -> list[Region]:
        """Return the regions that hold the blocks first..last."""
        if first == last:
            return []
        begin, end = self.extents.reshape(-1, EXTENT)[[first, last - 1]]
        return [
            region("terms", begin[FIRST_TERM], end[TERMS_END]),
            region("segments", begin[FIRST_SEGMENT], end[SEGMENTS_END], SEGMENT),
            region("extents", first, last, EXTENT),
        ]


class TriangularSystem(NamedTuple):
    nodes: Nodes
    cut: Cut
    nonzeros: int
    work: np.ndarray  # of each block, for one strip
    packed: Packed
    sides: Columns  # in the standard order, B and D by columns


def build_system(
    context: Context, source: Source, nodes: Nodes, free: np.ndarray
) -> TriangularSystem:
    edges = np.minimum(words(every(nodes.blocks, 1)) * nodes.block, nodes.total)
    coefficients = sides = Columns.none(context)
    if nodes.order == "new":
        coefficients, _ = transpose(
            context, source, nodes.rows, nodes.pivots, nodes.node_of_column, nodes.total
        )
        nonzeros = np.diff(coefficients.table()[:, edges].sum(axis=0, dtype=np.int64))
    else:
        side_of_column = numbering(len(nodes.node_of_column), (free, 0))
        sides, lengths = transpose(
            context, source, nodes.rows, nodes.pivots, side_of_column, nodes.sides
        )
        nonzeros = np.diff(starts(lengths)[edges])
    work = nonzeros + _NODE_WORK * np.diff(edges)
    cut = choose_cut(context, nodes, work)
    far_words = np.zeros(nodes.blocks, np.int64)
    if cut.lookahead:
        for near, panel in zip(cut.unknowns, cut.unknowns[cut.lookahead :], strict=False):
            far_words[panel.start : panel.stop] = near.start * nodes.block // WORD_NODES

    # At worst each coefficient is a term. A segment is over half full unless it ends a run.
    most_segments = nonzeros // (MAX_TERMS // 2) + 3 * np.diff(edges) // 2
    term_room = starts(nonzeros * (1 + context.element.itemsize // 2))
    segment_room = starts(most_segments)
    packed = Packed(
        context.allocate(term_room[-1], np.int32),
        context.allocate(segment_room[-1] * SEGMENT, np.int64),
        context.allocate(EXTENT * nodes.blocks, np.int64),
    )
    by_columns = nodes.order == "new"
    sizes = PackSizes(
        context.prime, nodes.block, nodes.unknowns, nodes.total, by_columns, most_segments.max()
    )
    inputs = (*source, nodes.rows, nodes.node_of_column, *coefficients)
    arrays = PackArrays(words(sizes), *inputs, far_words, term_room, segment_room, *packed)

    def access(first: int, last: int) -> Access:
        reads = whole(arrays, "sizes", "far_words", "term_room", "segment_room")
        if by_columns:
            reads += coefficients.regions(edges[first], edges[last])
        else:
            reads += whole(arrays, "rows", "node_of_column")
            reads += source.regions(nodes.rows[edges[first] : edges[last]])
        writes = [
            region("terms", term_room[first], term_room[last]),
            region("segments", segment_room[first], segment_room[last], SEGMENT),
            region("extents", first, last, EXTENT),
        ]
        return Access(reads, writes)

    bounds = split(work, context.parts(work.sum(), _LEAST_WORK))
    context.run(
        range_graph(context.name("pack"), ["pack"], bounds, work, access),
        pack_task,
        arrays,
        Packed._fields,
        pack_scratch(sizes, context.element.itemsize),
    )
    return TriangularSystem(nodes, cut, int(nonzeros.sum()), work, packed, sides)

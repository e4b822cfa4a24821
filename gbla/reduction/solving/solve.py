"""The graph that reduces by the known pivots, in either order."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.kernels.solving.solve import (
    BLOCK,
    FAR,
    FROM_COLUMNS,
    FROM_ROWS,
    FROM_WEIGHTS,
    KINDS,
    LOAD,
    NEAR,
    WHOLE,
    SolveArrays,
    SolveSizes,
    solve_scratch,
    solve_task,
)
from gbla.reduction.context import Context
from gbla.reduction.shapes import NO_WORDS, every, region, starts, whole, words
from gbla.reduction.source import Source
from gbla.reduction.splicing.system import TriangularSystem
from schedulers.tasks.graph import Access, GraphBuilder, Region

_NEAR_SHARE = 0.3  # of a panel's work, as a guess for the cost of its two tasks


class Solved(NamedTuple):
    """Strips of solved nodes: element [strip, node pair, STRIP, 2]."""

    elements: np.ndarray
    transposed: bool  # whether a lane is a row of D, or a column
    sides: int
    stride: int  # the nodes that a strip holds
    first_output: int  # among those


def _add_tasks(builder: GraphBuilder, system: TriangularSystem, strips: int) -> None:
    """Add the tasks of `solve_task`, with a last argument: the earlier blocks that each reads."""
    cut, total = system.cut, starts(system.work).tolist()
    groups = list(pairwise(every(strips, cut.group)))
    if system.nodes.order == "standard":
        groups.reverse()  # the last columns have the most work, and so start first
    if cut.whole:
        for group in groups:
            builder.add(WHOLE, *group, 0, system.nodes.blocks, 0, cost=total[-1])
        return
    add = builder.add
    for group in groups:
        width = group[1] - group[0]
        chain = [add(LOAD, *group, 0, 0, 0, cost=width * system.nodes.total)]
        for index, panel in enumerate(cut.unknowns):
            cost = width * (total[panel.stop] - total[panel.start])
            task = (*group, panel.start, panel.stop)
            if 0 < cut.lookahead < index:
                near = index - cut.lookahead
                sources = cut.unknowns[near].start
                far = add(FAR, *task, sources, after=(chain[near],), cost=cost * (1 - _NEAR_SHARE))
                after = (far, chain[-1])
                chain.append(add(NEAR, *task, panel.start, after=after, cost=cost * _NEAR_SHARE))
            else:
                chain.append(add(BLOCK, *task, panel.start, after=chain[-1:], cost=cost))
        for panel in cut.outputs:
            cost = width * (total[panel.stop] - total[panel.start])
            task = (*group, panel.start, panel.stop)
            add(BLOCK, *task, cut.outputs[0].start, after=chain[-1:], cost=cost)


def solve(
    context: Context,
    source: Source,
    system: TriangularSystem,
    rows: np.ndarray = NO_WORDS,
    weights: np.ndarray | None = None,
    keep_unknowns: bool = False,
) -> Solved:
    """Solve for the free columns (standard order), or else for `rows`, or else for `weights`.

    `weights` are the values of the nodes before the first known pivot, strip by strip.
    """
    context.begin("reduce")
    nodes = system.nodes
    if weights is None:
        origin = FROM_ROWS if nodes.order == "new" else FROM_COLUMNS
        sides, strips, weights = nodes.sides, nodes.strips, np.zeros(0, context.element)
    else:
        origin, sides = FROM_WEIGHTS, nodes.pivots.start
        strips = len(weights) // (sides * STRIP)
    first_kept = nodes.unknowns if system.cut.whole and not keep_unknowns else 0
    stride = nodes.total - first_kept
    sizes = SolveSizes(context.prime, nodes.total, first_kept, origin, sides)
    arrays = SolveArrays(
        words(sizes),
        *source,
        rows,
        nodes.node_of_column,
        *system.sides,
        weights,
        *system.packed,
        context.allocate(strips * stride * STRIP),
        context.allocate(0 if first_kept else strips * stride // 2, np.uint8),
    )

    def part(strip: int, first: int, last: int) -> list[Region]:
        """The regions of the kept nodes in the blocks first..last of a strip."""
        start, stop = (strip * stride + min(stride, b * nodes.block) for b in (first, last))
        flags = [] if first_kept else [region("live", start // 2, stop // 2)]
        return [region("strips", start, stop, STRIP), *flags]

    def access(task: Sequence[int]) -> Access:
        kind, first, last, first_block, last_block, source_blocks = task
        reads = whole(arrays, "sizes")
        reads += system.packed.regions(first_block, last_block)
        if kind in (WHOLE, LOAD):
            first_block, last_block = 0, nodes.blocks
            if origin == FROM_WEIGHTS:
                reads.append(region("weights", first, last, sides * STRIP))
            elif origin == FROM_ROWS:
                reads += whole(arrays, "rows", "node_of_column")
                reads += source.regions(rows[first * STRIP : last * STRIP])
            else:
                reads += system.sides.regions(first * STRIP, min(last * STRIP, sides))
        writes = []
        for strip in range(first, last):
            reads += part(strip, 0, source_blocks)
            writes += part(strip, first_block, last_block)
        return Access(reads, writes)

    builder = GraphBuilder(context.name("reduce"), KINDS)
    _add_tasks(builder, system, strips)
    scratch = solve_scratch(sizes, context.element.itemsize)
    context.run(builder.build(access), solve_task, arrays, ("strips", "live"), scratch)
    sides = strips * STRIP if origin == FROM_WEIGHTS else sides
    context.counters["multiply_adds"] += sides * system.nonzeros
    return Solved(arrays.strips, nodes.order == "new", sides, stride, nodes.unknowns - first_kept)

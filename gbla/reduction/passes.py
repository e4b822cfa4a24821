"""Taking the right-hand sides of an exact reduction through the solve, in one or more passes."""

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.matrix.source import Source
from gbla.reduction.context import Context
from gbla.reduction.elimination.choice import Elimination
from gbla.reduction.elimination.kept import Kept, keep_solved, no_rows_yet
from gbla.reduction.packed.plan import Output
from gbla.reduction.packed.solve import TriangularSystem
from gbla.reduction.shapes import NO_WORDS
from gbla.reduction.source import SharedRows
from gbla.reduction.splicing.nodes import number_nodes
from gbla.reduction.splicing.splice import Splice


def reduce_by_rows(context: Context, system: TriangularSystem) -> Kept:
    """Return an echelon form of the reduced D, in the new order.

    A pass gives some rows of D, which are eliminated together with the pivots found so far.
    """
    columns, count = system.plan.output.columns, system.plan.nodes.strips
    elimination, strips = Elimination(context, columns), range(0)
    context.stage("reducing", system.work(count))
    while strips.stop < count and elimination.rank < columns:
        context.expect(system.work(count - strips.stop, elimination.rank))
        strips = system.next_pass(strips.stop, elimination.rank)
        elimination.arrange(system.solve(strips))
        if strips.stop == count:
            system.release()
        elimination.eliminate()
    return elimination.kept


def reduce_by_columns(context: Context, system: TriangularSystem) -> Kept:
    """Return an echelon form of the reduced D, in the standard order: a pass gives some columns."""
    elimination = Elimination(context, system.plan.output.columns)
    context.stage("reducing", system.work(system.plan.nodes.strips))
    for strips in system.column_passes():
        elimination.arrange(system.solve(strips), system.plan.output.rows)
    system.release()
    elimination.eliminate()
    return elimination.kept


def solve_for_columns(context: Context, source: Source, wanted: range | None = None) -> Kept:
    """Return A⁻¹·B of an echelon form, by ascending pivot column: all of it, or some strips."""
    count = len(source.leads)
    parts = Splice(np.arange(count), source.leads, NO_WORDS)
    nodes = number_nodes(context, parts, parts.free_columns(source.layout.width), "standard")
    wanted = wanted or range(nodes.strips)
    output, rows = Output(0, min(nodes.sides, STRIP * len(wanted))), SharedRows.of(context, source)
    system = TriangularSystem(context, rows, nodes, output, "the reduced echelon form")
    kept, first = no_rows_yet(context, count, len(wanted)), wanted.start
    context.stage("reducing the echelon form", system.work(len(wanted)))
    while first < wanted.stop:
        strips = range(first, min(wanted.stop, system.next_pass(first).stop))
        solved = system.solve(strips)._replace(first_strip=first - wanted.start)
        keep_solved(context, solved, np.arange(count)[::-1].copy(), kept)
        first = strips.stop
        del solved
    return kept

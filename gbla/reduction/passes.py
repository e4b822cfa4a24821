"""Taking the right-hand sides of an exact reduction through the solve, in one or more passes."""

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.reduction.context import Context
from gbla.reduction.elimination.choice import Elimination
from gbla.reduction.elimination.kept import Kept, keep_solved, no_rows_yet
from gbla.reduction.packed.solve import TriangularSystem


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


def solve_for_columns(context: Context, system: TriangularSystem) -> Kept:
    """Return A⁻¹·B, by ascending pivot column, from a system in the standard order."""
    nodes = system.plan.nodes
    kept = no_rows_yet(context, len(nodes.pivots), -(-nodes.sides // STRIP))
    context.stage("reducing the echelon form", system.work(nodes.strips))
    for strips in system.column_passes():
        keep_solved(context, system.solve(strips), np.arange(len(nodes.pivots))[::-1].copy(), kept)
    return kept

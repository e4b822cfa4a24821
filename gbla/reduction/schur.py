"""The reduced D itself, before its elimination, for a caller that must know its rows apart."""

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.matrix.matrix import Matrix
from gbla.reduction.context import Context
from gbla.reduction.elimination.dense import arrange, empty_dense
from gbla.reduction.packed.plan import Output
from gbla.reduction.packed.solve import TriangularSystem
from gbla.reduction.source import SharedRows
from gbla.reduction.splicing.nodes import number_nodes
from gbla.reduction.splicing.splice import Splice


def reduced_lower_rows(context: Context, matrix: Matrix, parts: Splice) -> np.ndarray:
    """Return D − C·A⁻¹·B for the caller's choice of pivots, a row for each lower row, centred.

    There must be lower rows and free columns. The work grows with the number of the latter.
    """
    free = parts.free_columns(matrix.shape[1])
    output, width = Output(len(parts.lower_rows), len(free)), -(-len(free) // STRIP)
    source, nodes = (
        SharedRows.of(context, matrix.source),
        number_nodes(context, parts, free, "standard"),
    )
    system = TriangularSystem(context, source, nodes, output, "reducing the lower rows")
    dense, none = empty_dense(context, output.rows, 1, width), np.zeros(0, context.value)
    with context.inner_stage("reducing the lower rows", system.work(width)):
        for strips in system.column_passes():
            arrange(context, system.solve(strips), output.rows, none, dense, dealt=False)
    return context.scheduler.fetch(dense.elements).reshape(-1, width * STRIP)[:, : len(free)]

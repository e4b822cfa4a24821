"""The reduced echelon form by the direct path: back substitution, from the last row upwards."""

import numpy as np

from gbla.kernels.direct.tasks import ROWS, STRIPS
from gbla.matrix.matrix import Matrix
from gbla.reduction.context import Context
from gbla.reduction.direct import costs
from gbla.reduction.direct.costs import PACKED
from gbla.reduction.direct.eliminate import LEAST_TASK
from gbla.reduction.direct.graph import UNLIMITED, Reducer, lanes_of
from gbla.reduction.estimate import direct_bytes
from gbla.reduction.shapes import starts
from gbla.reduction.source import SharedRows
from schedulers.support.memory import surely_fits

_SPARSE = 8  # rows are sparse if they have an entry in fewer than one of so many free columns
_FEW_ROWS = 1000
_RISKED = 0.5  # of the time of a dense method, on trying whether the result stays sparse


def _sorted(matrix: Matrix) -> Matrix:
    """Return the rows by leading column. Few are copied here, which is quicker than by a graph."""
    order, start = np.argsort(matrix.leads), matrix.row_start
    if len(order) > _FEW_ROWS or not matrix.in_memory or not surely_fits(8 * matrix.nonzeros):
        return matrix.select(order)
    spans = list(map(slice, start[order].tolist(), start[order + 1].tolist()))
    columns = np.concatenate([matrix.columns[span] for span in spans])
    values = np.concatenate([matrix.values[span] for span in spans])
    start = starts(start[order + 1] - start[order])
    return Matrix(matrix.prime, matrix.shape, start, columns, start[:-1], values)


def stays_sparse(matrix: Matrix, free: int) -> bool:
    """Tell whether an echelon form with so many free columns may have a sparse reduced form."""
    return matrix.nonzeros * _SPARSE < matrix.shape[0] * free


def reduce_fully_directly(
    context: Context, matrix: Matrix, free: int, if_quicker: bool
) -> Matrix | None:
    """Return the reduced form, or with `if_quicker` None if the packed path would be quicker.

    The rows of `matrix` are monic, have different leading columns, and use at most `free` others.
    """
    prime, (count, width), path = context.prime, matrix.shape, context.settings.path
    if count <= 1:
        return matrix
    times = costs.reduced_form_times(prime, count, free, width, matrix.nonzeros, context.workers)
    attempts = []
    if if_quicker and stays_sparse(matrix, free):
        attempts.append((ROWS, 1, int(_RISKED * min(times.values()) / costs.ROW_WORK)))
    if path != "sparse" and (times[STRIPS] < times[PACKED] or not if_quicker):
        size = direct_bytes(context, count, free, width, lanes_of(prime, STRIPS))
        if path == "narrow" or size <= context.budget(size):
            tasks = context.parts(times[STRIPS] * context.workers, LEAST_TASK)
            attempts.append((STRIPS, tasks, UNLIMITED))
    if not if_quicker:
        attempts.append((ROWS, 1, UNLIMITED))
    for kind, tasks, limit in attempts:
        rows = np.argsort(-matrix.leads)
        source = SharedRows.of(context, matrix.source)
        reducer = Reducer(context, source, rows, matrix.leads[rows], free + 1, backwards=True)
        context.stage("reducing the echelon form", count)
        reduced = reducer.reduce(context.name("direct"), kind, rows, tasks, most_work=limit)
        if reduced.done == count:
            return _sorted(reduced.rows)
        del reduced
    return None

"""The reduced echelon form by the direct path: back substitution, from the last row upwards."""

import numpy as np

from gbla.kernels.direct.tasks import ROWS, STRIPS
from gbla.matrix.matrix import Matrix
from gbla.reduction.context import Context
from gbla.reduction.direct import costs
from gbla.reduction.direct.costs import PACKED
from gbla.reduction.direct.eliminate import LEAST_TASK
from gbla.reduction.direct.graph import UNLIMITED, Entries, Reducer, stacked
from gbla.reduction.source import SharedRows
from schedulers.support.memory import surely_fits

_SPARSE = 8  # rows are sparse if they have an entry in fewer than one of so many free columns
_FEW_ROWS = 1000
_RISKED = 0.5  # of the time of a dense method, on trying whether the result stays sparse


def _sorted(matrix: Matrix) -> Matrix:
    """Return the rows by leading column. Few are copied here, which is quicker than by a graph."""
    order, start = np.argsort(matrix.leads), matrix.row_start
    if len(order) > _FEW_ROWS or not surely_fits(8 * matrix.nonzeros):
        return matrix.select(order)
    spans = list(map(slice, start[order].tolist(), start[order + 1].tolist()))
    columns = np.concatenate([matrix.columns[span] for span in spans])
    values = np.concatenate([matrix.values[span] for span in spans])
    rows = Entries(start[order + 1] - start[order], columns, values)
    return stacked(matrix.prime, matrix.shape[1], [rows])


def reduce_fully_directly(context: Context, matrix: Matrix, free: int) -> Matrix | None:
    """Return the reduced form, or None if the packed path would be quicker.

    The rows of `matrix` are monic, have different leading columns, and use at most `free` others.
    """
    prime, (count, width), path = context.prime, matrix.shape, context.settings.path
    if not count:
        return stacked(prime, width, [])
    if count == 1:
        return matrix
    times = costs.reduced_form_times(prime, count, free, width, matrix.nonzeros, context.workers)
    attempts = []
    if path == "sparse":
        attempts.append((ROWS, 1, UNLIMITED))
    elif path == "auto" and matrix.nonzeros * _SPARSE < count * free:
        attempts.append((ROWS, 1, int(_RISKED * min(times.values()) / costs.ROW_WORK)))
    if path == "narrow" or times[STRIPS] < times[PACKED]:
        tasks = context.parts(times[STRIPS] * context.workers, LEAST_TASK)
        attempts.append((STRIPS, tasks, UNLIMITED))
    for kind, tasks, limit in attempts:
        rows = np.argsort(-matrix.leads)
        source = SharedRows.of(context, matrix.source)
        reducer = Reducer(context, source, rows, matrix.leads[rows], free + 1, backwards=True)
        context.stage("reducing the echelon form", count)
        reduced = reducer.reduce(context.name("direct"), kind, rows, tasks, most_work=limit)
        if reduced.done == count:
            return _sorted(stacked(prime, width, reduced.pieces))
    return None

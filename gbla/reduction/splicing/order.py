"""The choice between the standard order and the new one."""

import numpy as np

from gbla.matrix.matrix import Matrix
from gbla.reduction.context import Context
from gbla.reduction.source import SharedRows, sample_columns
from gbla.reduction.splicing.splice import Splice

_SAMPLED_ROWS, _SAMPLES_IN_ROW = 256, 16
# Of a product, against the new order: the tiles of C are emptier than those of B.
_STANDARD_COST = 1.25


def choose_order(
    context: Context, matrix: Matrix, shared: SharedRows, parts: Splice, free: np.ndarray
) -> str:
    """Return the order of less work, judged from nonzeros that are spread evenly over the matrix.

    In the new order an entry of A or B meets each lower row that starts no later than its own row.
    In the standard order an entry of A or C meets each free column to its right.
    """
    if not len(parts.lower_rows):
        return "new"
    places = np.arange(1, 2 * _SAMPLED_ROWS, 2) * matrix.nonzeros // (2 * _SAMPLED_ROWS)
    rows = np.searchsorted(matrix.row_start, places, side="right") - 1
    leads = matrix.leads[rows]
    columns = sample_columns(context, shared, rows, _SAMPLES_IN_ROW).ravel().astype(np.int64)
    is_pivot_row = parts.pivot_rows[np.searchsorted(parts.pivot_columns, leads)] == rows
    before = np.searchsorted(free, columns)
    in_pivot_column = np.append(free, -1)[before] != columns
    lower_leads = matrix.leads[parts.lower_rows]
    new = _SAMPLES_IN_ROW * np.searchsorted(lower_leads, leads[is_pivot_row], side="right").sum()
    standard = (len(free) - before[in_pivot_column]).sum()
    return "new" if new <= _STANDARD_COST * standard else "standard"

"""Choosing the known pivots, which cuts a matrix into its four parts.

             pivot columns   free columns
            +--------------+------------+
pivot rows  |  1 *  *  *   |            |
            |     1 *  * A |     B      |
            |        1 *   |            |
            +--------------+------------+
lower rows  |      C       |     D      |
            +--------------+------------+
"""

from typing import NamedTuple

import numpy as np

from gbla.matrix.matrix import Matrix


class Splice(NamedTuple):
    pivot_rows: np.ndarray  # for each pivot column, the sparsest row that starts there
    pivot_columns: np.ndarray  # ascending
    lower_rows: np.ndarray  # the other rows that are not empty, by leading column

    def free_columns(self, columns: int) -> np.ndarray:
        """Return the other columns, ascending, out of this many."""
        is_free = np.ones(columns, bool)
        is_free[self.pivot_columns] = False
        return is_free.nonzero()[0]


def splice(matrix: Matrix) -> Splice:
    lengths = matrix.row_start[1:] - matrix.row_start[:-1]
    rows = lengths.nonzero()[0]
    leads = matrix.leads[rows]
    order = (leads << 32 | lengths[rows]).argsort(kind="stable")
    rows, leads = rows[order], leads[order]
    is_first = np.ones(len(rows), bool)
    np.not_equal(leads[1:], leads[:-1], out=is_first[1:])
    return Splice(rows[is_first], leads[is_first], rows[~is_first])

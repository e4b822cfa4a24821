"""Estimates of a reduction's work and memory, made before it starts."""

import numpy as np

from gbla.matrix.matrix import Matrix
from gbla.reduction.splicing.splice import Splice

_SAMPLES = 2048
# Of a product, against the new order: the tiles of C are emptier than those of B.
_STANDARD_COST = 1.25


def choose_order(matrix: Matrix, parts: Splice, free: np.ndarray) -> str:
    """Return the order of less work, judged from evenly spaced nonzeros.

    In the new order an entry of A or B meets each lower row that starts no later than its own row.
    In the standard order an entry of A or C meets each free column to its right.
    """
    places = np.linspace(0, matrix.nonzeros - 1, min(_SAMPLES, matrix.nonzeros)).astype(np.int64)
    rows = np.searchsorted(matrix.row_start, places, side="right") - 1
    leads, columns = matrix.columns[matrix.row_start[rows]], matrix.columns[places]
    in_pivot_row = parts.pivot_rows[np.searchsorted(parts.pivot_columns, leads)] == rows
    nearest = np.searchsorted(parts.pivot_columns, columns, side="right") - 1
    in_pivot_column = parts.pivot_columns[nearest] == columns
    lower_leads = matrix.columns[matrix.row_start[parts.lower_rows]]
    new = np.searchsorted(lower_leads, leads[in_pivot_row], side="right").sum()
    standard = (len(free) - np.searchsorted(free, columns[in_pivot_column])).sum()
    return "new" if new <= _STANDARD_COST * standard else "standard"


def estimate_bytes(rows: int, columns: int, nonzeros: int, known_pivots: int, prime: int) -> int:
    """Return about the most memory that an echelon form takes, beyond that of its input.

    The peak is either the transposed and the packed system together, or the packed system and D in
    its two layouts.
    """
    size = 2 if prime < 2**16 else 4
    dense = size * (rows - known_pivots) * (columns - known_pivots)
    packed = (4 + 2 * size) * nonzeros
    return packed + max(2 * size * nonzeros, 2 * dense) + 64 * size * (rows + columns)

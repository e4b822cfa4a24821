"""The size of a matrix and of the four parts that splicing cuts it into."""

from typing import Any

import numpy as np

from gbla.matrix.matrix import Matrix
from gbla.reduction.splicing.splice import splice
from gbla.support.memory import require_memory
from schedulers.compiled.jit import compiled


@compiled
def _count(
    row_start: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    row_cell: np.ndarray,
    column_cell: np.ndarray,
    counts: np.ndarray,
) -> None:
    for index in range(len(rows)):
        line = counts[row_cell[index]]
        for at in range(row_start[rows[index]], row_start[rows[index] + 1]):
            line[column_cell[columns[at]]] += 1


def count_cells(
    matrix: Matrix,
    rows: np.ndarray,
    row_cell: np.ndarray,
    column_cell: np.ndarray,
    shape: tuple[int, int],
) -> np.ndarray:
    """Count the nonzeros of `rows` on a grid, where `rows[i]` falls in `row_cell[i]`."""
    counts = np.zeros(shape, np.int64)
    _count(matrix.row_start, matrix.columns, rows, row_cell, column_cell, counts)
    return counts


def _size(rows: int, columns: int, nonzeros: int) -> dict[str, Any]:
    density = nonzeros / (rows * columns) if nonzeros else 0.0
    return {"rows": rows, "columns": columns, "nonzeros": nonzeros, "density": density}


def info(matrix: Matrix) -> dict[str, Any]:
    """Return the figures of `gbla info`, fit for JSON. Densities are fractions.

    `parts` has the size of A and B, which hold the pivot rows, and of C and D, which hold the
    other rows that are not empty. A and C hold the pivot columns.
    """
    height, width = matrix.shape
    require_memory(48 * height + width, f"splicing a {height}×{width} matrix")
    cut = splice(matrix)
    known, lower = len(cut.pivot_rows), len(cut.lower_rows)
    is_pivot = np.zeros(width, np.uint8)
    is_pivot[cut.pivot_columns] = 1
    rows = np.concatenate([cut.pivot_rows, cut.lower_rows])
    counts = count_cells(matrix, rows, np.repeat([0, 1], [known, lower]), is_pivot, (2, 2))
    shapes = [(down, across) for down in (known, lower) for across in (known, width - known)]
    return {
        **_size(height, width, matrix.nonzeros),
        "prime": matrix.prime,
        "known_pivots": known,
        "empty_rows": height - known - lower,
        "bytes": matrix.columns.nbytes + matrix.values.nbytes + 16 * height,
        "parts": {
            name: _size(*shape, int(count))
            for name, shape, count in zip("ABCD", shapes, counts[:, ::-1].flat, strict=True)
        },
    }

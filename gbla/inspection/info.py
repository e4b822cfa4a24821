"""The size of a matrix and of the four parts that splicing cuts it into."""

from typing import Any

import numpy as np

from gbla.inspection.passes import pass_upwards
from gbla.matrix.matrix import Matrix
from gbla.reduction.splicing.splice import splice
from schedulers.compiled.jit import compiled
from schedulers.support.memory import require_memory
from schedulers.support.progress import progress


@compiled
def _count(
    row_start: np.ndarray,
    columns: np.ndarray,
    row_cell: np.ndarray,
    column_cell: np.ndarray,
    counts: np.ndarray,
) -> None:
    for row in range(len(row_start) - 1):
        line = counts[row_cell[row]]
        for column in columns[row_start[row] : row_start[row + 1]]:
            line[column_cell[column]] += 1


def count_cells(
    matrix: Matrix, row_cell: np.ndarray, column_cell: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Count the nonzeros on a grid, given the cell of each row and of each column."""
    counts = np.zeros(shape, np.int64)
    with progress("counting", matrix.nonzeros) as bar:
        for first, part in matrix.batches(bar=bar):
            _count(part.row_start, part.columns, row_cell[first:], column_cell, counts)
    return counts


@compiled
def _count_marked(
    row_start: np.ndarray, columns: np.ndarray, is_marked: np.ndarray, counts: np.ndarray
) -> None:
    for row in range(len(row_start) - 1):
        count = 0
        for index in range(row_start[row], row_start[row + 1]):
            count += is_marked[columns[np.uint64(index)]]
        counts[row] = count


def _in_marked_columns(matrix: Matrix, is_marked: np.ndarray, threads: int) -> np.ndarray:
    """Return how many nonzeros each row has in the columns that are marked with a 1."""
    counts = np.zeros(matrix.shape[0], np.int64)

    def count(first: int, part: Matrix) -> None:
        _count_marked(part.row_start, part.columns, is_marked, counts[first:])

    with progress("counting", matrix.nonzeros) as bar:
        pass_upwards(matrix, count, [], threads, bar)
    return counts


def _held_bytes(matrix: Matrix) -> int:
    if matrix.in_memory:
        return matrix.columns.nbytes + matrix.values.nbytes + 16 * matrix.shape[0]
    return matrix.source.held_bytes + matrix.row_start.nbytes


def _size(rows: int, columns: int, nonzeros: int) -> dict[str, Any]:
    density = nonzeros / (rows * columns) if nonzeros else 0.0
    return {"rows": rows, "columns": columns, "nonzeros": nonzeros, "density": density}


def info(matrix: Matrix, threads: int = 1) -> dict[str, Any]:
    """Return the figures of `gbla info`, fit for JSON. Densities are fractions.

    `parts` has the size of A and B, which hold the pivot rows, and of C and D, which hold the
    other rows that are not empty. A and C hold the pivot columns.
    """
    height, width = matrix.shape
    require_memory(64 * height + width, f"splicing a {height}×{width} matrix")
    cut = splice(matrix)
    known, lower = len(cut.pivot_rows), len(cut.lower_rows)
    is_pivot = np.zeros(width, np.uint8)
    is_pivot[cut.pivot_columns] = 1
    left = _in_marked_columns(matrix, is_pivot, threads)
    sides = left, np.diff(matrix.row_start) - left
    counts = [side[rows].sum() for rows in (cut.pivot_rows, cut.lower_rows) for side in sides]
    shapes = [(down, across) for down in (known, lower) for across in (known, width - known)]
    return {
        **_size(height, width, matrix.nonzeros),
        "prime": matrix.prime,
        "known_pivots": known,
        "empty_rows": height - known - lower,
        "bytes": _held_bytes(matrix),
        "on_demand": not matrix.in_memory,
        "parts": {
            name: _size(*shape, int(count))
            for name, shape, count in zip("ABCD", shapes, counts, strict=True)
        },
    }

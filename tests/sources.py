"""One matrix under each source of rows."""

import tempfile

import numpy as np

from gbla.matrix.mapped import MappedFile, from_file
from gbla.matrix.products import from_products

SOURCES = ["memory", "listed", "runs", "products"]


def _in_file(matrix, codes, columns_at, **more):
    """One byte goes first, so that nothing is aligned."""
    values = matrix.row_values(0, matrix.shape[0])
    with tempfile.TemporaryFile() as file:
        file.write(b"x" + codes.astype("<u4").tobytes() + values.tobytes())
        file.flush()
        mapped = MappedFile(file.fileno(), "a test's file")
    values_at = 1 + 4 * len(codes) + values.itemsize * matrix.row_start[:-1]
    head = matrix.prime, matrix.shape[1], matrix.row_start, matrix.leads
    return from_file(mapped, *head, 1 + 4 * columns_at, values_at, **more)


def _as_runs(matrix):
    """Runs go on across the ends of rows, as in Format 2."""
    columns, start = matrix.columns.astype(np.int64), matrix.row_start
    first = np.flatnonzero(np.diff(columns, prepend=-9) != 1)
    lengths = np.diff(first, append=len(columns))
    code_start = np.concatenate([[0], np.cumsum(1 + (lengths > 1))])
    codes = np.zeros(code_start[-1], np.int64)
    codes[code_start[1:] - 1] = lengths
    codes[code_start[:-1]] = columns[first] + (lengths == 1) * 2**31
    opening = np.maximum(np.searchsorted(first, start[:-1], "right") - 1, 0)
    counts = code_start[np.searchsorted(first, start[1:])] - code_start[opening]
    skipped = start[:-1] - np.append(first, 0)[opening]
    return _in_file(matrix, codes, code_start[opening], runs=(counts, skipped))


def _as_products(matrix):
    """Column c is the monomial x^-c in one variable, and a row is a shift of a polynomial."""
    rows, weight = np.flatnonzero(matrix.leads >= 0), np.uint64(0x9E3779B97F4A7C15)
    lengths = np.diff(matrix.row_start)[rows]
    shifts = matrix.leads[rows] // 2
    terms = (matrix.columns - np.repeat(shifts, lengths)).astype(np.uint32)
    keys = np.arange(max(1, matrix.shape[1]), dtype=np.uint64) * weight
    start, values = np.concatenate([[0], np.cumsum(lengths)]), matrix.row_values(0, matrix.shape[0])
    parts = start, terms, values, np.arange(len(rows)), keys[shifts], keys[: matrix.shape[1]]
    return from_products(matrix.prime, keys, *parts)


def under(source, matrix):
    """Return the matrix with this source. Under "products" it loses its empty rows."""
    if source == "listed":
        return _in_file(matrix, matrix.columns, matrix.row_start[:-1])
    return {"memory": lambda same: same, "runs": _as_runs, "products": _as_products}[source](matrix)

"""Independent answers: FLINT, and the reference folder beside the checkout."""

import csv
from pathlib import Path

import flint
import numpy as np
import pytest

from gbla.matrix.matrix import Matrix, value_type

SHARED = Path(__file__).parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the folder ../shared is absent")


def expected_rows():
    """The lines of expected.csv, or none without the reference folder."""
    if not SHARED.is_dir():
        return []
    with open(SHARED / "matrices" / "expected.csv") as file:
        return list(csv.DictReader(file))


def from_dense(array, prime):
    array = np.asarray(array, np.int64) % prime
    rows, columns = np.nonzero(array)
    start = np.searchsorted(rows, np.arange(len(array) + 1)).astype(np.int64)
    values = array[rows, columns].astype(value_type(prime))
    return Matrix(prime, array.shape, start, columns.astype(np.uint32), start[:-1], values)


def to_dense(matrix):
    array = np.zeros(matrix.shape, np.int64)
    for index in range(matrix.shape[0]):
        columns, values = matrix.row(index)
        array[index, columns] = values
    return array


def flint_rref(array, prime):
    """The reduced row echelon form of a dense array, without its zero rows."""
    rows, columns = array.shape
    reduced, rank = flint.nmod_mat(rows, columns, (array % prime).ravel().tolist(), prime).rref()
    return np.array([int(x) for x in reduced.entries()], np.int64).reshape(rows, columns)[:rank]

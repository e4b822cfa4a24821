"""A randomised check of an echelon form, sharing no code with the reduction.

A result E of r rows is an echelon form of M if three things hold.

1. E has the shape of one. This is checked exactly, and then E has rank r.
2. M's rows lie in the span of E. Otherwise a uniformly random combination of them reduces to zero
   by E with probability at most 1/p, so k combinations with p^k ≥ 2^42 are tried.
3. M has rank at least r. Its rows with distinct leading columns are independent, and a plain
   elimination of combinations of the other rows must find the rest. What it finds is certain. It
   tries k more combinations than it needs, so it falls short by chance with probability < 2^-41.

Only 2 can accept a wrong result and only 3 can reject a right one.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gbla.matrix.matrix import Matrix, value_type
from gbla.support.memory import require_memory
from schedulers.compiled.jit import compiled

_ERROR_BITS = 42
_LANES = 32  # vectors that go through a matrix together


class VerificationError(RuntimeError):
    """A result is not an echelon form of its input."""


class _Operands(NamedTuple):
    """Rows of a matrix, by where their columns and values are, and the arithmetic."""

    start: np.ndarray
    length: np.ndarray
    value_start: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    prime: np.uint64
    carry: np.uint64  # 2^64 mod p


def _operands(matrix: Matrix, rows: np.ndarray) -> _Operands:
    start = matrix.row_start[rows]
    places = start, matrix.row_start[rows + 1] - start, matrix.value_start[rows]
    arithmetic = np.uint64(matrix.prime), np.uint64(2**64 % matrix.prime)
    return _Operands(*places, matrix.columns, matrix.values, *arithmetic)


@compiled
def _add_rows(rows: _Operands, factors: np.ndarray, sums: np.ndarray, cancel: bool) -> None:
    """Add multiples of each row in turn to the vectors `sums[:, lane]`, kept modulo p in uint64.

    The multiple is `factors[row, lane]`; with `cancel` it is `factors[row, 0]` times the vector's
    entry in the row's leading column. A sum that wraps is less than the product just added, so
    there is room to add 2^64 mod p to it.
    """
    lanes = sums.shape[1]
    multiples = np.empty(lanes, np.uint32)
    for row in range(len(rows.start)):
        start, active = rows.start[row], False
        for lane in range(lanes):
            if cancel:
                entry = sums[rows.columns[start], lane] % rows.prime
                multiples[lane] = entry * np.uint64(factors[row, 0]) % rows.prime
            else:
                multiples[lane] = factors[row, lane]
            active |= multiples[lane] != 0
        for at in range(rows.length[row] if active else 0):
            column = rows.columns[start + at]
            value = np.uint64(rows.values[rows.value_start[row] + at])
            for lane in range(lanes):
                product = np.uint64(multiples[lane]) * value
                total = sums[column, lane] + product
                sums[column, lane] = total + (rows.carry if total < product else np.uint64(0))


def _combine(matrix: Matrix, rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return combinations of the rows as the columns of an array, not yet reduced modulo p."""
    sums = np.zeros((matrix.shape[1], factors.shape[1]), np.uint64)
    _add_rows(_operands(matrix, rows), factors, sums, False)
    return sums


class _Reducer:
    """Non-empty rows, each zero in the leading columns of those before it."""

    def __init__(self, matrix: Matrix, rows: np.ndarray) -> None:
        self._rows = _operands(matrix, rows)
        leads, which = np.unique(matrix.values[self._rows.value_start], return_inverse=True)
        inverses = [pow(-lead, -1, matrix.prime) for lead in leads.tolist()]
        self._factors = np.array(inverses, np.uint32)[which].reshape(-1, 1)

    def reduce(self, sums: np.ndarray) -> None:
        _add_rows(self._rows, self._factors, sums, True)


def _independent(sums: np.ndarray, prime: int) -> Matrix:
    """Return a basis of the vectors' span, as a `_Reducer` wants it, by schoolbook elimination."""
    sums %= np.uint64(prime)
    support = np.flatnonzero(sums.any(axis=1))
    vectors = np.ascontiguousarray(sums[support].T)
    for index, vector in enumerate(vectors):
        if vector.any():
            lead, later = (vector != 0).argmax(), vectors[index + 1 :]
            multiples = later[:, lead] * pow(-int(vector[lead]), -1, prime) % prime
            later += np.outer(multiples, vector)
            later -= later // prime * prime
    basis = vectors[vectors.any(axis=1)]
    rows, places = np.nonzero(basis)
    start = np.searchsorted(rows, np.arange(len(basis) + 1))
    columns, values = support[places].astype(np.uint32), basis[rows, places]
    shape = len(basis), len(sums)
    return Matrix(prime, shape, start, columns, start[:-1], values.astype(value_type(prime)))


def _check_shape(matrix: Matrix, result: Matrix, reduced: bool) -> None:
    if (result.prime, result.shape[1]) != (matrix.prime, matrix.shape[1]):
        raise VerificationError(f"the result {result} is not of the width and field of {matrix}")
    lengths = np.diff(result.row_start)
    if (lengths <= 0).any():
        raise VerificationError(f"row {(lengths <= 0).argmax()} of the result is zero")
    if result.nonzeros and result.columns.max() >= result.shape[1]:
        raise VerificationError("the result has a column out of range")
    leads = result.columns[result.row_start[:-1]]
    if (wrong := leads[1:] <= leads[:-1]).any():
        raise VerificationError(f"row {wrong.argmax() + 1} does not start right of the one before")
    if (wrong := result.values[result.value_start] != 1).any():
        raise VerificationError(f"row {wrong.argmax()} of the result is not monic")
    is_pivot = np.zeros(result.shape[1], bool)
    is_pivot[leads] = True
    for first, stop in result.row_batches():
        start = result.row_start[first : stop + 1]
        columns, values = result.columns[start[0] : start[-1]], result.row_values(first, stop)
        descents = columns[1:] <= columns[:-1]
        descents[start[1:-1] - start[0] - 1] = False
        if descents.any() or values.min() < 1 or values.max() >= result.prime:
            raise VerificationError("the result has unsorted columns, or values outside 1..p-1")
        if reduced and np.count_nonzero(is_pivot[columns]) > stop - first:
            raise VerificationError("the result is not reduced: a pivot column has two entries")


def _narrowed(matrix: Matrix, used: np.ndarray) -> Matrix:
    """Return the matrix in these columns alone, which hold all its nonzeros."""
    columns = np.searchsorted(used, matrix.columns).astype(np.uint32)
    return dataclasses.replace(matrix, shape=(matrix.shape[0], len(used)), columns=columns)


def _random_combinations(
    matrix: Matrix, rows: np.ndarray, count: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    for done in range(0, count, _LANES):
        shape = len(rows), min(_LANES, count - done)
        yield _combine(matrix, rows, random.integers(matrix.prime, size=shape, dtype=np.uint32))


def _rank_found(matrix: Matrix, claimed: int, spare: int, random: np.random.Generator) -> int:
    """Return a certain lower bound on the rank, stopping once it reaches `claimed`."""
    lengths = np.diff(matrix.row_start)
    rows = np.flatnonzero(lengths)
    rows = rows[np.argsort(lengths[rows], kind="stable")]
    _, shortest = np.unique(matrix.columns[matrix.row_start[rows]], return_index=True)
    reducers, others = [_Reducer(matrix, rows[shortest])], np.delete(rows, shortest)
    rank = len(shortest)
    if len(others) > claimed - rank + spare:
        batches = _random_combinations(matrix, others, claimed - rank + spare, random)
    else:  # no more rows than combinations: take the rows themselves
        groups = (others[at : at + _LANES] for at in range(0, len(others), _LANES))
        batches = (_combine(matrix, part, np.eye(len(part), dtype=np.uint32)) for part in groups)
    while rank < claimed and (sums := next(batches, None)) is not None:
        for reducer in reducers:
            reducer.reduce(sums)
        found = _independent(sums, matrix.prime)
        require_memory(4 * sums.nbytes, "verifying the result")
        reducers.append(_Reducer(found, np.arange(found.shape[0])))
        rank += found.shape[0]
    return rank


def verify(matrix: Matrix, result: Matrix, seed: int | None = None, reduced: bool = False) -> None:
    """Raise VerificationError unless `result` is an echelon form with the row space of `matrix`.

    With `reduced` it must be the reduced one. Errs with probability below 2^-40, for every prime.
    """
    _check_shape(matrix, result, reduced)
    if matrix.shape[1] > matrix.nonzeros + result.nonzeros:
        used = np.union1d(matrix.columns, result.columns)
        matrix, result = _narrowed(matrix, used), _narrowed(result, used)
    require_memory(_LANES * (4 * matrix.shape[0] + 32 * matrix.shape[1]), "verifying the result")
    # A stream of its own: a probabilistic reduction may have drawn from the same seed.
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(b"verify")))
    trials, claimed = math.ceil(_ERROR_BITS / math.log2(matrix.prime)), result.shape[0]
    reducer = _Reducer(result, np.arange(claimed))
    for sums in _random_combinations(matrix, np.arange(matrix.shape[0]), trials, random):
        reducer.reduce(sums)
        if (sums % np.uint64(matrix.prime)).any():
            raise VerificationError("the input has rows outside the span of the result")
    if (rank := _rank_found(matrix, claimed, trials, random)) < claimed:
        raise VerificationError(f"the result has {claimed} rows, but the input has rank {rank}")

import numpy as np
import pytest
from formats.samples import random_dense
from reference import flint_rref, from_dense

from gbla.inspection.verify import VerificationError, verify

PRIMES = [2, 3, 65521, 2**32 - 5]


def product(left, right, prime):
    return (left.astype(object) @ right.astype(object) % prime).astype(np.int64)


@pytest.fixture(scope="module", params=[(p, rows) for p in PRIMES for rows in (50, 150)], ids=str)
def case(request):
    """A matrix of rank near 45, with fewer or more rows than are tried, and FLINT's answer."""
    prime, rows = request.param
    dense = product(random_dense(1, rows, 45, prime), random_dense(2, 45, 70, prime), prime)
    return from_dense(dense, prime), flint_rref(dense, prime), prime


def test_a_right_result_always_passes(case):
    matrix, rref, prime = case
    mixing = np.triu(random_dense(3, len(rref), len(rref), prime), 1) + np.eye(len(rref), dtype=int)
    unreduced = from_dense(product(mixing, rref, prime), prime)
    for seed in range(10):
        verify(matrix, from_dense(rref, prime), seed, reduced=True)
        verify(matrix, unreduced, seed)
    with pytest.raises(VerificationError, match="not reduced"):
        verify(matrix, unreduced, 0, reduced=True)


def test_a_changed_entry_is_rejected(case):
    matrix, rref, prime = case
    for row in range(len(rref)):
        changed = rref.copy()
        changed[row, -1] += 1
        with pytest.raises(VerificationError, match="outside the span"):
            verify(matrix, from_dense(changed, prime), row)


def test_a_missing_row_is_rejected(case):
    matrix, rref, prime = case
    for row in range(len(rref)):
        with pytest.raises(VerificationError, match="outside the span"):
            verify(matrix, from_dense(np.delete(rref, row, 0), prime), row)


def test_an_extra_row_is_rejected(case):
    matrix, rref, prime = case
    larger = flint_rref(np.vstack([rref, np.eye(70, dtype=int)[-1]]), prime)
    for seed in range(10):
        with pytest.raises(VerificationError, match=f"the input has rank {len(rref)}"):
            verify(matrix, from_dense(larger, prime), seed)


@pytest.mark.parametrize(
    ("rows", "prime", "cause"),
    [
        ([[0, 1], [1, 0]], 7, "does not start right"),
        ([[1, 0], [1, 1]], 7, "does not start right"),
        ([[1, 0], [0, 2]], 7, "row 1 of the result is not monic"),
        ([[1, 0], [0, 1], [0, 0]], 7, "row 2 of the result is zero"),
        ([[1, 0], [0, 1]], 5, "width and field"),
    ],
)
def test_the_right_span_in_a_wrong_shape_is_rejected(rows, prime, cause):
    with pytest.raises(VerificationError, match=cause):
        verify(from_dense([[1, 2], [3, 4]], 7), from_dense(rows, prime))


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (3, 3)])
def test_a_zero_matrix_has_no_rows(shape):
    zero = from_dense(np.zeros(shape), 2)
    verify(zero, from_dense(np.zeros((0, shape[1])), 2))
    if shape[1]:
        with pytest.raises(VerificationError, match="has rank 0"):
            verify(zero, from_dense([[0, 1, 0]], 2))


def test_empty_columns_cost_nothing(load):
    def wide(entries):
        return load(f"2 {2**28} M\n{entries}0 0 0\n", 7)

    matrix = wide(f"1 {2**28} 3\n2 5 2\n2 70000 4\n")
    verify(matrix, wide(f"1 5 1\n1 70000 2\n2 {2**28} 1\n"), reduced=True)
    with pytest.raises(VerificationError, match="outside the span"):
        verify(matrix, wide(f"1 5 1\n1 70001 2\n2 {2**28} 1\n"))

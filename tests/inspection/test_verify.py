import dataclasses

import numpy as np
import pytest
from formats.samples import random_dense
from reference import flint_rref, from_dense
from sources import SOURCES, under

from gbla.inspection.null_vectors import FEW_LANES, Panel, full_lanes
from gbla.inspection.verify import VerificationError, verify
from gbla.matrix.matrix import Matrix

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


def sharing(matrix, rref, origin=None):
    """The echelon form as reductions give it: the input's own pivot rows, and new ones added."""
    leads, (known, rows) = (rref != 0).argmax(axis=1), np.unique(matrix.leads, return_index=True)
    rows, is_new = rows[known >= 0], ~np.isin(leads, known)
    new = rref[is_new].astype(np.uint32), np.arange(rref.shape[1]), leads[is_new]
    source = matrix.source.select(rows).with_added(*new, np.count_nonzero(new[0], axis=1))
    order = np.argsort(source.leads)
    taken = np.append(rows, [-1] * len(new[0])).astype(int)[order]
    claim = matrix.source, taken if origin is None else origin(taken)
    return Matrix.of_source(dataclasses.replace(source.select(order), origin=claim))


@pytest.mark.parametrize("source", SOURCES)
def test_a_result_that_shares_the_input_s_rows(case, source, monkeypatch):
    monkeypatch.setattr("gbla.inspection.passes._PART", 500)
    monkeypatch.setattr("gbla.inspection.verify._MOST_PANELS", 1)
    matrix, rref, prime = case
    matrix = under(source, matrix)
    changed, extra = rref.copy(), flint_rref(np.vstack([rref, np.eye(70, dtype=int)[-1]]), prime)
    changed[-1, -1] = (changed[-1, -1] + 1) % prime
    for threads in (1, 3):
        verify(matrix, result := sharing(matrix, rref), threads=threads)
        with pytest.raises(VerificationError, match="outside the span"):
            verify(matrix, sharing(matrix, changed), threads=threads)
        with pytest.raises(VerificationError, match=f"the input has rank {len(rref)}"):
            verify(matrix, sharing(matrix, extra), threads=threads)
    assert not result.in_memory and matrix.in_memory == (source == "memory")


def test_shared_rows_are_read_once(monkeypatch):
    dense = np.triu(random_dense(0, 60, 70, 65521, 1))
    dense[50:, 0] = 1
    matrix, part, read = under("runs", from_dense(dense, 65521)), Matrix.part, []
    result = sharing(matrix, flint_rref(dense, 65521))
    monkeypatch.setattr(Matrix, "part", lambda m, *rows: read.append(rows) or part(m, *rows))
    verify(matrix, result)
    assert read == [(0, 60), (0, 10)]  # the result, and the input's lower rows


def test_a_false_claim_to_share_a_row_is_not_believed():
    matrix = under("listed", from_dense([[1, 2, 3], [1, 0, 1]], 7))
    wrong = sharing(matrix, np.array([[1, 2, 3], [0, 1, 5]]), origin=lambda _: np.arange(2))
    with pytest.raises(VerificationError, match="outside the span"):
        verify(matrix, wrong)


def test_folded_vectors_are_tried_again_before_a_rejection(case, monkeypatch):
    monkeypatch.setattr("gbla.inspection.verify._folded_length", lambda rank: 6)
    matrix, rref, prime = case
    verify(matrix, from_dense(rref, prime))
    larger = flint_rref(np.vstack([rref, np.eye(70, dtype=int)[-1]]), prime)
    with pytest.raises(VerificationError, match=f"the input has rank {len(rref)}"):
        verify(matrix, from_dense(larger, prime))


@pytest.mark.parametrize("prime", [65521, 2**32 - 5])
@pytest.mark.parametrize("lanes", ["few", "full"])
def test_sums_of_the_largest_products_are_exact(prime, lanes):
    length = 2**17 + 5
    panel = Panel(length, FEW_LANES if lanes == "few" else full_lanes(prime), prime)
    panel.x[:] = prime - 1 - np.arange(panel.x.shape[1])
    products = panel.products(from_dense(np.full((1, length), -1), prime))
    assert products[0].tolist() == [length * (k + 1) % prime for k in range(panel.x.shape[1])]

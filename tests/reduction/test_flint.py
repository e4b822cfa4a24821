"""Reductions of random and structured matrices against FLINT."""

import numpy as np
import pytest
from examples import low_rank, nearly_triangular, sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import flint_rref, from_dense, to_dense

import gbla
from gbla.api import new_rows

PRIMES = [2, 3, 251, 65521, 65537, 8388593, 8388617, 2147483647, 4294967291]
EDGES = [0, 1, 2, 15, 16, 17, 63, 64, 65, 127, 128, 129, 255, 256, 257]
METHODS = [
    {"order": "new"},
    {"order": "standard"},
    {"probabilistic": True, "path": "packed"},
    {"path": "sparse"},
    {"path": "narrow"},
    {"path": "narrow", "probabilistic": True},
    {"variant": "fl"},
    {"variant": "v0.2", "order": "new"},
    *(
        {"variant": "v0.1", "order": order, "lines": lines}
        for order in ("standard", "new")
        for lines in (1, 2, 4)
    ),
    {"variant": "v0.1", "elimination": "blocked"},
]
methods = pytest.mark.parametrize("method", METHODS, ids=lambda m: "-".join(map(str, m.values())))
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)
cuts = st.fixed_dictionaries(
    {
        "block_size": st.sampled_from([16, 32, 64, 128, 256, 1024, 2**40]),
        "task_size": st.sampled_from([None, None, 1, 3]),
        "cut_for": st.sampled_from([1, 2, 32]),
    }
)


def check(array, prime, **keywords):
    """Both forms must span what FLINT finds, and the plain one be an echelon form."""
    expected, matrix = flint_rref(array, prime), from_dense(array, prime)
    reduced = gbla.echelon(matrix, reduced=True, **keywords)
    assert np.array_equal(to_dense(reduced.matrix), expected)
    plain = gbla.echelon(matrix, **keywords)
    rows = to_dense(plain.matrix)
    leads = [np.flatnonzero(row)[0] for row in expected]
    assert [np.flatnonzero(row)[0] for row in rows] == leads == plain.pivots.tolist()
    assert (rows[np.arange(len(rows)), leads] == 1).all()
    assert plain.matrix.nonzeros == np.count_nonzero(rows)
    assert np.array_equal(flint_rref(rows, prime), expected)
    assert plain.digest() == reduced.digest()


@methods
@seeded
@given(st.sampled_from(PRIMES), st.tuples(*[st.sampled_from(EDGES)] * 3), cuts, st.integers(0, 99))
def test_nearly_triangular_matrices_on_either_side_of_block_edges(method, prime, parts, cut, seed):
    random = np.random.default_rng(seed)
    array = nearly_triangular(random, prime, *parts, density=random.choice([0.005, 0.1, 1.0]))
    check(array, prime, **method, **cut)


@seeded
@given(st.sampled_from(PRIMES), st.tuples(*[st.sampled_from(EDGES)] * 3), st.integers(0, 999))
def test_whichever_path_is_chosen(prime, parts, seed):
    random = np.random.default_rng(seed)
    array = nearly_triangular(random, prime, *parts, density=random.choice([0.005, 0.1, 1.0]))
    check(array, prime, probabilistic=seed % 2 == 1, cut_for=random.choice([1, 2, 32]))


@methods
@pytest.mark.parametrize("prime", [2, 3, 65521, 8388593, 4294967291])
def test_random_matrices(method, prime):
    random = np.random.default_rng(prime)
    check(sparse(random, prime, 150, 170, 1.0), prime, **method)
    check(sparse(random, prime, 190, 130, 0.02), prime, **method)
    check(low_rank(random, prime, 280, 140, 30, 0.2), prime, block_size=16, **method)


@methods
@pytest.mark.parametrize("prime", [65521, 8388593, 4294967291])
def test_entries_that_would_overflow_the_sums(method, prime):
    """With A = 1, every sum in C·B has 600 equal terms, each as large as a term can be."""
    pivots, half = 600, prime // 2
    for left, right in [(half, half), (half, -half), (-half, half | 255), (half - 249, -half)]:
        array = np.zeros((pivots + 3, pivots + 3), np.int64)
        array[:pivots, :pivots] = np.eye(pivots, dtype=np.int64)
        array[:pivots, pivots:], array[pivots:, :pivots] = right, left
        array[pivots:, pivots:] = pivots * left * right % prime  # so that D reduces to this:
        array[-1, -2:] += [1, 5]
        result = gbla.echelon(from_dense(array, prime), **method)
        assert result.rank == pivots + 1
        assert to_dense(result.matrix)[-1, -3:].tolist() == [0, 1, 5]


@pytest.mark.parametrize("field", ["float32", "uint32"])
@pytest.mark.parametrize("prime", [2, 3, 65521])
@pytest.mark.parametrize("variant", [None, "v0.1"])
def test_a_wider_field_gives_the_same_answer(field, prime, variant):
    array = nearly_triangular(np.random.default_rng(5), prime, 200, 70, 90)
    check(array, prime, field=field, variant=variant)


def test_rank_that_shows_only_in_late_rows_and_columns():
    random = np.random.default_rng(3)
    array = low_rank(random, 65521, 700, 500, 20)
    for row in random.choice(700, 12, replace=False):
        array[row, random.integers(500)] += 1
    check(array, 65521, block_size=32, cut_for=32)


def test_the_rows_that_algorithm_3_as_printed_gets_wrong():
    array = np.array([[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]])
    assert gbla.rank(from_dense(array, 65521), variant="fl") == 3


def test_far_more_columns_than_nonzeros():
    columns = np.array([5, 2**31 - 2, 5, 70], np.uint32)
    start = np.array([0, 2, 4])
    matrix = gbla.Matrix(7, (2, 2**31 - 1), start, columns, start[:-1], np.full(4, 2, np.uint16))
    result = gbla.echelon(matrix, reduced=True)
    assert result.pivots.tolist() == [5, 70]
    assert result.matrix.columns.tolist() == [5, 2**31 - 2, 70, 2**31 - 2]
    assert result.matrix.values.tolist() == [1, 1, 1, 6]


@pytest.mark.parametrize("probabilistic", [False, True])
def test_new_rows_are_those_of_the_reduced_form_with_new_leads(probabilistic):
    array = nearly_triangular(np.random.default_rng(8), 65521, 300, 150, 120)
    known = {np.flatnonzero(row)[0] for row in array if row.any()}
    expected = [row for row in flint_rref(array, 65521) if np.flatnonzero(row)[0] not in known]
    result = new_rows(from_dense(array, 65521), probabilistic=probabilistic, verify=True)
    assert len(expected) > 50
    assert np.array_equal(to_dense(result.matrix), expected)

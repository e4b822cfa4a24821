"""Groups of pivot rows with nearly the same terms, which a narrow strip applies at once."""

import numpy as np
import pytest
from reference import flint_rref, to_dense

import gbla
from gbla.kernels.direct.groups import entries_that_follow
from gbla.kernels.direct.tasks import STRIPS
from gbla.kernels.simd.groups import CHUNK, GROUP
from gbla.matrix.matrix import value_type
from gbla.matrix.products import from_products
from gbla.reduction.direct import costs
from gbla.reduction.splicing.splice import splice

TERMS, SHIFTS = 2 * CHUNK + 200, [0, 150, 300]


def supports(random, count, flaws):
    """Polynomials whose leads lie close together, and whose tails differ in about `flaws` terms."""
    leads = np.sort(random.choice(2 * count, count, replace=False))
    common = np.arange(TERMS) < CHUNK + 300  # one whole chunk of consecutive terms, then gaps
    common |= random.random(TERMS) < 0.8
    for lead in leads:
        own = common ^ (random.random(TERMS) < flaws / TERMS)
        own[:lead], own[lead], own[-8:] = False, True, True
        yield np.flatnonzero(own)


def products(random, prime, flaws, shuffled=False, extreme=False, lower=21):
    """Return a matrix of shifts of polynomials. Column c is the monomial x^-c in one variable."""
    pivots = list(supports(random, GROUP + 8, flaws))
    first = pivots[0][0]  # the lower rows begin here, and are too long to become pivot rows
    every = [*pivots, *[np.arange(first, TERMS + SHIFTS[-1])] * lower]
    rows = [(number, shift) for shift in SHIFTS for number in range(len(pivots))]
    rows += [(len(pivots) + number, 0) for number in range(lower)]
    keys = np.arange(TERMS + SHIFTS[-1], dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    exponent_of = random.permutation(len(keys)) if shuffled else np.arange(len(keys))
    terms = np.argsort(exponent_of)[np.concatenate(every)].astype(np.uint32)
    values = random.integers(1, prime, len(terms))
    if extreme:
        values = random.choice([prime - 1, prime - 1, prime // 2, 1], len(terms))
    start, (polynomials, shifts) = np.cumsum([0, *map(len, every)]), np.array(rows).T
    parts = start, terms, values.astype(value_type(prime)), polynomials, keys[shifts], keys
    return from_products(prime, keys[exponent_of], *parts)


def share_in_groups(matrix):
    rows = splice(matrix).pivot_rows.astype(np.int64)
    return entries_that_follow(matrix.source.arrays(), rows) / matrix.source.lengths[rows].sum()


def check(matrix, **settings):
    assert share_in_groups(matrix) > 0.7
    found = gbla.echelon(matrix, path="narrow", **settings).matrix
    expected = flint_rref(to_dense(matrix), matrix.prime)
    assert np.array_equal(flint_rref(to_dense(found), matrix.prime), expected)
    return to_dense(found), expected


@pytest.mark.parametrize("prime", [2, 3, 251, 65521, 65537, 2147483647, 4294967291])
@pytest.mark.parametrize("extreme", [False, True])
def test_each_prime(prime, extreme):
    check(products(np.random.default_rng(prime), prime, flaws=3, extreme=extreme))


@pytest.mark.parametrize("flaws", [0, 1, 40])
@pytest.mark.parametrize("shuffled", [False, True])
def test_rows_that_lack_terms_or_have_more(flaws, shuffled):
    for seed in range(3):
        check(products(np.random.default_rng(seed), 65521, flaws, shuffled))


def test_the_same_ends_do_not_vouch_for_terms_whose_numbers_do_not_ascend():
    """One row has, in the place of a common term, a neighbouring one with a far greater number."""
    random, count, prime = np.random.default_rng(1), 6, 65521
    exponent_of = np.r_[np.arange(0, 4 * CHUNK, 2), np.arange(1, 4 * CHUNK, 2)]
    every = [np.r_[lead, count : 2 * CHUNK] for lead in range(count)] + [np.arange(2 * CHUNK)]
    every[3][100] += 2 * CHUNK
    terms = np.concatenate(every).astype(np.uint32)
    keys = np.arange(4 * CHUNK, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    start, values = np.cumsum([0, *map(len, every)]), random.integers(1, prime, len(terms))
    parts = start, terms, values.astype(np.uint16), np.arange(count + 1), keys[[0] * (count + 1)]
    check(from_products(prime, keys[exponent_of], *parts, keys))


@pytest.mark.parametrize("prime", [65521, 2147483647])
def test_combinations_and_the_reduced_form(prime):
    matrix = products(np.random.default_rng(2), prime, flaws=3, lower=40)
    check(matrix, probabilistic=True)
    found, expected = check(matrix, reduced=True, scheduler="threads", threads=2)
    assert np.array_equal(found, expected)


def test_groups_make_the_narrow_path_the_choice_for_more_lower_rows():
    sizes = 65521, False, 77, 10**5, 10**6, 10**10, 10**6, 5e9, 1e5
    single, grouped = (costs.times(costs.Problem(*sizes, share), False, 1) for share in (0, 0.95))
    assert grouped[STRIPS] < single[costs.PACKED] == grouped[costs.PACKED] < single[STRIPS]

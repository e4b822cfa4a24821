"""Rows on demand are the rows that the matrix has."""

import dataclasses
import os
import pickle
from unittest import mock

import numpy as np
import pytest
from examples import sparse
from reference import from_dense, to_dense
from sources import SOURCES, under

from gbla.matrix.products import from_products
from schedulers.support.memory import TooLargeError, memory_bound


def example(prime, density):
    array = sparse(np.random.default_rng(1), prime, 60, 200, density) % prime
    array[:, 0] = 1
    array[7], array[8] = np.arange(200) < 90, np.arange(200) >= 90  # one run in two rows
    return array


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("prime", "density"), [(65521, 0.05), (65521, 0.9), (4294967291, 0.5)])
def test_any_rows_in_any_order(source, prime, density):
    array = example(prime, density)
    plain = from_dense(array, prime)
    matrix, rows = under(source, plain), np.array([59, 8, 0, 8, 7])
    assert np.array_equal(to_dense(matrix.take(rows)), array[rows])
    assert np.array_equal(to_dense(matrix.select(rows).part(1, 4)), array[rows[1:4]])
    assert np.array_equal(matrix.leads, (array != 0).argmax(axis=1))
    with mock.patch("gbla.matrix.matrix.surely_fits", lambda size: False):  # as if it were large
        assert all(map(np.array_equal, matrix.row(-1), plain.row(-1)))
    assert (matrix.digest(), matrix.nonzeros) == (plain.digest(), plain.nonzeros)
    assert matrix.in_memory == (source == "memory")
    for whole in (pickle.loads(pickle.dumps(matrix)), dataclasses.replace(matrix), matrix):
        assert np.array_equal(whole.columns, plain.columns)
        assert whole.in_memory and whole.digest() == plain.digest()
    with pytest.raises(IndexError):
        matrix.take([60])


def test_remembered_products_serve_only_their_multiplier_and_their_terms():
    """Row k is x^shift times a polynomial with long runs of terms, and a few gaps."""
    random = np.random.default_rng(2)
    keys = np.arange(1100, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    supports = [first + np.flatnonzero(random.random(150) < 0.99) for first in range(0, 900, 45)]
    start, terms = np.cumsum([0, *map(len, supports)]), np.concatenate(supports).astype(np.uint32)
    chosen, shifts = random.integers(20, size=300), random.integers(3, size=100).repeat(3)
    polynomials = start, terms, np.ones(len(terms), np.uint16)
    matrix = from_products(7, keys, *polynomials, chosen, keys[shifts], keys)
    products = [supports[k] + shift for k, shift in zip(chosen, shifts, strict=True)]
    assert np.array_equal(matrix.columns, np.concatenate(products))


def test_a_file_that_has_changed_is_refused():
    matrix = under("listed", from_dense(example(7, 0.5), 7))
    os.ftruncate(matrix.source.file.descriptor, 100)
    with pytest.raises(ValueError, match="has changed since it was opened"):
        matrix.row(50)


def test_columns_with_one_hash_are_refused():
    keys, one = np.array([5, 5], np.uint64), np.zeros(1, np.int64)
    polynomial = np.array([0, 1]), np.zeros(1, np.uint32), np.ones(1, np.uint16)
    with pytest.raises(ValueError, match="do not tell them apart"):
        from_products(7, keys, *polynomial, one, keys[:1] * 0, keys)


def test_the_whole_arrays_are_refused_beyond_the_bound():
    matrix = from_dense(example(7, 0.9), 7).select(np.zeros(10**5, np.int64))
    with memory_bound("1M"), pytest.raises(TooLargeError, match="the least that would do is"):
        len(matrix.columns)
    assert len(matrix.row(5)[0]) > 100

import hashlib

import flint
import numpy as np
import pytest
import scipy.sparse
from formats.samples import DENSE, assert_sound, format2, pack, random_dense
from reference import to_dense

from gbla import Matrix
from gbla.support.primes import is_prime

INTEGERS = [np.dtype(f"{sign}{size}") for sign in "iu" for size in (1, 2, 4, 8)]


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr", "dia", "dok", "lil"])
def test_any_sparse_format(layout, kind):
    dense = random_dense(0, 12, 18, 1000) - random_dense(1, 12, 18, 1000)
    matrix = Matrix.from_scipy(getattr(scipy.sparse, f"{layout}_{kind}")(dense), 257)
    assert_sound(matrix)
    assert np.array_equal(to_dense(matrix), dense % 257)


@pytest.mark.parametrize("prime", [2, 65521, 2**32 - 5])
@pytest.mark.parametrize("dtype", INTEGERS, ids=str)
def test_repeats_add_up_without_overflow_and_the_argument_is_unchanged(dtype, prime):
    low, high = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    values = np.array([high, low, high, 0, low], dtype)
    array = scipy.sparse.csr_array((values, [2, 0, 2, 1, 0], [0, 5]), shape=(1, 3))
    matrix = Matrix.from_scipy(array, prime)
    assert_sound(matrix)
    assert to_dense(matrix).tolist() == [[2 * low % prime, 0, 2 * high % prime]]
    assert array.data.tolist() == [high, low, high, 0, low]
    assert (array.indices.tolist(), array.indptr.tolist()) == ([2, 0, 2, 1, 0], [0, 5])


def test_no_memory_is_shared_with_scipy():
    array = scipy.sparse.csr_array(np.array(DENSE, np.uint16))
    matrix = Matrix.from_scipy(array, np.int64(7))
    for other in (array, matrix.to_scipy()):
        other.data[:] = other.indices[:] = other.indptr[:] = 0
    assert_sound(matrix)
    assert to_dense(matrix).tolist() == DENSE


@pytest.mark.parametrize(
    "array",
    [
        [[-1, 2**63 + 1], [0, 3]],
        [[10**30, 0], [2, -(10**40)]],
        np.array([[True, False]]),
        np.array([[-3.0, 2.0**80]]),
        np.array([[-3, 2048]], np.float16),
        np.array([[1, 2], [3, 4]], ">i4").T,
        np.zeros((0, 3), int),
    ],
)
def test_dense_arrays(array):
    expected = [[int(value) % 65521 for value in row] for row in array]
    assert to_dense(Matrix.from_scipy(array, 65521)).tolist() == expected


@pytest.mark.parametrize(
    ("array", "prime", "cause"),
    [
        (np.array([[1, 2.5]]), 7, r"entry \(0, 1\) is 2.5, not a whole number"),
        (scipy.sparse.csr_array([[np.inf]]), 7, "is inf, not a whole number"),
        ([[1, None]], 7, "is None, not a whole number"),
        ([[1j]], 7, "must hold integers"),
        ([["1"]], 7, "must hold integers"),
        ([1, 2], 7, "two dimensions"),
        (scipy.sparse.coo_array((1, 2**31)), 7, "number of columns"),
        ([[1]], 6, "modulus 6 is not prime"),
    ],
)
def test_bad_arrays_are_refused(array, prime, cause):
    with pytest.raises(ValueError, match=cause):
        Matrix.from_scipy(array, prime)


def test_shared_polynomials_are_expanded(load):
    matrix = load(format2())
    assert matrix.to_scipy().toarray().tolist() == DENSE
    fields = pack("I", *(3, 0, 3, 1), *(0, 1, 2, 0, 2, 3, 4), *(1, 2, 3, 1, 2, 3, 6))
    assert matrix.digest() == hashlib.sha256(fields).hexdigest()


def test_primality_agrees_with_flint():
    for number in (*range(2000), 65521**2, 3215031751, *range(2**32 - 30, 2**32)):
        assert is_prime(number) == flint.fmpz(number).is_prime()

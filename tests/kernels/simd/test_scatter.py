"""The direct path's inner loops against Python's integers, at the bounds that they promise."""

import numba
import numpy as np
import pytest

from gbla.kernels.simd.scatter import LINE, LINE_BYTES, WORD, subtract_multiple, subtract_multiples
from gbla.matrix.matrix import value_type
from schedulers.machine.memory import zeros

primes = pytest.mark.parametrize("prime", [2, 3, 65521, 65537, 2147483647, 2147483659, 4294967291])
on_strip = numba.njit(lambda a, b, c, d, e, f: subtract_multiples(a, b, c, d, e, f))
on_row = numba.njit(lambda a, b, c, d, e, f: subtract_multiple(a, b, c, d, e, f))


def residues(random, prime, count, least=0):
    """Mostly the extremes, of the plain form and of the centred one."""
    extremes = [least, 1, max(least, prime // 2), (prime + 1) // 2, prime - 1, prime - 1]
    return random.choice([*extremes, *random.integers(least, prime, 2)], count)


@primes
def test_a_narrow_strip_stays_in_range_however_many_rows_are_subtracted(prime):
    random, short = np.random.default_rng(prime), prime < 2**16
    strip = zeros(12 * LINE_BYTES).view(np.uint32)
    sums = strip.view(np.uint32 if short else np.uint64).reshape(12, -1)
    assert sums.shape[1] == (LINE if short else LINE // 2)
    bound = 2**30 if short else prime << 32
    sums[1] = 2**29 // prime * prime * 2 - 1 if short else bound - 1
    expected = sums[:11].astype(object)
    for step in range(600):
        if step % 200 == 0:  # the same products many times over, so that errors cannot cancel
            sums[11], values = residues(random, prime, sums.shape[1]), residues(random, prime, 11)
        columns = np.sort(random.permutation(11)[: step % 12])
        row = columns.astype(np.uint32), values[columns].astype(value_type(prime))
        on_strip(strip, 11, *row, len(columns), prime)
        expected[columns] -= np.outer(values[columns].astype(object), sums[11].astype(object))
        assert int(sums.max()) < bound
    assert (sums[:11].astype(object) % prime == expected % prime).all()


@primes
def test_one_row_reports_the_sums_that_were_zero(prime):
    random = np.random.default_rng(prime)
    sums, expected = np.zeros(300, np.uint64), np.zeros(300, object)
    for count in [WORD, *range(WORD + 1)]:
        columns, values = np.sort(random.permutation(300)[:count]), residues(random, prime, count)
        factor, were_zero = int(residues(random, prime, 1, 1)[0]), sums[columns] == 0
        row = columns.astype(np.uint32), values.astype(value_type(prime))
        bits = on_row(sums, np.uint64(factor), *row, count, prime) % 2**64
        assert bits == sum(1 << index for index in np.flatnonzero(were_zero).tolist())
        expected[columns] -= factor * values.astype(object)
        assert prime < 2**16 or int(sums.max()) < prime << 32
    assert (sums.astype(object) % prime == expected % prime).all()

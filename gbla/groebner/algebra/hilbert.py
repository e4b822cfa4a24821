"""Hilbert series, which bound the number of new polynomials that a step of F4 can find.

A series in n variables is given by its numerator N, as a tuple of coefficients from the constant
one up. The coefficient of t^d in N / (1 − t)^(n + 1) counts the monomials of degree at most d that
no leading monomial divides, which are called standard. A generic system has the fewest: special
coefficients can only lower the rank of the multiples of its polynomials.
"""

import math
from collections.abc import Sequence

import numpy as np

from gbla.groebner.algebra.divisibility import Divisors

Numerator = tuple[int, ...]
_PER_CALL = 2**14  # monomials to look for divisors of, between two chances to act on a signal


def _times_binomials(numerator: Sequence[int], degrees: Sequence[int]) -> Numerator:
    """Return the numerator times 1 − t^d for each of the degrees."""
    for degree in degrees:
        padding = [0] * degree
        pairs = zip([*numerator, *padding], [*padding, *numerator], strict=True)
        numerator = [low - high for low, high in pairs]
    return tuple(numerator)


def regular_sequence(degrees: Sequence[int]) -> Numerator:
    """Return the series of generic polynomials of these degrees, at most one for each variable."""
    return _times_binomials([1], degrees)


def determinantal(height: int, width: int, rank: int) -> Numerator:
    """Return the series of the minors of size rank + 1 of a matrix of generic linear forms.

    This is the determinant of Conca and Herzog. It is evaluated at a power of two so large that
    the coefficients, which are positive, can be read off as digits.
    """
    bits = 2 * (height + width) * (rank + 1)

    def entry(i: int, j: int) -> int:
        return sum(math.comb(i, k) * math.comb(j, k) << bits * k for k in range(min(i, j) + 1))

    rows = [[entry(height - 1 - i, width - 1 - j) for j in range(rank)] for i in range(rank)]
    value = 1
    while rows:  # Bareiss's elimination, whose last pivot is the determinant
        (pivot, *top), *rest = rows
        rows = [
            [(pivot * each - first * above) // value for each, above in zip(row, top, strict=True)]
            for first, *row in rest
        ]
        value = pivot
    value >>= bits * math.comb(rank, 2)
    digits = [value >> shift & (2**bits - 1) for shift in range(0, value.bit_length(), bits)]
    return _times_binomials(digits, [1] * ((height - rank) * (width - rank)))


def series_count(numerator: Sequence[int], variables: int, degree: int) -> int:
    """Return the coefficient of t^degree in numerator / (1 − t)^(variables + 1)."""
    terms = enumerate(numerator[: degree + 1])
    return sum(value * math.comb(variables + degree - power, variables) for power, value in terms)


def standard_count(leads: np.ndarray, degree: int, limit: int) -> int | None:
    """Return the number of standard monomials up to a degree, or None if that is much work.

    Those in the variables that the leading monomials use are listed, up to `limit` of them.
    """
    used = leads[:, leads.any(axis=0)]
    variables = used.shape[1]
    if not used.any(axis=1).all():
        return 0
    divisors, units = Divisors(used, np.arange(len(used))), np.eye(variables, dtype=np.int32)
    level, counts = np.zeros((1, variables), np.int32), [1]
    while len(level) and len(counts) <= degree:
        if sum(counts) > limit:
            return None
        parts = []
        for variable, unit in enumerate(units):  # each monomial once, by its last variable
            raised = level[~level[:, variable + 1 :].any(axis=1)] + unit
            for part in np.split(raised, range(_PER_CALL, len(raised), _PER_CALL)):
                parts.append(part[divisors.first(part) < 0])
        level = np.concatenate(parts)
        counts.append(len(level))
    return series_count(counts, leads.shape[1] - variables, degree)

"""Generators of a far higher degree than the others, such as the field equations x^p − x.

F4 would reduce such a generator in one step, whose matrix has a column for nearly every monomial
of lower degree. Its remainder by a basis of the other generators does as well, and repeated
squaring finds that with a few small matrices, provided that the remainders of the powers are short.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from gbla.groebner.algebra.polynomials import Polynomial, add, multiply
from gbla.groebner.algorithms.f4 import F4

_HIGH_DEGREE = 64  # at least
_GAP = 8  # at least, from the degree below
_MOST_PRODUCTS = 2**21  # of terms, in one multiplication
_MOST_TERMS = 256  # of a high generator, each of which takes multiplications of its own


class _TooLongError(Exception):
    """The remainders of the powers have too many terms to be multiplied cheaply."""


def low_degree_limit(polynomials: Sequence[Polynomial], above: int = 0) -> int | None:
    """Return the first degree beyond `above` after which the generators' degrees leap, if any."""
    degrees = sorted({each.degree for each in polynomials})
    for low, high in itertools.pairwise(degrees):
        if low > above and high >= max(_HIGH_DEGREE, _GAP * low):
            return low
    return None


class Squaring:
    """Takes remainders by the basis of a finished run of F4."""

    def __init__(self, run: F4) -> None:
        self._run, self._prime = run, run.store.prime
        self._units = np.eye(run.store.table.variables, dtype=np.int32)
        self._power = functools.cache(self._computed_power)

    def remainder(self, polynomial: Polynomial) -> Polynomial:
        """Return the remainder, or the polynomial itself if that would not be cheap."""
        if len(polynomial.coefficients) > _MOST_TERMS:
            return polynomial
        terms = []
        try:
            for exponents, coefficient in zip(*polynomial, strict=True):
                term = Polynomial(0 * exponents[None], coefficient[None])
                for variable in np.flatnonzero(exponents).tolist():
                    term = self._product(term, self._power(variable, int(exponents[variable])))
                terms.append(term)
        except _TooLongError:
            return polynomial
        return add(terms, self._prime)

    def _computed_power(self, variable: int, exponent: int) -> Polynomial:
        single = Polynomial(self._units[variable : variable + 1], np.ones(1, np.uint32))
        if exponent == 1:
            return single
        if exponent % 2:
            return self._product(self._power(variable, exponent - 1), single)
        root = self._power(variable, exponent // 2)
        return self._product(root, root)

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        if len(left.coefficients) * len(right.coefficients) > _MOST_PRODUCTS:
            raise _TooLongError
        return self._run.remainder(multiply(left, right, self._prime))

"""Multiplying out the brackets of a system, within a limit on the work."""

import numpy as np

from gbla.groebner.algebra.monomials import MAXIMUM_DEGREE
from gbla.groebner.algebra.polynomials import Polynomial, collect
from schedulers.support.memory import require_memory

MOST_PRODUCTS = 3_000_000  # of two terms, in one file
_PRODUCTS_A_CHARACTER = 4  # so that a long file may have many small brackets
_VARIABLES_A_PRODUCT = 16  # with more variables, a product counts several times


class Expansion:
    """The products of polynomials that one text of so many characters may ask for."""

    def __init__(self, variables: int, prime: int, characters: int) -> None:
        self._variables, self._prime = variables, prime
        weight = -(-variables // _VARIABLES_A_PRODUCT)
        self._limit = self._left = (MOST_PRODUCTS + _PRODUCTS_A_CHARACTER * characters) // weight

    def _check(self, degree: int, products: int) -> None:
        if degree > MAXIMUM_DEGREE:
            raise ValueError(f"the term is too large: degrees go up to {MAXIMUM_DEGREE}")
        if products > self._left:
            raise ValueError(
                f"the expansion is too large: multiplying out this file's brackets takes more "
                f"than {self._limit} products of terms. Expand it in an algebra system"
            )

    def product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        """Return left × right. A polynomial without terms is zero."""
        if not (count := len(left.coefficients) * len(right.coefficients)):
            return right if len(left.coefficients) else left
        self._check(left.degree + right.degree, count)
        self._left -= count
        require_memory(count * (48 + 24 * self._variables), "this product")
        exponents = (left.exponents[:, None] + right.exponents).reshape(count, self._variables)
        values = np.outer(left.coefficients.astype(np.uint64), right.coefficients) % self._prime
        return collect(exponents, values.ravel().astype(np.int64), self._prime)

    def power(self, base: Polynomial, exponent: int) -> Polynomial:
        """Return base^exponent, for a nonzero base and an exponent from 1 up."""
        self._check(base.degree * exponent, 0)
        if exponent == 1:
            return base
        result = self.power(base, done := exponent // 2)
        # Squaring is cheaper in one variable, and a factor at a time is cheaper in many.
        if len(result.coefficients) <= done * len(base.coefficients):
            result, done = self.product(result, result), 2 * done
        self._check(0, (exponent - done) * len(result.coefficients) * len(base.coefficients))
        for _ in range(exponent - done):
            result = self.product(result, base)
        return result

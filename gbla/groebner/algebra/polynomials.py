"""Polynomials over a prime field, and systems of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gbla.groebner.algebra.hilbert import Numerator, regular_sequence
from gbla.groebner.algebra.monomials import descending


class Polynomial(NamedTuple):
    """Distinct monomials, descending in grevlex, and their coefficients in 1..prime-1."""

    exponents: np.ndarray  # int32 [terms, variables]
    coefficients: np.ndarray  # uint32 [terms]

    @property
    def degree(self) -> int:
        return int(self.exponents[0].sum())


def collect(exponents: np.ndarray, coefficients: np.ndarray, prime: int) -> Polynomial:
    """Return the sum of terms that come in any order, with int64 coefficients."""
    order = descending(exponents)
    exponents = exponents[order].astype(np.int32)
    firsts = np.flatnonzero(np.diff(exponents, axis=0, prepend=-1).any(axis=1))
    sums = np.add.reduceat(coefficients[order] % prime, firsts) % prime
    return Polynomial(exponents[firsts[sums != 0]], sums[sums != 0].astype(np.uint32))


def add(polynomials: Sequence[Polynomial], prime: int) -> Polynomial:
    """Return the sum of one or more polynomials."""
    exponents, coefficients = map(np.concatenate, zip(*polynomials, strict=True))
    return collect(exponents, coefficients.astype(np.int64), prime)


def multiply(left: Polynomial, right: Polynomial, prime: int) -> Polynomial:
    """Return the product, by forming every product of two terms."""
    exponents = (left.exponents[:, None] + right.exponents).reshape(-1, left.exponents.shape[1])
    products = np.outer(left.coefficients.astype(np.uint64), right.coefficients) % np.uint64(prime)
    return collect(exponents, products.ravel().astype(np.int64), prime)


@dataclass(frozen=True, eq=False)
class System:
    """Nonzero polynomials in `variables`, of which the first is the largest.

    With a `symmetry` N, the k-th variable has the weight k modulo N (from 0), and all terms of a
    polynomial have one weight. Every matrix then falls into N independent blocks.
    """

    variables: tuple[str, ...]
    prime: int
    polynomials: tuple[Polynomial, ...]
    symmetry: int | None = None
    series: Numerator | None = None  # of a generic system of its kind, if its family knows that

    def least_series(self) -> Numerator | None:
        """Return a Hilbert series that this system's is nowhere below, if one is known."""
        if self.series is None and len(self.polynomials) <= len(self.variables):
            return regular_sequence([each.degree for each in self.polynomials])
        return self.series

    def homogenised(self) -> "System":
        """Return the system made homogeneous by a new, smallest variable, unless it is already."""
        gaps = [each.degree - each.exponents.sum(axis=1) for each in self.polynomials]
        if not any(gap.any() for gap in gaps):
            return self
        name = "h"
        while name in self.variables:
            name += "h"
        polynomials = tuple(
            Polynomial(np.column_stack((exponents, gap)).astype(np.int32), coefficients)
            for (exponents, coefficients), gap in zip(self.polynomials, gaps, strict=True)
        )
        return replace(self, variables=(*self.variables, name), polynomials=polynomials)

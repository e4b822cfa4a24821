"""Polynomials over a prime field, and systems of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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
        return System((*self.variables, name), self.prime, polynomials, self.symmetry)

"""Dense homogeneous polynomials, for the families that are built from products of linear forms."""

import itertools
import math

import numpy as np

from gbla.groebner.algebra.monomials import MonomialTable, pack


class Forms:
    """Forms up to a degree, each a uint64 vector with a coefficient for each of `monomials[d]`."""

    def __init__(self, variables: int, degree: int, prime: int) -> None:
        self.prime = prime
        self.monomials = [np.zeros((1, variables), np.int32)]
        self._shifts = []  # [d][variable]: where multiplication takes each monomial of degree d
        for _ in range(degree):
            table = MonomialTable(variables)
            units = np.eye(variables, dtype=np.int32)
            self._shifts.append([table.insert(pack(self.monomials[-1] + unit)) for unit in units])
            self.monomials.append(table.exponents())

    @staticmethod
    def length(variables: int, degree: int) -> int:
        return math.comb(variables + degree - 1, degree)

    def combine(self, linear: np.ndarray, forms: np.ndarray, degree: int) -> np.ndarray:
        """Return the sum of `linear[k]` times `forms[k]`, the latter all of this degree."""
        total = np.zeros(len(self.monomials[degree + 1]), np.uint64)
        if len(forms) * self.prime**2 < 2**53:  # so the sums are exact in floating point
            sums = (linear.T.astype(float) @ forms.astype(float)).astype(np.int64).view(np.uint64)
        else:
            sums = (linear.T[:, :, None] * forms % self.prime).sum(axis=1)
        for part, shift in zip(sums, self._shifts[degree], strict=True):
            total[shift] += part
        return total % self.prime

    def minors(self, entries: np.ndarray, size: int) -> list[np.ndarray]:
        """Return all minors of this size of a matrix of linear forms, by Laplace expansion."""
        height, width, _ = entries.shape
        minors: dict[tuple[tuple[int, ...], ...], np.ndarray] = {((), ()): np.ones(1, np.uint64)}
        for degree in range(size):
            smaller, minors = minors, {}
            for rows in itertools.combinations(range(size - degree - 1, height), degree + 1):
                for columns in itertools.combinations(range(width), degree + 1):
                    linear = entries[rows[0], list(columns)]
                    linear[1::2] = (self.prime - linear[1::2]) % self.prime
                    rests = (columns[:k] + columns[k + 1 :] for k in range(degree + 1))
                    cofactors = np.array([smaller[rows[1:], rest] for rest in rests])
                    minors[rows, columns] = self.combine(linear, cofactors, degree)
        return list(minors.values())

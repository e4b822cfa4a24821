"""The polynomials of a computation, in flat arrays that compiled code and matrices share."""

from collections.abc import Sequence

import numpy as np

from gbla.groebner.algebra.monomials import MonomialTable, pack, unpack
from gbla.groebner.algebra.polynomials import Polynomial
from gbla.matrix.matrix import value_type
from gbla.support.memory import require_memory

SparseRow = tuple[np.ndarray, np.ndarray]  # columns and values, as `Matrix.row` gives them


class PolynomialStore:
    """Monic polynomials, numbered in the order of arrival and never changed.

    Polynomial i has the monomials `terms[start[i]:start[i + 1]]`, descending, as numbers in
    `table`, and the coefficients in the same part of `values`. `leads[i]` is its lead.
    """

    def __init__(self, variables: int, prime: int) -> None:
        self.prime = prime
        self.table = MonomialTable(variables)
        self.start = np.zeros(1, np.int64)
        self.terms = np.empty(0, np.uint32)
        self.values: np.ndarray = np.empty(0, value_type(prime))
        self.leads = np.empty((0, variables), np.int32)

    def __len__(self) -> int:
        return len(self.leads)

    def row(self, number: int) -> SparseRow:
        """Return the terms and the values of a polynomial."""
        span = slice(self.start[number], self.start[number + 1])
        return self.terms[span], self.values[span]

    def polynomial(self, number: int) -> Polynomial:
        terms, values = self.row(number)
        exponents = unpack(self.table.packed[terms], self.table.variables)
        return Polynomial(exponents, values.astype(np.uint32))

    def add_polynomials(self, polynomials: Sequence[Polynomial]) -> np.ndarray:
        """Add nonzero polynomials, made monic, and return their numbers."""
        rows = []
        for exponents, coefficients in polynomials:
            inverse = pow(int(coefficients[0]), -1, self.prime)
            values = coefficients.astype(np.uint64) * inverse % self.prime
            rows.append((self.table.insert(pack(exponents)), values))
        return self._add(rows, np.arange(self.table.count, dtype=np.uint32))

    def add_rows(self, rows: Sequence[SparseRow], monomials: np.ndarray) -> np.ndarray:
        """Add monic rows whose columns stand for `monomials`, and return their numbers."""
        used = np.zeros(len(monomials), bool)
        for columns, _ in rows:
            used[columns] = True
        numbers = np.zeros(len(monomials), np.uint32)
        numbers[used] = self.table.insert(pack(monomials[used]))
        return self._add(rows, numbers)

    def _add(self, rows: Sequence[SparseRow], term_of_column: np.ndarray) -> np.ndarray:
        numbers = np.arange(len(self), len(self) + len(rows))
        used = int(self.start[-1])
        stops = used + np.cumsum([len(columns) for columns, _ in rows], dtype=np.int64)
        self.start = np.concatenate((self.start, stops))
        if self.start[-1] > len(self.terms):
            capacity = int(self.start[-1]) * 3 // 2
            require_memory(capacity * (4 + self.values.itemsize), "the basis")
            self.terms = _enlarged(self.terms[:used], capacity)
            self.values = _enlarged(self.values[:used], capacity)
        for number, (columns, values) in zip(numbers.tolist(), rows, strict=True):
            terms, coefficients = self.row(number)
            terms[:], coefficients[:] = term_of_column[columns], values
        leads = self.table.packed[self.terms[self.start[numbers]]]
        self.leads = np.concatenate((self.leads, unpack(leads, self.table.variables)))
        return numbers


def _enlarged(array: np.ndarray, capacity: int) -> np.ndarray:
    larger = np.empty(capacity, array.dtype)
    larger[: len(array)] = array
    return larger

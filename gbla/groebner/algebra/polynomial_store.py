"""The polynomials of a computation, in flat arrays that compiled code and matrices share."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gbla.groebner.algebra.monomials import MonomialTable, pack, unpack
from gbla.groebner.algebra.polynomials import Polynomial
from gbla.matrix.matrix import value_type
from schedulers.compiled.jit import compiled
from schedulers.support.memory import require_memory

SparseRow = tuple[np.ndarray, np.ndarray]  # columns and values, as `Matrix.row` gives them
_COPIED_AT_ONCE = 2**24  # elements, so that a signal need not wait for gigabytes


class Supports(NamedTuple):
    """The terms of each polynomial as bit masks.

    For each k in `start[i]:start[i + 1]`, polynomial i has the terms 64·words[k] + b for which bit
    b of `masks[k]` is set. Monomials are mostly numbered in their order, so masks are mostly full.
    """

    start: np.ndarray  # int64
    words: np.ndarray  # uint32
    masks: np.ndarray  # uint64


class Addition(NamedTuple):
    """What a store has gained since some moment."""

    monomials: np.ndarray  # uint16 [count, variables]
    lengths: np.ndarray
    terms: np.ndarray
    values: np.ndarray


@compiled
def _to_masks(terms: np.ndarray, words: np.ndarray, masks: np.ndarray) -> int:
    """Write the masks of one polynomial's terms, at most one for each, and return their number."""
    count = 0
    for term in terms:
        if count == 0 or words[count - 1] != term >> 6:
            words[count], masks[count] = term >> 6, 0
            count += 1
        masks[count - 1] |= np.uint64(1) << np.uint64(term & 63)
    return count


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
        self.supports = Supports(self.start, np.empty(0, np.uint32), np.empty(0, np.uint64))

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

        def row(exponents: np.ndarray, coefficients: np.ndarray) -> SparseRow:
            inverse = pow(int(coefficients[0]), -1, self.prime)
            values = coefficients.astype(np.uint64) * inverse % self.prime
            return self.table.insert(pack(exponents)), values

        lengths = [len(each.coefficients) for each in polynomials]
        return self._add(lengths, (row(*each) for each in polynomials))

    def add_rows(self, rows: Sequence[SparseRow], monomials: np.ndarray) -> np.ndarray:
        """Add monic rows whose columns stand for `monomials`, and return their numbers."""
        used = np.zeros(len(monomials), bool)
        for columns, _ in rows:
            used[columns] = True
        numbers = np.zeros(len(monomials), np.uint32)
        numbers[used] = self.table.insert(pack(monomials[used]))
        lengths = [len(columns) for columns, _ in rows]
        return self._add(lengths, ((numbers[columns], values) for columns, values in rows))

    def since(self, polynomials: int, monomials: int) -> Addition:
        """Return what was added after the store had so many polynomials and monomials."""
        span = slice(self.start[polynomials], self.start[-1])
        exponents = self.table.exponents(monomials).astype(np.uint16)
        lengths = np.diff(self.start[polynomials:])
        return Addition(exponents, lengths, self.terms[span], self.values[span])

    def extend(self, addition: Addition) -> None:
        """Add what `since` gave in another run, at the same point of the same computation."""
        self.table.insert(pack(addition.monomials))
        cuts = np.cumsum(addition.lengths)
        terms, values = np.split(addition.terms, cuts)[:-1], np.split(addition.values, cuts)[:-1]
        self._add(addition.lengths.tolist(), zip(terms, values, strict=True))

    def _add(self, lengths: list[int], rows: Iterable[SparseRow]) -> np.ndarray:
        numbers = np.arange(len(self), len(self) + len(lengths))
        used = int(self.start[-1])
        self.start = np.concatenate((self.start, used + np.cumsum(lengths, dtype=np.int64)))
        self.terms = _with_room(self.terms, used, int(self.start[-1]))
        self.values = _with_room(self.values, used, int(self.start[-1]))
        start, words, masks = self.supports
        stops = [int(start[-1])]
        for number, row in zip(numbers.tolist(), rows, strict=True):
            terms, values = self.row(number)
            terms[:], values[:] = row
            used = stops[-1]
            words, masks = (_with_room(each, used, used + len(terms)) for each in (words, masks))
            stops.append(used + _to_masks(terms, words[used:], masks[used:]))
        self.supports = Supports(np.append(start[:-1], stops), words, masks)
        leads = self.table.packed[self.terms[self.start[numbers]]]
        self.leads = np.concatenate((self.leads, unpack(leads, self.table.variables)))
        return numbers


def _with_room(array: np.ndarray, used: int, needed: int) -> np.ndarray:
    """Return the array if it has `needed` elements, or else a longer one with its first `used`."""
    if needed <= len(array):
        return array
    require_memory(needed * array.itemsize, "the basis")  # the spare pages are not touched
    larger = np.empty(needed * 3 // 2, array.dtype)
    for first in range(0, used, _COPIED_AT_ONCE):
        part = slice(first, min(first + _COPIED_AT_ONCE, used))
        larger[part] = array[part]
    return larger

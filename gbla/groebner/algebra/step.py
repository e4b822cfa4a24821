"""The matrix of one step, kept as a monomial times a polynomial for each row."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gbla.groebner.algebra.monomials import MonomialTable, pack
from gbla.groebner.algebra.polynomial_store import PolynomialStore
from gbla.matrix.matrix import Matrix
from gbla.matrix.products import from_products
from schedulers.support.memory import surely_fits


class Multiples(NamedTuple):
    """Rows: for each, the multiple of a polynomial of the store with a given leading monomial."""

    polynomials: np.ndarray  # int64 [rows]
    leads: np.ndarray  # int32 [rows, variables]

    def take(self, rows: np.ndarray) -> "Multiples":
        return Multiples(self.polynomials[rows], self.leads[rows])

    def multipliers(self, store: PolynomialStore) -> np.ndarray:
        """Return the packed monomial by which each row's polynomial is multiplied."""
        packed = pack(self.leads)
        packed -= pack(store.leads)[self.polynomials]
        return packed


class Products(NamedTuple):
    """All that the matrix of a step needs. Keys are the hashes of `monomials.pack`.

    Row i has `lengths[i]` entries, from `first[i]` on in `terms` and `values`. The key of an
    entry's column is the sum of its term's key and the row's multiplier key.
    """

    term_keys: np.ndarray  # uint64
    terms: np.ndarray  # uint32, into `term_keys`
    values: np.ndarray
    first: np.ndarray  # int64 [rows]
    lengths: np.ndarray  # int64 [rows]
    multiplier_keys: np.ndarray  # uint64 [rows]
    column_keys: np.ndarray  # uint64 [columns]

    def matrix(self, prime: int) -> Matrix:
        """Return the matrix, which makes its rows on demand."""
        bounds = np.column_stack((self.first, self.first + self.lengths)).ravel()
        rows = np.arange(0, len(bounds), 2)  # as if every row had a polynomial of its own
        entries = self.terms, self.values
        keys = self.multiplier_keys, self.column_keys
        return from_products(prime, self.term_keys, bounds, *entries, rows, *keys)


@dataclass(frozen=True, eq=False)
class Step:
    """A matrix as it stands before its reduction. Its size is known without forming any entry."""

    store: PolynomialStore
    rows: Multiples
    lengths: np.ndarray  # int64 [rows]: how many terms of its polynomial each row has
    monomials: np.ndarray  # int32 [columns, variables], descending

    @classmethod
    def of(cls, store: PolynomialStore, rows: Multiples, monomials: np.ndarray) -> "Step":
        """Return the step of these rows, all of whose monomials are among `monomials`."""
        return cls(store, rows, np.diff(store.start)[rows.polynomials], monomials)

    def take(self, rows: np.ndarray) -> "Step":
        """Return the step of these rows, in this order, on the same columns."""
        return Step(self.store, self.rows.take(rows), self.lengths[rows], self.monomials)

    @property
    def degree(self) -> int:
        return int(self.monomials[:1].sum())

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lengths), len(self.monomials)

    @property
    def nonzeros(self) -> int:
        return int(self.lengths.sum())

    @property
    def known_pivots(self) -> int:
        """The number of different leading monomials among the rows."""
        return MonomialTable.of(self.rows.leads).count

    def products(self) -> Products:
        store = self.store
        return Products(
            store.table.packed[: store.table.count, 0].copy(),
            store.terms[: store.start[-1]],
            store.values[: store.start[-1]],
            store.start[self.rows.polynomials],
            self.lengths,
            self.rows.multipliers(store)[:, 0].copy(),
            pack(self.monomials)[:, 0].copy(),
        )

    @functools.cached_property
    def matrix(self) -> Matrix:
        """The matrix, which unless it is small makes its rows on demand."""
        matrix = self.products().matrix(self.store.prime)
        return matrix.take(np.arange(self.shape[0])) if surely_fits(4 * self.nonzeros) else matrix

"""Faugère's F4 in grevlex: all pairs of the lowest degree are reduced at once, in one matrix."""

from collections.abc import Iterator

import numpy as np

from gbla.groebner.algebra.divisibility import Divisors
from gbla.groebner.algebra.monomials import descending
from gbla.groebner.algebra.polynomial_store import PolynomialStore
from gbla.groebner.algebra.polynomials import System
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.groebner.algorithms.pairs import Pairs
from gbla.groebner.algorithms.symbolic import Multiples, Step, assemble, preprocess


class F4:
    """One run of F4. When `steps` is exhausted, `reduced_basis` gives the result."""

    def __init__(self, system: System, algebra: LinearAlgebra) -> None:
        self.store = PolynomialStore(len(system.variables), system.prime)
        self._algebra = algebra
        self._pairs = Pairs()
        generators = self.store.add_polynomials(system.polynomials)
        self._pairs.update(self.store.leads, generators[descending(self.store.leads)])

    def steps(self) -> Iterator[Step]:
        """Yield each matrix, and reduce it only when the next is asked for.

        Rows come by leading column, and within one the shortest first.
        """
        store = self.store
        while len(self._pairs):
            halves = self._pairs.select(store.leads)
            rows, monomials = preprocess(store, halves, self._reducers().first, covered=True)
            lengths = np.diff(store.start)[rows.polynomials]
            rows = rows.take(np.lexsort((rows.polynomials, lengths)))
            step = assemble(store, rows.take(descending(rows.leads)), monomials)
            yield step
            elements = store.add_rows(self._algebra.new_rows(step.matrix), monomials)
            self._pairs.update(store.leads, elements)

    def _reducers(self) -> Divisors:
        """Return the minimal elements, by ascending degree and within one by descending lead.

        Those of low degree are the sparse ones, and a large lead leaves a small multiplier, whose
        products are mostly columns already.
        """
        leads = self.store.leads[self._pairs.minimal]
        order = np.lexsort((*leads.T, leads.sum(axis=1)))
        return Divisors(leads[order], self._pairs.minimal[order])

    def reduced_basis(self) -> np.ndarray:
        """Return the numbers in `store` of the reduced basis, by ascending leading monomials."""
        store, reducers = self.store, self._reducers()
        basis = self._pairs.minimal[descending(store.leads[self._pairs.minimal])[::-1]]
        reducible = reducers.first(store.table.exponents()) >= 0
        stale = np.array([reducible[store.row(number)[0][1:]].any() for number in basis], bool)
        if count := int(stale.sum()):
            elements = Multiples(basis[stale], store.leads[basis[stale]])
            matrix, monomials = assemble(
                store, *preprocess(store, elements, reducers.first, covered=False)
            )
            rows = [matrix.row(index) for index in range(matrix.shape[0])]
            tails = [(columns[1:], values[1:]) for columns, values in rows[:count]]
            tails = self._algebra.remainders(tails, rows[count:], len(monomials), store.prime)
            reduced = [
                (np.append(row[0][0], tail[0]), np.append(row[1][0], tail[1]))
                for row, tail in zip(rows[:count], tails, strict=True)
            ]
            basis[stale] = store.add_rows(reduced, monomials)
        return basis

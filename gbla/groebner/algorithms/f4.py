"""Faugère's F4 in grevlex: all pairs of the lowest degree are reduced at once, in one matrix."""

from collections.abc import Iterator

import numpy as np

from gbla.groebner.algebra.divisibility import Divisors
from gbla.groebner.algebra.monomials import descending
from gbla.groebner.algebra.polynomial_store import Pool
from gbla.groebner.algebra.polynomials import System
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.groebner.algorithms.pairs import Pairs
from gbla.groebner.algorithms.symbolic import Multiples, Step, assemble, preprocess


class F4:
    """One run of F4. When `steps` is exhausted, `reduced_basis` gives the result."""

    def __init__(self, system: System, algebra: LinearAlgebra) -> None:
        self.pool = Pool(len(system.variables), system.prime)
        self._algebra = algebra
        self._pairs = Pairs()
        generators = self.pool.add_polynomials(system.polynomials)
        self._pairs.update(self.pool.leads, generators[descending(self.pool.leads)])

    def steps(self) -> Iterator[Step]:
        """Yield each matrix, and reduce it only when the next is asked for.

        Rows come by leading column, and within one the shortest first.
        """
        pool = self.pool
        while len(self._pairs):
            halves = self._pairs.select(pool.leads)
            rows, monomials = preprocess(pool, halves, self._reducers().first, covered=True)
            lengths = np.diff(pool.start)[rows.polynomials]
            rows = rows.take(np.lexsort((rows.polynomials, lengths)))
            step = assemble(pool, rows.take(descending(rows.leads)), monomials)
            yield step
            elements = pool.add_rows(self._algebra.new_rows(step.matrix), monomials)
            self._pairs.update(pool.leads, elements)

    def _reducers(self) -> Divisors:
        """Return the minimal elements, by ascending degree and within one by descending lead.

        Those of low degree are the sparse ones, and a large lead leaves a small multiplier, whose
        products are mostly columns already.
        """
        leads = self.pool.leads[self._pairs.minimal]
        order = np.lexsort((*leads.T, leads.sum(axis=1)))
        return Divisors(leads[order], self._pairs.minimal[order])

    def reduced_basis(self) -> np.ndarray:
        """Return the numbers in `pool` of the reduced basis, by ascending leading monomials."""
        pool, reducers = self.pool, self._reducers()
        basis = self._pairs.minimal[descending(pool.leads[self._pairs.minimal])[::-1]]
        reducible = reducers.first(pool.table.exponents()) >= 0
        stale = np.array([reducible[pool.row(number)[0][1:]].any() for number in basis], bool)
        if count := int(stale.sum()):
            elements = Multiples(basis[stale], pool.leads[basis[stale]])
            matrix, monomials = assemble(
                pool, *preprocess(pool, elements, reducers.first, covered=False)
            )
            rows = [matrix.row(index) for index in range(matrix.shape[0])]
            tails = [(columns[1:], values[1:]) for columns, values in rows[:count]]
            tails = self._algebra.remainders(tails, rows[count:], len(monomials), pool.prime)
            reduced = [
                (np.append(row[0][0], tail[0]), np.append(row[1][0], tail[1]))
                for row, tail in zip(rows[:count], tails, strict=True)
            ]
            basis[stale] = pool.add_rows(reduced, monomials)
        return basis

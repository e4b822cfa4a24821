"""Faugère's F4 in grevlex: all pairs of the lowest degree are reduced at once, in one matrix."""

import numpy as np

from gbla.groebner.algebra.divisibility import Divisors
from gbla.groebner.algebra.hilbert import series_count, standard_count
from gbla.groebner.algebra.monomials import descending
from gbla.groebner.algebra.polynomial_store import SparseRow
from gbla.groebner.algebra.polynomials import Polynomial, System
from gbla.groebner.algebra.step import Multiples, Step
from gbla.groebner.algorithms.computation import Computation, State
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.groebner.algorithms.pairs import Pairs
from gbla.groebner.algorithms.symbolic import Report
from gbla.groebner.algorithms.symmetry import block_of, has_weight


class F4(Computation):
    """One run of F4. When `steps` is exhausted, `reduced_basis` gives the result."""

    def __init__(self, system: System, algebra: LinearAlgebra, report: Report | None = None):
        super().__init__(system, algebra, report)
        self._pairs = Pairs()
        self._series = system.least_series()
        self._fallen = False  # whether a new polynomial has had a lower degree than its step
        generators = self.store.add_polynomials(system.polynomials)
        self._pairs.update(self.store.leads, generators[descending(self.store.leads)])

    def next_step(self) -> Step | None:
        """Rows come by leading column, and within one the shortest first."""
        if not len(self._pairs):
            return None
        halves = self._pairs.select(self.store.leads)
        step = self.preprocessor.step(halves, self._reducers().first, covered=True)
        places = np.argsort(np.argsort(np.diff(self.store.start), kind="stable"))
        order = np.argsort(places[step.rows.polynomials])  # ties have different leads
        return step.take(order[descending(step.rows.leads[order])])

    def reduce(self, step: Step, probabilistic: bool = False) -> None:
        chance = {"probabilistic": True} if probabilistic else {}
        rows, symmetry = [], self.symmetry
        for weight in range(symmetry or 1):
            block = block_of(step, symmetry, weight)
            found = self.algebra.new_rows(block.matrix, **chance) if block.shape[0] else []
            if symmetry:
                columns = np.flatnonzero(has_weight(step.monomials, symmetry, weight))
                found = [(columns.astype(np.uint32)[own], values) for own, values in found]
            rows += found
        elements = self.store.add_rows(sorted(rows, key=lambda row: row[0][0]), step.monomials)
        self._fallen |= bool((self.store.leads[elements].sum(axis=1) < step.degree).any())
        self._pairs.update(self.store.leads, elements)

    def rank_bound(self, step: Step) -> int | None:
        """Return the most new polynomials that the next reduction can find, if that is known.

        Until a degree falls, the rows of a step of degree d are combinations of multiples of the
        generators of degree at most d. Each new polynomial takes one standard monomial away, and
        the series says how many of those must be left. A generic system reaches the bound.
        """
        if self._series is None or self._fallen:
            return None
        leads = self.store.leads[self._pairs.minimal]
        if (standard := standard_count(leads, step.degree, 4 * step.shape[1])) is None:
            return None
        return standard - series_count(self._series, leads.shape[1], step.degree)

    def state(self) -> State:
        pairs = self._pairs
        return {"pairs": pairs.waiting, "minimal": pairs.minimal, "fallen": np.array(self._fallen)}

    def restore(self, state: State) -> None:
        self._pairs.waiting, self._pairs.minimal = state["pairs"], state["minimal"]
        self._fallen = bool(state["fallen"])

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
        store = self.store
        basis = self._pairs.minimal[descending(store.leads[self._pairs.minimal])[::-1]]
        reducible = self._reducers().first(store.table.exponents()) >= 0
        stale = np.array([reducible[store.row(number)[0][1:]].any() for number in basis], bool)
        if stale.any():
            rows, remainders, monomials = self._remainders(basis[stale], first=1)
            reduced = [
                (np.append(row[0][0], tail[0]), np.append(row[1][0], tail[1]))
                for row, tail in zip(rows, remainders, strict=True)
            ]
            basis[stale] = store.add_rows(reduced, monomials)
        return basis

    def remainder(self, polynomial: Polynomial) -> Polynomial:
        """Return what is left of a polynomial after its reduction by the basis so far."""
        if not (self._reducers().first(polynomial.exponents) >= 0).any():
            return polynomial
        numbers = self.store.add_polynomials([polynomial])  # made monic, and no part of the basis
        _, ((columns, values),), monomials = self._remainders(numbers, first=0)
        values = values.astype(np.uint64) * polynomial.coefficients[0] % self.store.prime
        return Polynomial(monomials[columns], values.astype(np.uint32))

    def _remainders(
        self, numbers: np.ndarray, first: int
    ) -> tuple[list[SparseRow], list[SparseRow], np.ndarray]:
        """Return some polynomials as rows, the remainders of their terms from the `first` on, and
        the monomials of the columns."""
        count, elements = len(numbers), Multiples(numbers, self.store.leads[numbers])
        step = self.preprocessor.step(elements, self._reducers().first, covered=False)
        matrix = step.matrix.part(0, step.shape[0])  # in memory
        rows = [matrix.row(index) for index in range(step.shape[0])]
        parts = [(columns[first:], values[first:]) for columns, values in rows[:count]]
        remainders = self.algebra.remainders(parts, rows[count:], step.shape[1], matrix.prime)
        return rows[:count], remainders, step.monomials

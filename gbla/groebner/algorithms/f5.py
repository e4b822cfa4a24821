"""Faugère's F5 in matrix form, in grevlex: a matrix for each degree, a row for each signature.

Every row is a multiple of a row reduced in an earlier degree, or a generator. The matrix holds the
rows that pass the criteria and need reducing, and their reducers, by ascending signature. For a
regular sequence the rows are independent.
"""

from collections.abc import Iterator

import numpy as np

from gbla.groebner.algebra.divisibility import minimal_quotients
from gbla.groebner.algebra.polynomial_store import PolynomialStore
from gbla.groebner.algebra.polynomials import System
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.groebner.algorithms.ordered import reduce_in_order
from gbla.groebner.algorithms.signatures import Criteria, generator_signatures, ranks, signatures_of
from gbla.groebner.algorithms.symbolic import Multiples, Step, assemble, preprocess
from gbla.groebner.algorithms.symmetry import block_of


class F5:
    """One run of F5 on the homogenised system, its generators taken by ascending degree."""

    def __init__(self, system: System, algebra: LinearAlgebra) -> None:
        self._variables = len(system.variables)
        self._symmetry = system.symmetry
        system = system.homogenised()
        self.store = PolynomialStore(len(system.variables), system.prime)
        self._algebra = algebra
        generators = sorted(system.polynomials, key=lambda polynomial: polynomial.degree)
        self._waiting = self.store.add_polynomials(generators)
        self._generators = len(generators)  # the rest of the store is the basis
        self._signatures = generator_signatures(len(generators), len(system.variables))
        self._syzygies = self._signatures[:0]

    def steps(self) -> Iterator[Step]:
        """Yield each matrix, and reduce it only when the next is asked for."""
        store = self.store
        while True:
            elements = np.arange(self._generators, len(store))
            criteria = Criteria(store.leads, self._signatures, elements, self._syzygies)
            critical = criteria.critical_rows()
            rows = Multiples(
                np.concatenate((critical.polynomials, self._waiting)),
                np.concatenate((critical.leads, store.leads[self._waiting])),
            )
            if not len(rows.polynomials):
                return
            degrees = rows.leads.sum(axis=1)
            rows = rows.take(degrees == degrees.min())
            self._waiting = np.setdiff1d(self._waiting, rows.polynomials)
            rows, monomials = preprocess(store, rows, criteria.reducers, covered=False)
            rows = rows.take(np.argsort(ranks(signatures_of(rows, store.leads, self._signatures))))
            step = assemble(store, rows, monomials)
            yield step
            for weight in range(self._symmetry or 1):
                block = block_of(step, self._symmetry, weight)
                self._reduce(block.step, rows.take(block.rows))

    def _reduce(self, step: Step, rows: Multiples) -> None:
        """Add the rows that change to the basis, and the signatures of zeros to the syzygies."""
        changed = reduce_in_order(step.matrix, rows.polynomials < self._generators, self._algebra)
        rows = rows.take(np.array(list(changed), np.int64))
        signatures = signatures_of(rows, self.store.leads, self._signatures)
        zero = np.array([not len(columns) for columns, _ in changed.values()], bool)
        self.store.add_rows([row for row in changed.values() if len(row[0])], step.monomials)
        self._signatures = np.concatenate((self._signatures, signatures[~zero]))
        self._syzygies = np.concatenate((self._syzygies, signatures[zero]))

    def leading_monomials(self) -> np.ndarray:
        """Return the minimal leading monomials so far, in the variables of the system as given."""
        leads = self.store.leads[self._generators :, : self._variables].copy()
        return leads[minimal_quotients(leads, np.zeros(self._variables, np.int32))]

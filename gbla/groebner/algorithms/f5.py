"""Faugère's F5 in matrix form, in grevlex: a matrix for each degree, a row for each signature.

Every row is a multiple of a row reduced in an earlier degree, or a generator. The matrix holds the
rows that pass the criteria and need reducing, and their reducers, by ascending signature. For a
regular sequence the rows are independent.
"""

import numpy as np

from gbla.groebner.algebra.divisibility import minimal_quotients
from gbla.groebner.algebra.polynomials import System
from gbla.groebner.algebra.step import Multiples, Step
from gbla.groebner.algorithms.computation import Computation, State
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.groebner.algorithms.ordered import reduce_in_order
from gbla.groebner.algorithms.signatures import Criteria, generator_signatures, ranks, signatures_of
from gbla.groebner.algorithms.symbolic import Report
from gbla.groebner.algorithms.symmetry import block_of


class F5(Computation):
    """One run of F5 on the homogenised system, its generators taken by ascending degree."""

    def __init__(self, system: System, algebra: LinearAlgebra, report: Report | None = None):
        self._variables = len(system.variables)
        system = system.homogenised()
        super().__init__(system, algebra, report)
        generators = sorted(system.polynomials, key=lambda polynomial: polynomial.degree)
        self._waiting = self.store.add_polynomials(generators)
        self._generators = len(generators)  # the rest of the store is the basis
        self._signatures = generator_signatures(len(generators), len(system.variables))
        self._syzygies = self._signatures[:0]

    def next_step(self) -> Step | None:
        """Rows come by ascending signature."""
        store = self.store
        elements = np.arange(self._generators, len(store))
        criteria = Criteria(store.leads, self._signatures, elements, self._syzygies)
        critical = criteria.critical_rows()
        rows = Multiples(
            np.concatenate((critical.polynomials, self._waiting)),
            np.concatenate((critical.leads, store.leads[self._waiting])),
        )
        if not len(rows.polynomials):
            return None
        degrees = rows.leads.sum(axis=1)
        rows = rows.take(degrees == degrees.min())
        self._waiting = np.setdiff1d(self._waiting, rows.polynomials)
        step = self.preprocessor.step(rows, criteria.reducers, covered=False)
        return step.take(np.argsort(ranks(signatures_of(step.rows, store.leads, self._signatures))))

    def reduce(self, step: Step, probabilistic: bool = False) -> None:
        """Each row has its own signature, so rows cannot be combined at random."""
        for weight in range(self.symmetry or 1):
            self._reduce_block(block_of(step, self.symmetry, weight))

    def state(self) -> State:
        return {
            "waiting": self._waiting,
            "signatures": self._signatures,
            "syzygies": self._syzygies,
        }

    def restore(self, state: State) -> None:
        self._waiting, self._signatures = state["waiting"], state["signatures"]
        self._syzygies = state["syzygies"]

    def _reduce_block(self, step: Step) -> None:
        """Add the rows that change to the basis, and the signatures of zeros to the syzygies."""
        rows = step.rows
        changed = reduce_in_order(step.matrix, rows.polynomials < self._generators, self.algebra)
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

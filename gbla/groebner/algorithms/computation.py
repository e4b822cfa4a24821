"""What F4 and F5 have in common: a sequence of steps, between which a run can be saved."""

import abc
from collections.abc import Iterator

import numpy as np

from gbla.groebner.algebra.polynomial_store import PolynomialStore
from gbla.groebner.algebra.polynomials import System
from gbla.groebner.algebra.step import Step
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.groebner.algorithms.symbolic import Preprocessor, Report

State = dict[str, np.ndarray]


class Computation(abc.ABC):
    """One run on one system. `report` hears of a symbolic preprocessing that takes long."""

    def __init__(self, system: System, algebra: LinearAlgebra, report: Report | None) -> None:
        self.store = PolynomialStore(len(system.variables), system.prime)
        self.symmetry, self.algebra = system.symmetry, algebra
        self.preprocessor = Preprocessor(self.store, algebra.threads, report)

    @abc.abstractmethod
    def next_step(self) -> Step | None:
        """Return the next matrix, or None at the end. It must be reduced before the one after."""

    @abc.abstractmethod
    def reduce(self, step: Step, probabilistic: bool = False) -> None:
        """Reduce the step, and add the new polynomials to `store`."""

    @abc.abstractmethod
    def state(self) -> State:
        """Return all that the run remembers after a reduction, apart from `store`."""

    @abc.abstractmethod
    def restore(self, state: State) -> None:
        """Go on from a `state`, when `store` is as it was at that moment."""

    def steps(self) -> Iterator[Step]:
        """Yield each matrix, and reduce it only when the next is asked for."""
        while (step := self.next_step()) is not None:
            yield step
            self.reduce(step)

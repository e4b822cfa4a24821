"""The reduced Gröbner basis of a system."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gbla.groebner.algebra.polynomial_store import PolynomialStore
from gbla.groebner.algebra.polynomials import Polynomial, System
from gbla.groebner.algebra.step import Step
from gbla.groebner.algorithms.f4 import F4
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.groebner.algorithms.powers import Squaring, low_degree_limit
from gbla.groebner.algorithms.symbolic import Report


@dataclass(frozen=True, eq=False)
class Basis:
    """A reduced basis in grevlex: monic polynomials, by ascending leading monomials."""

    variables: tuple[str, ...]
    store: PolynomialStore
    elements: np.ndarray  # numbers in `store`
    steps: int
    seconds: float  # of all F4, without starting workers or compiling the reduction
    linear_algebra_seconds: float

    def __len__(self) -> int:
        return len(self.elements)

    def __iter__(self) -> Iterator[Polynomial]:
        return map(self.store.polynomial, self.elements)


def groebner_basis(
    system: System,
    on_step: Callable[[int, Step], None] | None = None,
    report: Report | None = None,
    **keywords: Any,
) -> Basis:
    """Run F4, with the keywords of `echelon` for its matrices.

    `on_step` is shown each step and its number before the reduction. Its time is not counted.
    `report` hears of a symbolic preprocessing that takes long. Generators of a far higher degree
    than the rest wait until the rest have a basis: see `powers`.
    """
    with LinearAlgebra(**keywords) as algebra:
        began, number = time.perf_counter(), 0

        def finished(polynomials: Iterable[Polynomial]) -> F4:
            nonlocal began, number
            run = F4(replace(system, polynomials=tuple(polynomials), series=None), algebra, report)
            for step in run.steps():
                number += 1
                if on_step:
                    paused = time.perf_counter()
                    on_step(number, step)
                    began += time.perf_counter() - paused
            return run

        generators, limit = system.polynomials, 0
        while limit := low_degree_limit(generators, limit) or 0:
            run = finished(each for each in generators if each.degree <= limit)
            high = map(Squaring(run).remainder, (g for g in generators if g.degree > limit))
            low = map(run.store.polynomial, run.reduced_basis())
            generators = tuple(each for each in (*low, *high) if len(each.coefficients))
        run = finished(generators)
        elements = run.reduced_basis()
        seconds = time.perf_counter() - began - algebra.setup_seconds
    return Basis(system.variables, run.store, elements, number, seconds, algebra.seconds)

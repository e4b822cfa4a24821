"""The matrices behind names: which they are, how progress is shown, and which are out of reach."""

import itertools
import sys
import time
from collections.abc import Iterator
from typing import Any

from gbla.catalogue.names import MatrixName
from gbla.groebner.algorithms.f4 import F4
from gbla.groebner.algorithms.f5 import F5
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.groebner.algorithms.symbolic import Step
from gbla.groebner.algorithms.symmetry import block_of
from gbla.groebner.systems.families import system_named
from gbla.matrix.matrix import Matrix
from gbla.support.memory import require_memory
from gbla.support.streams import naming

_TELLING_NONZEROS = 20_000_000  # smaller steps are quick, and say little about later ones
_SLOWING = 0.8  # a projection lets each step's growth fall to this share of the last, or lower


class Progress:
    """Prints a line on standard error for each step."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._began = time.perf_counter()

    def __call__(self, number: int, step: Step) -> None:
        rows, columns = step.matrix.shape
        print(
            f"{self._title}: step {number}, degree {step.degree}, {rows}×{columns}, "
            f"{step.matrix.nonzeros} nonzeros ({time.perf_counter() - self._began:.1f} s)",
            file=sys.stderr,
            flush=True,
        )


def projected_nonzeros(history: list[tuple[int, int]], step: int) -> int:
    """Return a low estimate of the most nonzeros up to `step`, given (degree, nonzeros) so far.

    It carries on the growth of the last steps, slowing down. Only a computation whose degree and
    size have both risen at every step is regular enough for that; otherwise the estimate is 0.
    """
    rising = all(a < c and b < d for (a, b), (c, d) in itertools.pairwise(history))
    if not rising or len(history) < 3 or history[-1][1] < _TELLING_NONZEROS:
        return 0
    first, second, nonzeros = (float(count) for _, count in history[-3:])
    growth = nonzeros / second
    slowing = min(growth / (second / first), _SLOWING)
    for _ in range(len(history), step):
        growth *= slowing
        if growth <= 1:
            break
        nonzeros *= growth
    return int(nonzeros)


def matrices(last: MatrixName, prime: int | None = None, **keywords: Any) -> Iterator[Matrix]:
    """Yield the matrices from step 1 to `last`, or to the end if that comes first.

    The keywords are those of `echelon`. No matrix is reduced before the next is asked for.
    """
    system = system_named(last.system, prime)
    progress, history = Progress(f"{last.algorithm}-{last.system}"), []
    with LinearAlgebra(**keywords) as algebra:
        run = (F4 if last.algorithm == "F4" else F5)(system, algebra)
        for number, step in enumerate(itertools.islice(run.steps(), last.step), 1):
            progress(number, step)
            yield block_of(step, system.symmetry, weight=1).step.matrix
            history.append((step.degree, step.matrix.nonzeros))
            if number < last.step and (nonzeros := projected_nonzeros(history, last.step)):
                growing = f"judging by its growth so far, a matrix of {nonzeros:.1e} nonzeros"
                require_memory(4 * nonzeros, growing)


def generate(name: MatrixName, prime: int | None = None, **keywords: Any) -> Matrix:
    """Return the matrix of this name, or raise ValueError with the steps that exist."""
    with naming(str(name)):
        if name.step == 0:
            raise ValueError("steps are counted from 1")
        number = 0
        for number, matrix in enumerate(matrices(name, prime, **keywords), 1):
            if number == name.step:
                found = matrix
        if number < name.step:
            steps = f"the steps mat1 to mat{number}" if number else "no step"
            raise ValueError(f"{name.algorithm} on {name.system} has {steps}")
        return found

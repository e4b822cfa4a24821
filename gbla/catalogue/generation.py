"""Running the computation behind a name, by the cheapest means that give the same matrices.

The reduced form of a step's new polynomials is unique, so it does not matter how it is found. A
large F4 step is first pruned, if the Hilbert series of its system tells how many rows to keep. That
is exact. Otherwise it is reduced probabilistically, if most of its lower rows are likely to vanish.
"""

import sys
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from gbla.catalogue.bases import Bases
from gbla.catalogue.names import MatrixName, parse_name, rows_by_name
from gbla.catalogue.outlook import Progress, is_rising, projected
from gbla.catalogue.recorded import paper_rows, sizes
from gbla.groebner.algebra.step import Step
from gbla.groebner.algorithms.f4 import F4
from gbla.groebner.algorithms.f5 import F5
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.groebner.algorithms.pruning import Preference, Pruner, smallest_multiplier
from gbla.groebner.algorithms.symbolic import step_bytes
from gbla.groebner.algorithms.symmetry import block_of, has_weight
from gbla.groebner.systems.families import system_named
from gbla.groebner.systems.paper_style import paper_preference, paper_system
from schedulers.machine.topology import usable_cores
from schedulers.support.memory import require_memory

_LARGE_NONZEROS = 1_000_000  # a smaller step is reduced as it stands
_THREADED_NONZEROS = 100_000  # a smaller one is reduced before other threads would wake
_MANY_LOWER_ROWS = 192  # fewer take no more strips than their random combinations would
_TELLING_NONZEROS = 20_000_000  # smaller steps are quick, and say little about later ones
_WEIGHT = 1  # of the block that a name stands for, if the system has a symmetry


class Generated(NamedTuple):
    name: MatrixName
    step: Step
    seconds: float  # of CPU time, from the system to this matrix


def warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


def _recorded_nonzeros(name: MatrixName) -> dict[int, int]:
    """Return the sizes on record of a computation's steps, the whole ones taking precedence."""
    known = {parse_name(text): size.nonzeros for text, size in sizes().items()}
    for each, row in zip(rows_by_name().values(), paper_rows().values(), strict=True):
        known[each] = row.expected.nonzeros
    ours = sorted((each for each in known if each.computation == name.computation), reverse=True)
    return {each.step: known[each] for each in ours if known[each]}


class _Generation:
    """One pass of a computation, up to the step of `last`."""

    def __init__(
        self,
        last: MatrixName,
        prime: int | None,
        algebra: LinearAlgebra,
        probabilistic: bool | None,
    ) -> None:
        reduced = last.step - 1
        self._progress = Progress(last.computation.title, reduced, _recorded_nonzeros(last))
        system = (paper_system if last.paper else system_named)(last.system, prime)
        algorithm = F4 if last.computation.algorithm == "F4" else F5
        self._run = algorithm(system, algebra, self._progress.preprocessing)
        self._bases = Bases(self._run, last, probabilistic is False, warn)
        self._last, self._symmetry, self._probabilistic = last, system.symmetry, probabilistic
        self._history: list[tuple[int, int, int]] = []  # degree, rows and columns
        self._rank = 0  # of the latest D
        self._regular = True  # whether the Hilbert series has told every rank so far

    def matrices(self, wanted: Collection[MatrixName], resume: bool) -> Iterator[Generated]:
        last, run, bases = self._last, self._run, self._bases
        done = bases.resume(last.step) if resume else 0
        if done:
            how = ", which rests on probabilistic reductions" * bases.probabilistic
            self._progress.say(f"going on from the cached basis after step {done}{how}")
        for number in range(done + 1, last.step + 1):
            if (step := run.next_step()) is None:
                word = "step" if last.paper else "mat"
                steps = f"the steps {word}1 to {word}{number - 1}" if number > 1 else "no step"
                raise ValueError(f"{last.algorithm} on {last.system} has {steps}")
            self._progress(number, step)
            whole = last.computation._replace(step=number)
            if whole in wanted:
                yield Generated(whole, self._block(step), bases.seconds)
            pruned = whole._replace(algorithm="F5")
            if last.paper and pruned in wanted:
                yield from self._pruned(pruned, step)
            elif number < last.step:
                large = step.nonzeros >= _LARGE_NONZEROS
                less = self._pruned_by_series(step, smallest_multiplier) if large else None
                self._reduce(number, step, less)
                del less
            self._refuse_if_hopeless(step, last.step - number)
            del step

    def _block(self, step: Step) -> Step:
        return block_of(step, self._symmetry, _WEIGHT)

    def _pruned_by_series(self, step: Step, preference: Preference) -> Step | None:
        run, pruned = self._run, None
        if self._regular and isinstance(run, F4) and (rank := run.rank_bound(step)) is not None:
            pruned = Pruner(step, run, preference).of_rank(rank)
        self._regular = pruned is not None
        return pruned

    def _pruned(self, name: MatrixName, step: Step) -> Iterator[Generated]:
        """Yield the pruned step, and reduce the step if that takes it or if more are to come."""
        run, bases, before = self._run, self._bases, len(self._run.store)
        preference = paper_preference(name.system)
        if (pruned := self._pruned_by_series(step, preference)) is not None:
            yield Generated(name, self._block(pruned), bases.seconds)
            if name.step < self._last.step:
                self._reduce(name.step, step, pruned)
            return
        if not bases.load(name.step):
            self._reduce(name.step, step, None)
        leads = run.store.leads[before:]
        pruner = Pruner(self._block(step), run, preference)
        pruned = pruner.of_new_leads(leads[has_weight(leads, self._symmetry, _WEIGHT)])
        yield Generated(name, pruned, bases.seconds)

    def _reduce(self, number: int, step: Step, pruned: Step | None) -> None:
        run, before = self._run, len(self._run.store)
        by_chance = pruned is None and isinstance(run, F4) and self._prefers_chance(step)
        if by_chance:
            self._progress.say(
                f"step {number} is reduced probabilistically, with a chance of error below 2^-40"
            )
        run.reduce(pruned or step, by_chance)
        self._rank = len(run.store) - before
        self._bases.probabilistic |= by_chance
        self._bases.save(number, step.nonzeros)

    def _prefers_chance(self, step: Step) -> bool:
        """Return whether to combine the lower rows, supposing that the rank will be as before."""
        if self._probabilistic is not None or step.nonzeros < _LARGE_NONZEROS:
            return bool(self._probabilistic)
        lower = (step.shape[0] - step.known_pivots) // (self._symmetry or 1)
        expected = self._rank // (self._symmetry or 1)
        return len(self._history) > 0 and lower >= max(_MANY_LOWER_ROWS, 2 * expected)

    def _refuse_if_hopeless(self, step: Step, more: int) -> None:
        """Raise TooLargeError if steady growth shows that a step to come cannot even be listed."""
        self._history.append((step.degree, *step.shape))
        if more and step.nonzeros >= _TELLING_NONZEROS and is_rising(self._history):
            _, *counts = zip(*self._history, strict=True)
            rows, columns = (max(projected(each, more), default=0) for each in counts)
            require_memory(
                step_bytes(rows, columns, step.monomials.shape[1]),
                f"judging by its growth so far, a step of {columns:.1e} columns",
            )


def generate(
    last: MatrixName,
    prime: int | None = None,
    others: Collection[MatrixName] = (),
    resume: bool = True,
    **keywords: Any,
) -> Iterator[Generated]:
    """Yield those of the `others` that the run passes, and the matrix `last`.

    With `resume` the run starts from the latest basis in the cache. The keywords are those of
    `echelon`. By default all usable cores work, and `probabilistic` is chosen step by step.
    """
    if last.step == 0:
        raise ValueError("steps are counted from 1")
    probabilistic = keywords.pop("probabilistic", None)
    if not probabilistic and (keywords.get("variant") or keywords.get("order") == "standard"):
        probabilistic = False
    if all(keywords.get(name) is None for name in ("scheduler", "threads", "address")):
        keywords |= {"threads": usable_cores(), "serial_below": _THREADED_NONZEROS}
    with LinearAlgebra(**keywords) as algebra:
        yield from _Generation(last, prime, algebra, probabilistic).matrices(
            {*others, last}, resume
        )

"""How a computation is going: a line for each step, and forecasts of the steps to come."""

import itertools
import math
import sys
import time
from collections.abc import Mapping, Sequence

from gbla.groebner.algebra.step import Step

_SLOWING = 0.8  # a projection lets each step's growth fall to this share of the last, or lower
_TELLING_NONZEROS = 2_000_000  # the time of a smaller step is mostly overhead, or compiling


def projected(counts: Sequence[float], more: int) -> list[float]:
    """Return low estimates of the next counts, by carrying on their growth, which slows down."""
    first, second, count = (max(1.0, each) for each in [counts[0], counts[0], *counts][-3:])
    growth = count / second
    slowing = min(growth / (second / first), _SLOWING)
    found: list[float] = []
    while len(found) < more and (growth := growth * slowing) > 1:
        found.append(count := count * growth)
    return found


def forecast(seen: Mapping[int, int], recorded: Mapping[int, int], last: int) -> float:
    """Return the nonzeros of all steps after those `seen`, up to and including `last`.

    Sizes between `recorded` ones are interpolated, and those beyond them are projected.
    """
    counts, step = [float(count) for count in seen.values()], max(seen)
    for later in sorted(number for number in recorded if number > step):
        growth = (recorded[later] / max(1.0, counts[-1])) ** (1 / (later - step))
        counts += [max(1.0, counts[-1]) * growth**k for k in range(1, later - step + 1)]
        step = later
    counts += projected(counts, last - step)
    coming = counts[len(seen) :][: max(0, last - max(seen))]
    return sum(coming) + counts[-1] * max(0, last - max(seen) - len(coming))


def is_rising(history: Sequence[Sequence[int]]) -> bool:
    """Return whether each figure has risen at every one of at least three steps."""
    pairs = (zip(before, after, strict=True) for before, after in itertools.pairwise(history))
    return len(history) >= 3 and all(a < b for figures in pairs for a, b in figures)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """Prints a line on standard error for each step, and others while a step takes long to make.

    If the `last` step to be reduced is known, the lines estimate the time left. They suppose that
    each nonzero to come takes as long as one of the latest step, and use any `recorded` sizes.
    """

    def __init__(
        self, title: str, last: int | None = None, recorded: Mapping[int, int] | None = None
    ) -> None:
        self._title, self._last, self._recorded = title, last, recorded or {}
        self._began = self._latest = time.perf_counter()
        self._seen: dict[int, int] = {}

    def say(self, text: str) -> None:
        print(f"{self._title}: {text}", file=sys.stderr, flush=True)

    def preprocessing(self, rows: int, monomials: int) -> None:
        self.say(f"symbolic preprocessing, {rows} rows and {monomials} monomials so far")

    def __call__(self, number: int, step: Step) -> None:
        now, (rows, columns) = time.perf_counter(), step.shape
        spent, before = now - self._latest, self._seen.get(number - 1, 0)
        self._seen[number], self._latest, left = step.nonzeros, now, ""
        if self._last is not None and number <= self._last and before >= _TELLING_NONZEROS:
            nonzeros = step.nonzeros + forecast(self._seen, self._recorded, self._last)
            left = f", about {duration(nonzeros * spent / before)} left"
        self.say(
            f"step {number}, degree {step.degree}, {rows}×{columns}, "
            f"{step.nonzeros} nonzeros ({now - self._began:.1f} s{left})"
        )

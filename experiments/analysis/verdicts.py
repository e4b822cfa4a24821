"""Whether one configuration is faster than another, equivalent to it, or undecided against it.

Each round gives two configurations a new process each, and one ratio of their times. The rounds
are independent, so the mean of the logarithms of those ratios has an interval. The error rate is
shared equally among all the comparisons of a directory (Bonferroni's correction).
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from experiments.analysis.pairs import FEWEST, common_rounds
from experiments.analysis.statistics import LEVEL, count_needed, mean_interval
from experiments.store.schemas import MEASURED, SIMULATED

FASTER, EQUIVALENT, UNDECIDED = "faster", "equivalent", "undecided"
ERROR = 1 - LEVEL  # the probability that any interval of a directory misses
METHOD = (
    "A ratio is the geometric mean over rounds, in each of which both sides had a new process. "
    f"All the intervals of a directory hold together with {LEVEL:.0%} confidence. Equivalent means "
    "that the interval lies within the margin; otherwise faster means that it excludes 1."
)
_WIDEST = 20.0  # of a logarithm: an interval that reaches further says nothing more


class Comparison(NamedTuple):
    """The time of one configuration over that of another."""

    ratio: float
    low: float  # NaN, as is `high`, if there is an obstacle
    high: float
    margin: float  # the share within which two times are equivalent
    rounds: int = 0
    more: int | None = None  # the further rounds that it is forecast to need, if undecided
    obstacle: str = ""  # why there is no interval

    @property
    def verdict(self) -> str:
        """Return one of the three verdicts. The ratio says which side it is that is faster."""
        if self.within(self.margin):
            return EQUIVALENT
        return FASTER if self.low > 1 or self.high < 1 else UNDECIDED

    def within(self, margin: float) -> bool:
        return 1 / (1 + margin) <= self.low and self.high <= 1 + margin

    def settled(self, precision: float) -> bool:
        """Return whether it is decided, or the ratio is known to within this share."""
        return self.verdict != UNDECIDED or self.high / self.low <= (1 + precision) ** 2

    def words(self, quicker: str) -> str:
        """Return the verdict in full, given the name of the side that took less time."""
        if self.verdict == EQUIVALENT:
            return f"{EQUIVALENT} {margin_words([self.margin])}"
        return f"{quicker} is faster" if self.verdict == FASTER else UNDECIDED


def margin_words(margins: Iterable[float]) -> str:
    """Return how close every two equivalent times are, given the margins of the comparisons."""
    return f"within {100 * max(margins):g}%"


def judge(ratios: Sequence[float], planned: float, margin: float, comparisons: int) -> Comparison:
    """Return the comparison for the ratios of `FEWEST` or more rounds, the earliest first.

    `planned` rounds were to be taken whatever they showed, and `comparisons` share the error rate.
    """
    logs, error = np.log(ratios), ERROR / comparisons
    ends = np.exp(np.array(mean_interval(logs.tolist(), planned, error)).clip(-_WIDEST, _WIDEST))
    found = Comparison(math.exp(logs.mean()), float(ends[0]), float(ends[1]), margin, len(logs))
    if found.verdict != UNDECIDED:
        return found
    radius = max(abs(logs.mean()), math.log1p(margin) - abs(logs.mean()))
    needed = count_needed(float(logs.std(ddof=1)), radius, len(logs), error)
    return found._replace(more=needed - len(logs))


def _obstacle(top: Any, bottom: Any, rounds: int) -> str:
    if top.kind != MEASURED:
        return str(top.kind)
    if rounds >= FEWEST:
        return ""
    if top.shared > 1 or bottom.shared > 1:
        return "repetitions shared a process"
    if min(top.count, bottom.count) >= FEWEST and not (top.all_disturbed or bottom.all_disturbed):
        return "not measured in the same rounds"
    return "disturbed by other work" if top.disturbed or bottom.disturbed else "too few samples"


def compare(top: Any, bottom: Any) -> Comparison:
    """Return the time of `top` over that of `bottom`, which are rows of one directory's summary."""
    rounds, margin = common_rounds(top, bottom), min(top.margin, bottom.margin)
    if obstacle := _obstacle(top, bottom, len(rounds)):
        ratio = top.median / bottom.median
        return Comparison(ratio, math.nan, math.nan, margin, len(rounds), None, obstacle)
    ratios = [top.rounds[number] / bottom.rounds[number] for number in rounds]
    return judge(ratios, min(top.planned, bottom.planned), margin, top.comparisons)


def compare_all(rivals: Sequence[Any]) -> Iterator[tuple[Any, Any, Comparison]]:
    """Yield each two that have times, the quicker first, and the other's time over its."""
    timed = sorted((run for run in rivals if run.count), key=lambda run: run.median)
    for one, other in itertools.combinations(timed, 2):
        found = compare(other, one)
        yield (one, other, found) if found.ratio >= 1 else (other, one, compare(one, other))


class Standing(NamedTuple):
    """The outcome of a contest, as seen from the scheduler that took least time."""

    first: str
    against: dict[str, Comparison]  # each rival's time over the first's, the nearest first

    def rivals(self, verdict: str) -> list[str]:
        return [name for name, found in self.against.items() if found.verdict == verdict]

    @property
    def winner(self) -> str | None:
        beaten = [found.verdict == FASTER and found.ratio > 1 for found in self.against.values()]
        return self.first if beaten and all(beaten) else None

    @property
    def words(self) -> str:
        obstacles = {found.obstacle for found in self.against.values()}
        if self.winner or not self.against:
            return f"{self.winner} wins" if self.winner else ""
        if len(obstacles) == 1 and "" not in obstacles:
            return f"{UNDECIDED}: {obstacles.pop()}"
        parts = []
        if names := self.rivals(EQUIVALENT):
            parts.append(f"equivalent to {', '.join(names)}")
        if names := self.rivals(UNDECIDED):
            parts.append(f"undecided against {', '.join(names)}")
        if names := [name for name in self.rivals(FASTER) if self.against[name].ratio > 1]:
            parts.append(f"faster than {', '.join(names)}")
        return f"{self.first}: {'; '.join(parts)}"


def standing(rivals: Sequence[Any]) -> Standing:
    """Return the outcome among the rows of a summary that `pairs.contests` groups together."""
    timed = [run for run in rivals if run.count and run.kind != SIMULATED]
    if not timed:
        return Standing("", {})
    first = min(timed, key=lambda run: (run.all_disturbed, run.median))
    for run in timed:  # the medians need not agree with the ratios within rounds
        if run is not first and (found := compare(run, first)).ratio < 1 and not found.obstacle:
            first = run
    against = {run.rival: compare(run, first) for run in timed if run is not first}
    return Standing(first.rival, dict(sorted(against.items(), key=lambda item: item[1].ratio)))

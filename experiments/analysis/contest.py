"""Comparing two configurations, and each rival of a contest with the best of them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from experiments.analysis.rounds import Samples, log_ratios, round_values
from experiments.analysis.sequential import FEWEST, Values, centre, critical_value, estimate
from experiments.store.schemas import MEASURED, SIMULATED

BEST, EQUIVALENT, SLOWER, FASTER, UNDECIDED = "best", "equivalent", "slower", "faster", "undecided"
ERROR = 0.05  # the probability that some interval of a contest misses, at some look
_MOST_ROUNDS = 10**6
_WIDEST = 20.0  # of a logarithm: an interval that reaches further says nothing more


class Ratio(NamedTuple):
    """A ratio of two times, with its interval."""

    ratio: float
    low: float = math.nan  # NaN, as is `high`, if there is an obstacle
    high: float = math.nan
    rounds: int = 0
    obstacle: str = ""  # why there is no interval

    def within(self, margin: float) -> bool:
        return 1 / (1 + margin) <= self.low and self.high <= 1 + margin

    def known_to(self, share: float) -> bool:
        """Return whether the interval reaches no further than this share on either side."""
        return self.high <= self.ratio * (1 + share) and self.ratio <= self.low * (1 + share)

    def inverse(self) -> "Ratio":
        return self._replace(ratio=1 / self.ratio, low=1 / self.high, high=1 / self.low)

    def more_rounds(self, margin: float) -> int:
        """Forecast the further rounds that a verdict needs, if the ratio and scatter last."""
        if self.obstacle or self.verdict(margin) != UNDECIDED:
            return 0
        size, tail = abs(math.log(self.ratio)), ERROR / 2
        shrink = max(size, math.log1p(margin) - size) / (math.log(self.high / self.low) / 2)
        aim = shrink * critical_value(self.rounds, tail) / math.sqrt(self.rounds)
        count = self.rounds + 1
        while critical_value(count, tail) / math.sqrt(count) > aim and count < _MOST_ROUNDS:
            count += 1 + count // 20
        return count - self.rounds

    def verdict(self, margin: float) -> str:
        """Say what the numerator is, against the denominator."""
        if self.within(margin):
            return EQUIVALENT
        return SLOWER if self.low > 1 else FASTER if self.high < 1 else UNDECIDED


def bounded(logs: Sequence[float]) -> tuple[float, float, float]:
    """Return a ratio and the ends of its interval, given their logarithms."""
    ratio, low, high = (math.exp(max(-_WIDEST, min(_WIDEST, value))) for value in logs)
    return ratio, low, high


def ratio_of(logs: Values, tail: float, planned: float = math.inf) -> Ratio:
    """Return the ratio for the logarithms of its value in each round, earliest first."""
    if len(logs) < FEWEST:
        ratio = math.exp(centre(logs)) if len(logs) else math.nan
        return Ratio(ratio, rounds=len(logs), obstacle="too few rounds")
    return Ratio(*bounded(estimate(logs, tail, planned)), len(logs))


def _obstacle(top: Samples, bottom: Samples) -> str:
    """Say why two configurations have too few rounds in common."""
    if top.shared > 1 or bottom.shared > 1:
        return "repetitions shared a process"
    if top.repeated or bottom.repeated:
        return "rounds occur twice, as in files that were joined"
    if min(top.rounds, bottom.rounds) >= FEWEST and not (top.troubled or bottom.troubled):
        return "not measured in the same rounds"
    return "disturbed by other work" if top.disturbed or bottom.disturbed else "too few rounds"


def _judged(top: Samples, bottom: Samples, logs: Values, tail: float) -> Ratio:
    if SIMULATED in (top.kind, bottom.kind):
        return Ratio(top.median / bottom.median, obstacle=SIMULATED)
    if len(logs) < FEWEST:
        return Ratio(top.median / bottom.median, rounds=len(logs), obstacle=_obstacle(top, bottom))
    return ratio_of(logs, tail, min(top.planned, bottom.planned))


def paired_ratio(top: Samples, bottom: Samples, error: float = ERROR) -> Ratio:
    """Return one time over another, from the rounds in which both ran.

    Without enough such rounds it is the ratio of their medians, and has no interval.
    """
    return _judged(top, bottom, round_values(log_ratios(top, bottom)), error / 2)


def scheduling_factor(samples: Samples) -> Ratio:
    """Return the wall time over a worker's mean time inside tasks, with an interval of its own."""
    return ratio_of(round_values(samples.log_scheduling()), ERROR / 2, samples.planned)


class Standing(NamedTuple):
    """The outcome of a contest. Rivals are known by their places in the list that was judged."""

    best: int  # the one with the lowest estimate, which need not be shown to be faster
    ratios: list[Ratio]  # each one's time over the best's
    verdicts: list[str]
    margin: float

    @property
    def has_winner(self) -> bool:
        return len(self.verdicts) > 1 and set(self.verdicts) == {BEST, SLOWER}


def _choose_best(rivals: Sequence[Samples], pairs: Mapping[tuple[int, int], Ratio]) -> int:
    """Return the rival whose worst ratio to another is lowest, or failing that the lowest median.

    Medians alone would mislead, since rivals that left early saw the machine in another state.
    """
    worst: dict[int, float] = {}
    for (top, bottom), found in pairs.items():
        if not found.obstacle:
            worst[top] = max(worst.get(top, 0), found.ratio)
            worst[bottom] = max(worst.get(bottom, 0), 1 / found.ratio)
    if worst:
        return min(worst, key=worst.__getitem__)
    return min(range(len(rivals)), key=lambda k: (rivals[k].all_disturbed, rivals[k].median))


def standing(rivals: Sequence[Samples], margin: float | None = None) -> Standing:
    """Compare each of some rivals, which all have times, with the best of them.

    The best is chosen from the same data, so the error must be shared by the comparisons with
    every rival that might have been chosen. As in Hsu's method, a first step finds those
    candidates: the rivals that no other is shown to beat. If m of k remain, m (k - 1) upper tails
    and k - m lower ones can go wrong. That is Dunnett's count for one candidate, and Tukey's for k.
    """
    count = len(rivals)
    margin = min(rival.margin for rival in rivals) if margin is None else margin
    logs = {
        (a, b): round_values(log_ratios(rivals[a], rivals[b]))
        if rivals[a].kind == rivals[b].kind == MEASURED
        else np.empty(0)
        for a, b in itertools.combinations(range(count), 2)
    }
    strictest = ERROR / max(1, count * (count - 1))
    pairs = {(a, b): _judged(rivals[a], rivals[b], logs[a, b], strictest) for a, b in logs}
    beaten = {a for (a, _), found in pairs.items() if found.low > 1}
    beaten |= {b for (_, b), found in pairs.items() if found.high < 1}
    best, candidates = _choose_best(rivals, pairs), max(1, count - len(beaten))
    tail = ERROR / max(1, candidates * (count - 1) + count - candidates)
    ratios, verdicts = [], []
    for place, rival in enumerate(rivals):
        if place == best:
            found, verdict = Ratio(1.0, 1.0, 1.0, rival.rounds), BEST
        else:
            own = logs[place, best] if place < best else -logs[best, place]
            found = _judged(rival, rivals[best], own, tail)
            if rival.kind != MEASURED:
                found = found._replace(obstacle=rival.kind)
            verdict = found.verdict(margin).replace(FASTER, UNDECIDED)
            if not found.obstacle and found.ratio < 1:  # near-ties can beat each other in a circle
                found = found._replace(ratio=1.0, high=max(1.0, found.high))
        ratios.append(found)
        verdicts.append(verdict)
    return Standing(best, ratios, verdicts, margin)

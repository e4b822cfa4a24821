"""Intervals for a median, and for a mean whose samples may be taken until it is known."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, stdtrit

LEVEL = 0.95
NOISY = 0.10  # spread, as a share of the median
_PRIOR_PRECISION = 0.25  # any value is valid; this one is near the narrowest for 10 to 100 values


class Interval(NamedTuple):
    low: float
    high: float
    level: float


def median_interval(samples: Sequence[float]) -> Interval:
    """Return a distribution-free confidence interval of the median, from order statistics.

    It is the narrowest at 95% or more. Under six samples there is none, and it is their whole
    range, with the lower level that this has: 75% for three, 94% for five.
    """
    ordered, count = sorted(samples), len(samples)
    if count < 2:
        return Interval(math.nan, math.nan, math.nan)
    levels = [1 - 2 * float(bdtr(cut, count, 0.5)) for cut in range(count // 2)]
    cut = max((cut for cut, level in enumerate(levels) if level >= LEVEL), default=0)
    return Interval(ordered[cut], ordered[-1 - cut], levels[cut])


def spread(samples: Sequence[float]) -> float:
    """Return the standard deviation over the median."""
    return float(np.std(samples, ddof=1) / np.median(samples)) if len(samples) > 1 else math.nan


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values)))) if len(values) else math.nan


def student_radius(deviation: float, count: int, error: float) -> float:
    """Return the half-width of Student's interval for a mean, which misses with this probability.

    It holds only if `count` was fixed before the values were seen.
    """
    return float(stdtrit(count - 1, 1 - error / 2)) * deviation / math.sqrt(count)


def sequence_radius(deviation: float, count: int, error: float) -> float:
    """Return the half-width of a confidence sequence for a normal mean of unknown variance.

    The probability that it ever misses, at any count, is at most `error`, so sampling may stop
    whenever one likes. It inverts the t-test's likelihood ratio, mixed over a normal prior on the
    effect size (Wang and Ramdas, arXiv:2310.03722). It is infinite for the first few values.
    """
    weight = count + _PRIOR_PRECISION
    bound = (error**2 * _PRIOR_PRECISION / weight) ** (1 / count)
    room = bound * weight - _PRIOR_PRECISION
    if room <= 0:
        return math.inf
    return deviation * math.sqrt((count - 1) / count * weight * (1 - bound) / room)


def mean_interval(values: Sequence[float], planned: float, error: float) -> tuple[float, float]:
    """Return an interval for the mean of independent values, however their number was chosen.

    The first `planned` values were taken whatever they showed, so Student's interval holds for
    them. It gets half of `error`, and a confidence sequence over all the values gets the rest.
    """
    every = np.asarray(values, float)
    first, mean = every[: int(min(planned, len(every)))], float(every.mean())
    radius = student_radius(float(first.std(ddof=1)), len(first), error / 2)
    low, high = first.mean() - radius, first.mean() + radius
    if len(every) > len(first):
        radius = sequence_radius(float(every.std(ddof=1)), len(every), error / 2)
        low, high = max(low, mean - radius), min(high, mean + radius)
    return float(min(low, mean)), float(max(high, mean))


def count_needed(deviation: float, radius: float, count: int, error: float) -> int:
    """Return how many values, more than `count`, give `mean_interval` this half-width."""
    low, high = count, 2 * count
    while sequence_radius(deviation, high, error / 2) > radius:
        low, high = high, 2 * high
    counts = range(low + 1, high + 1)
    return counts[
        bisect_left(counts, True, key=lambda n: sequence_radius(deviation, n, error / 2) <= radius)
    ]

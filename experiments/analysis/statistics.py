"""Plain statistics of a fixed number of samples."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, stdtrit

LEVEL = 0.95
NOISY = 0.10  # spread, as a share of the median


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

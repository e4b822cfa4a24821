"""An interval for a mean that may be looked at after every round, and ignores rare long delays."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

Values = NDArray[np.float64]

FEWEST = 3  # rounds, before anything is said of a difference
_CENTRE, _STEEPNESS = 18, 1.3  # half of the error is spent by 18 rounds, most of it from 6 to 60
_RESERVE = 0.7  # the share of the error that is spent; the rest covers the approximations
_FALSE_OUTLIER = 0.002  # the probability that normal values are thought to hold an outlier


class Estimate(NamedTuple):
    mean: float
    low: float
    high: float


def _spent(count: int) -> float:
    """Return the share of the error that all the looks up to this one may use together."""
    return 1 / (1 + math.pow(_CENTRE / count, _STEEPNESS))


@functools.cache
def critical_value(count: int, tail: float) -> float:
    """Return what Student's statistic of `count` values must exceed at this look.

    The probability that it does so at any look, however many there are, is at most `tail`. Each
    look is given its share of `tail` (alpha spending). Most statistics that exceed the bound did
    so at the previous look too, and those cost nothing more. Only about u / (1 + u) of them are
    new, where u = z² / 2n for a bound of z standard errors, so the look's own level is its share
    divided by that. This is an approximation, which the tests check by simulation.
    """
    share = (_spent(count) - _spent(count - 1)) / (1 - _spent(FEWEST - 1))
    u = float(ndtri(tail / 12)) ** 2 / (2 * count)
    return -float(stdtrit(count - 1, _RESERVE * tail * share * (1 + u) / u))


def typical(values: Values) -> NDArray[np.bool_]:
    """Return which values are not far outliers. At most a quarter are, and none of under five.

    The values are taken in order of their distance from the median. The first that lies outside a
    very wide prediction interval of those before it is an outlier, as are all that follow. So
    several delays cannot hide each other, as in Rosner's test. Delays on one side of a ratio leave
    the mean of the others unbiased, whereas trimming both ends would shift it.
    """
    count, kept = len(values), np.ones(len(values), bool)
    if count < 5:
        return kept
    centred = values - np.median(values)
    order = np.argsort(np.abs(centred), kind="stable")
    ordered, sizes = centred[order], np.arange(count - count // 4, count)
    means = ordered.cumsum()[sizes - 1] / sizes
    variances = ((ordered**2).cumsum()[sizes - 1] - sizes * means**2) / (sizes - 1)
    reach = stdtrit(sizes - 1, _FALSE_OUTLIER / (2 * count)) ** 2 * (1 + 1 / sizes)
    if len(far := np.flatnonzero((ordered[sizes] - means) ** 2 > reach * variances + 1e-12)):
        kept[order[sizes[far[0]] :]] = False
    return kept


def centre(values: Values) -> float:
    return float(values[typical(values)].mean())


def _interval(values: Values, tail: float, only_look: bool) -> Estimate:
    kept = values[typical(values)]
    count, mean = len(kept), float(kept.mean())
    bound = (
        -float(stdtrit(count - 1, _RESERVE * tail)) if only_look else critical_value(count, tail)
    )
    radius = bound * float(kept.std(ddof=1)) / math.sqrt(count)
    return Estimate(mean, mean - radius, mean + radius)


def estimate(values: Values, tail: float, planned: float = math.inf) -> Estimate:
    """Return the mean of the typical ones of `FEWEST` or more independent values, earliest first.

    The probability that a given end of the interval is wrong at some look is at most `tail`. If a
    number of values was `planned` before any was seen, half of that goes to the one look at that
    number, where Student's much narrower interval holds.
    """
    if planned == math.inf:
        return _interval(values, tail, only_look=False)
    mean, low, high = _interval(values, tail / 2, only_look=False)
    if len(values) >= planned:
        fixed = _interval(values[: int(planned)], tail / 2, only_look=True)
        if fixed.low <= mean <= fixed.high:  # unless the later values contradict it
            low, high = max(low, fixed.low), min(high, fixed.high)
    return Estimate(mean, low, high)

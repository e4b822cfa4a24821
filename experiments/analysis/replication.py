"""How many runs each process should give, from the variances and costs seen so far.

A new process costs time, and further runs in an old one cannot average out what is peculiar to it.
Kalibera and Jones (Rigorous benchmarking in reasonable time, 2013) balance the two. Here the
budget counts as well, since an interval from few rounds is wide however good each round is.
"""

import itertools
import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from experiments.analysis.contest import ERROR
from experiments.analysis.ranking import timed_entries
from experiments.analysis.rounds import Row, by_round, log_ratios
from experiments.analysis.sequential import FEWEST, critical_value
from experiments.configuration import SERIAL

MOST_RUNS = 64
_FIRST_GUESS, _GUESS_WEIGHT = 0.1, 3  # of the variance between processes over that within one
_LEAST_SHARE = 0.01  # of that ratio: processes are never believed to be all alike
_ENOUGH_ROUNDS = 30  # what is planned for when no budget says


def variance_ratio(rows: pd.DataFrame | Iterable[Row]) -> float:
    """Return the variance between processes over that between the runs of one, for ratios of times.

    It is the median over pairs of configurations, pulled towards a first guess in early rounds.
    """
    entries, found, counts = timed_entries(rows), [], []
    ordered = sorted(
        entries, key=lambda entry: (entry.conditions, entry.scheduler == SERIAL, entry)
    )
    for one, other in itertools.pairwise(ordered):
        rounds = [own for own in by_round(log_ratios(entries[one], entries[other])) if len(own) > 1]
        if one.conditions == other.conditions and len(rounds) > 1:
            within = float(np.mean([np.var(own, ddof=1) for own in rounds]))
            of_means = float(np.var([np.mean(own) for own in rounds], ddof=1))
            if within > 0:
                found.append(of_means / within - float(np.mean([1 / len(own) for own in rounds])))
                counts.append(len(rounds) - 1)
    seen, weight = (max(0.0, float(np.median(found))), max(counts)) if found else (0.0, 0)
    blended = (seen * weight + _FIRST_GUESS * _GUESS_WEIGHT) / (weight + _GUESS_WEIGHT)
    return max(_LEAST_SHARE, blended)


def runs_per_process(
    ratio: float, start_seconds: float, turn_seconds: float, budget_seconds: float = math.inf
) -> int:
    """Return the number of turns in a round that gives the narrowest intervals.

    `ratio` is from `variance_ratio`. `start_seconds` is what a round costs without any turn
    (starting, loading, warming up and stopping all its processes), and `turn_seconds` what each
    turn adds. `budget_seconds` is the time for all the rounds of this work, past ones included.
    """
    tail = ERROR / 10

    def width(turns: int) -> float:
        cost = max(1e-9, start_seconds + turns * turn_seconds)
        rounds = min(budget_seconds / cost, 10 * _ENOUGH_ROUNDS)
        if rounds < FEWEST:
            return math.inf
        bound = critical_value(min(int(rounds), _ENOUGH_ROUNDS), tail)
        return bound * math.sqrt((ratio + 1 / turns) * cost)

    return min(range(1, MOST_RUNS + 1), key=width)

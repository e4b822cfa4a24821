"""Finding the costs of a runtime, as those with which the simulator gives the measured times."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from schedulers.policies.definition import Model
from schedulers.simulation.profile import Costs
from schedulers.simulation.replay import Replay

_OUTLIER = 0.05  # the error in a time beyond which it counts less than its square
_PULL = 0.002  # of each first guess, which so decides what the times leave open
_FIRST = 0.3  # the weight of when the first task starts, beside that of the whole time
_STEP = 0.05  # of each cost, by which the slopes are found


class Observation(NamedTuple):
    """A measured run: its tasks on a machine, its workers and its time."""

    replay: Replay
    workers: int
    seconds: float
    first: float | None = None  # the seconds until its first task started, if known


def errors(model: Model, costs: Costs, observations: Sequence[Observation]) -> np.ndarray:
    """Return for each observation the simulated time over the measured one, less one."""
    times = [
        one.replay.run(model, one.workers, costs).seconds / one.seconds for one in observations
    ]
    return np.array(times) - 1


def fit(
    model: Model,
    observations: Sequence[Observation],
    guesses: Mapping[str, float],
    complete: Callable[[dict[str, float]], Costs],
    steps: int = 20,
) -> Costs:
    """Return the costs with the least relative errors. Nothing in this is random.

    `guesses` has a positive first value for each free cost, and `complete` adds all the others.
    """

    def costs(logarithms: np.ndarray) -> Costs:
        values = np.exp(logarithms) * list(guesses.values())
        return complete(dict(zip(guesses, values.tolist(), strict=True)))

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        found, tried = list(_PULL * logarithms), costs(logarithms)
        for one in observations:
            run = one.replay.run(model, one.workers, tried)
            found.append(np.log(max(run.seconds, 1e-9) / one.seconds))
            if one.first is not None:
                first = (run.trace.graphs[0].start.min() - run.trace.began) / 1e9
                found.append(_FIRST * (first - one.first) / one.seconds)
        return np.array(found)

    def slopes(logarithms: np.ndarray) -> np.ndarray:
        moved = [residuals(logarithms + _STEP * unit) for unit in np.eye(len(guesses))]
        return (np.array(moved) - residuals(logarithms)).T / _STEP

    start, options = np.zeros(len(guesses)), {"loss": "soft_l1", "f_scale": _OUTLIER, "ftol": 1e-3}
    return costs(least_squares(residuals, start, slopes, (-9, 9), max_nfev=steps, **options).x)

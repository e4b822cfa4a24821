"""Critical-path priorities: a task is as urgent as the longest path that starts with it."""

import numpy as np

from schedulers.compiled.jit import compiled

_TOTAL = 2.0**52  # what the costs are scaled to add up to


@compiled
def accumulate_backwards(
    start: np.ndarray, dependencies: np.ndarray, lengths: np.ndarray, paths: np.ndarray
) -> None:
    """Fill `paths`, which starts as zeros, with the longest path that starts with each task.

    Tasks depend only on lower numbers. The sum of `lengths` must be below 2^63.
    """
    for task in range(len(lengths) - 1, -1, -1):
        paths[task] += lengths[task]
        for index in range(start[task], start[task + 1]):
            paths[dependencies[index]] = max(paths[dependencies[index]], paths[task])


def critical_path_ranks(
    start: np.ndarray, dependencies: np.ndarray, cost: np.ndarray
) -> np.ndarray:
    """Return the rank of each task's longest path among all the distinct ones, from 0 upwards.

    Every task counts for something, even if its cost is zero, negative or not finite. So a task
    always ranks above those that depend on it.
    """
    cost = np.nan_to_num(np.asarray(cost, np.float64), posinf=0).clip(0)
    shares = cost / (cost.max(initial=0) or 1)
    lengths = 1 + (shares * (_TOTAL / max(1, shares.sum()))).astype(np.int64)
    paths = np.zeros(len(lengths), np.int64)
    accumulate_backwards(start, dependencies, lengths, paths)
    return np.unique(paths, return_inverse=True)[1].astype(np.int64)

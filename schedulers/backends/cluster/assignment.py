"""Which worker runs which task.

Tasks that write to the same bytes form a *family*, such as all the tasks of one strip, and a family
stays on one worker. It goes to the worker that has most of its data, unless that would overload the
worker, and otherwise to the least loaded one. The largest families are placed first.
"""

import numpy as np

from schedulers.backends.cluster.directory import ZERO, Directory
from schedulers.backends.cluster.work import Work

_MOST = 0.6  # of a family's data
_OVERLOAD = 1.15  # times an even share of the cost


def families(work: Work) -> np.ndarray:
    """Return for each task the number of its family, counted from 0."""
    spans, tasks = work.spans[work.is_written], work.task[work.is_written]
    order = np.argsort(spans[:, 0], kind="stable")
    spans, tasks = spans[order], tasks[order]
    overlaps = spans[1:, 0] < np.maximum.accumulate(spans[:-1, 1])
    parent = list(range(len(work)))

    def root(task: int) -> int:
        while parent[task] != task:
            parent[task] = parent[parent[task]]
            task = parent[task]
        return task

    for pair in np.column_stack((tasks[:-1], tasks[1:]))[overlaps].tolist():
        low, high = sorted(map(root, pair))
        parent[high] = low
    return np.unique([root(task) for task in range(len(work))], return_inverse=True)[1]


def assign(work: Work, directory: Directory, threads: dict[int, int]) -> np.ndarray:
    """Return each task's worker, given the number of threads of each worker in use."""
    workers, speed = np.array(list(threads)), np.array(list(threads.values()))
    family = families(work)
    cost = np.bincount(family, work.cost + (1e-6 * work.cost.mean() or 1.0))
    first, last = directory.pieces(work.spans).T
    sizes = np.diff(directory.cuts) * (directory.version > ZERO)

    def bytes_of_families(counted: np.ndarray) -> np.ndarray:
        total = np.r_[0, counted.cumsum()]
        return np.bincount(family[work.task], total[last] - total[first], len(cost))

    there = np.array([bytes_of_families(sizes * directory.held[worker]) for worker in workers])
    has_home = there.max(axis=0) > _MOST * bytes_of_families(sizes)
    share = _OVERLOAD * cost.sum() * speed / speed.sum()
    load, place = np.zeros(len(workers)), np.full(len(cost), -1)
    order = np.argsort(-cost, kind="stable")
    for index in order[has_home[order]].tolist():
        home = there[:, index].argmax()
        if load[home] == 0 or load[home] + cost[index] <= share[home]:
            place[index] = home
            load[home] += cost[index]
    for index in order[place[order] < 0].tolist():
        place[index] = chosen = ((load + cost[index]) / speed).argmin()
        load[chosen] += cost[index]
    return workers[place[family]]

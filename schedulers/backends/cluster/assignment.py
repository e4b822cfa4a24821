"""Which worker runs which task.

Tasks that write to the same bytes form a *family*, such as all the tasks of one strip, and a family
stays on one worker. A small family whose output only one other reads joins that one. A family goes
to the worker that has most of its data, unless that would overload the worker, and otherwise to the
least loaded one. The largest families are placed first.
"""

import numpy as np

from schedulers.backends.cluster.directory import ZERO, Directory
from schedulers.backends.cluster.work import Work

_MOST = 0.6  # of a family's data
_OVERLOAD = 1.15  # times an even share of the cost


def families(work: Work, workers: int) -> np.ndarray:
    """Return for each task the number of its family, counted from 0."""
    spans, tasks = work.spans[work.is_written], work.task[work.is_written]
    order = np.argsort(spans[:, 0], kind="stable")
    spans, tasks = spans[order], tasks[order]
    reach = np.maximum.accumulate(spans[:, 1])
    overlaps = spans[1:, 0] < reach[:-1]
    parent = list(range(len(work)))

    def root(task: int) -> int:
        while parent[task] != task:
            parent[task] = parent[parent[task]]
            task = parent[task]
        return task

    for pair in np.column_stack((tasks[:-1], tasks[1:]))[overlaps].tolist():
        low, high = sorted(map(root, pair))
        parent[high] = low
    # Look for the writer at both ends of each span that is read.
    family = np.array([root(task) for task in range(len(work))])
    ends = (work.spans[~work.is_written] - [0, 1]).ravel()
    readers = np.repeat(family[work.task[~work.is_written]], 2)
    places = np.searchsorted(spans[:, 0], ends, "right") - 1
    found = np.flatnonzero(places >= 0)
    found = found[ends[found] < reach[places[found]]]
    pairs = np.unique(family[tasks[places[found]]] * len(work) + readers[found])
    writers, readers = np.divmod(pairs, len(work))
    writers, readers = writers[writers != readers], readers[writers != readers]
    cost, is_only = np.bincount(family, work.cost), np.bincount(writers)[writers] == 1
    for writer, reader in zip(writers[is_only].tolist(), readers[is_only].tolist(), strict=True):
        writer, reader = root(writer), root(reader)
        if writer != reader and cost[writer] + cost[reader] <= work.cost.sum() / workers:
            parent[writer] = reader
            cost[reader] += cost[writer]
    return np.unique([root(task) for task in range(len(work))], return_inverse=True)[1]


def assign(work: Work, directory: Directory, threads: dict[int, int]) -> np.ndarray:
    """Return each task's worker, given the number of threads of each worker in use."""
    workers, speed = np.array(list(threads)), np.array(list(threads.values()))
    family = families(work, len(threads))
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

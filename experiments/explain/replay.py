"""How long a traced graph would take on any number of workers, under each backend's policy.

Tasks take as long as they did on one thread. So memory bandwidth, shared caches, NUMA distances,
clock speeds and contention that grows with the number of workers are all left out.
"""

import collections
import heapq
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from experiments.explain.overhead import Costs
from schedulers.tasks.analysis import levels, successors
from schedulers.tasks.graph import Graph
from schedulers.tasks.trace import Trace

WAITING_LIST = "eliminate/waiting-list"

Policy = Callable[[Graph, list[float], int, Costs], float]


class _Queue:
    """The ready tasks in one heap, the lowest first, behind one dispatcher."""

    central = True

    def __init__(self, roots: list[int], workers: int) -> None:
        self._tasks = list(roots)

    def release(self, worker: int, tasks: list[int]) -> None:
        for task in tasks:
            heapq.heappush(self._tasks, task)

    def take(self, worker: int) -> int:
        return heapq.heappop(self._tasks)


class _Stack(_Queue):
    """As Dask's local scheduler: the task that became ready last goes first."""

    def __init__(self, roots: list[int], workers: int) -> None:
        self._tasks = roots[::-1]

    def release(self, worker: int, tasks: list[int]) -> None:
        self._tasks += reversed(tasks)

    def take(self, worker: int) -> int:
        return self._tasks.pop()


class _Deques(_Queue):
    """A worker takes the newest task of its own deque, or else the oldest of the next one's."""

    central = False

    def __init__(self, roots: list[int], workers: int) -> None:
        self._deques = [collections.deque(roots[::-1][k::workers]) for k in range(workers)]

    def release(self, worker: int, tasks: list[int]) -> None:
        self._deques[worker].extend(reversed(tasks))

    def take(self, worker: int) -> int:
        if self._deques[worker]:
            return self._deques[worker].pop()
        return next(filter(None, self._deques[worker:] + self._deques[:worker])).popleft()


def _greedy(kind: type[_Queue]) -> Policy:
    """Return the policy in which no worker idles while a task is ready."""

    def makespan(graph: Graph, lengths: list[float], workers: int, costs: Costs) -> float:
        waiting = np.diff(graph.dependency_start).tolist()
        start, following = (array.tolist() for array in successors(graph))
        roots = [task for task, count in enumerate(waiting) if not count]
        ready, count, idle = kind(roots, workers), len(roots), list(range(workers))[::-1]
        running: list[tuple[float, int, int]] = []
        now = dispatcher = 0.0
        while True:
            while count and idle:
                worker, count = idle.pop(), count - 1
                task = ready.take(worker)
                dispatcher = max(now, dispatcher * kind.central) + costs.dispatch
                began = max(dispatcher, now + costs.latency)
                heapq.heappush(running, (began + lengths[task], worker, task))
            if not running:
                return now
            now, worker, task = heapq.heappop(running)
            released = []
            for other in following[start[task] : start[task + 1]]:
                waiting[other] -= 1
                if not waiting[other]:
                    released.append(other)
            ready.release(worker, released)
            count += len(released)
            idle.append(worker)

    return makespan


def _dynamic_level(lengths: list[float], workers: int, dispatch: float) -> float:
    ends = [0.0] * workers
    for length in lengths:
        heapq.heapreplace(ends, ends[0] + dispatch + length)
    return max(ends)


def _static_level(lengths: list[float], workers: int, dispatch: float) -> float:
    cuts = [-(-len(lengths) * worker // workers) for worker in range(workers + 1)]
    return max(sum(lengths[cuts[worker] : cuts[worker + 1]]) for worker in range(workers))


def _by_levels(loop: Callable[[list[float], int, float], float]) -> Policy:
    """Return the policy of a parallel loop, and a barrier, for each level of the graph."""

    def makespan(graph: Graph, lengths: list[float], workers: int, costs: Costs) -> float:
        start, tasks = levels(graph)
        rows = ([lengths[task] for task in level] for level in np.split(tasks, start[1:-1]))
        return sum(loop(row, workers, costs.dispatch) + costs.latency for row in rows)

    return makespan


def policy_of(scheduler: str, options: Mapping[str, Any]) -> Policy:
    """Return a backend's policy. One that we do not know counts as a central queue."""
    if scheduler == "numba_prange":
        return _by_levels(_static_level if options.get("schedule") == "static" else _dynamic_level)
    return _greedy({"work_stealing": _Deques, "dask": _Stack}.get(scheduler, _Queue))


def waiting_list(work: float, workers: int, rows: int, rank: int, lines: int) -> float:
    """Return the seconds of the waiting-list elimination of D, from its work on one thread.

    Multiline i is reduced by the min(i, q) before it that became pivots, in steps of equal cost.
    Workers go on to new rows while theirs wait, so the work spreads evenly, except for the chain
    in which each of the q pivots is reduced by the last and then normalised.
    """
    units, pivots = -(-rows // lines), -(-rank // lines)
    steps = pivots * (pivots + 1) / 2 + (units - pivots) * pivots
    chain = min(work, work * 2 * pivots / steps) if steps else work
    return chain + (work - chain) / max(1, min(workers, units))


def replay(
    trace: Trace, policy: Policy, workers: int, costs: Costs, details: Mapping[str, Any]
) -> float:
    """Return the seconds of a whole reduction. What ran outside the graphs stays serial."""
    seconds = trace.outside()
    for run in trace.graphs:
        if run.graph.name == WAITING_LIST:
            shape = details["d_rows"], details["d_rank"], details.get("used_lines") or 1
            seconds += waiting_list(run.work(), workers, *shape)
        else:
            seconds += policy(run.graph, ((run.end - run.start) / 1e9).tolist(), workers, costs)
        seconds += costs.launch + costs.submission * len(run.graph)
    return seconds

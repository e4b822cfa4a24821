"""How long a traced graph would take on any number of workers, under each backend's policy.

Tasks take as long as they did on one thread, except for what sharing memory bandwidth adds. Shared
caches, NUMA distances, clock speeds and contention that grows with the workers are left out.
"""

import bisect
import functools
import heapq
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from experiments.explain.overhead import Costs
from experiments.explain.traffic import Bandwidth
from schedulers import registry
from schedulers.tasks.analysis import levels, successors
from schedulers.tasks.graph import Graph
from schedulers.tasks.policy import Policy
from schedulers.tasks.trace import Trace

WAITING_LIST = "eliminate/waiting-list"

# From a graph, its tasks' seconds, the number of workers and the overheads to the graph's seconds.
Makespan = Callable[[Graph, list[float], int, Costs], float]


class _Queue:
    """The ready tasks in one heap: the most urgent first, and among equals as `order` says."""

    def __init__(self, policy: Policy, graph: Graph, lengths: list[float], workers: int) -> None:
        self._order, self._clock = policy.order, itertools.count(1)
        self._urgency = graph.priorities.tolist() if policy.priorities else [0] * len(graph)
        self._heaps: list[list[tuple[int, int, int]]] = [[] for _ in range(workers)]

    def _push(self, heap: int, task: int) -> None:
        arrival = next(self._clock)
        place = {"lowest": task, "newest": -arrival}.get(self._order, arrival)
        heapq.heappush(self._heaps[heap], (-self._urgency[task], place, task))

    def release(self, worker: int | None, tasks: list[int], now: float) -> None:
        """Add the tasks that a worker has just made ready, or with None those that start so."""
        for task in reversed(tasks) if self._order == "newest" else tasks:
            self._push(0, task)

    def take(self, idle: list[int], now: float) -> tuple[int, int] | None:
        """Return one of the idle workers and its next task, or None if none of them gets one."""
        return (idle[-1], heapq.heappop(self._heaps[0])[2]) if self._heaps[0] else None


class _Deques(_Queue):
    """A worker takes the newest task of its own deque, or else the oldest of the next one's.

    A deque is kept in order of urgency, and both take from among its most urgent tasks.
    """

    def __init__(self, policy: Policy, graph: Graph, lengths: list[float], workers: int) -> None:
        super().__init__(policy, graph, lengths, workers)
        self._deques: list[list[int]] = [[] for _ in range(workers)]

    def release(self, worker: int | None, tasks: list[int], now: float) -> None:
        for index, task in enumerate(reversed(tasks)):
            owner = index % len(self._deques) if worker is None else worker
            bisect.insort(self._deques[owner], task, key=self._urgency.__getitem__)

    def take(self, idle: list[int], now: float) -> tuple[int, int] | None:
        worker, urgency = idle[-1], self._urgency.__getitem__
        if self._deques[worker]:
            return worker, self._deques[worker].pop()
        for victim in filter(None, self._deques[worker:] + self._deques[:worker]):
            return worker, victim.pop(bisect.bisect_left(victim, urgency(victim[-1]), key=urgency))
        return None


class _EarliestFinish(_Queue):
    """A ready task goes to the worker that is expected to finish it first, and stays there."""

    def __init__(self, policy: Policy, graph: Graph, lengths: list[float], workers: int) -> None:
        super().__init__(policy, graph, lengths, workers)
        self._expected = (graph.cost * (sum(lengths) / (graph.cost.sum() or 1))).tolist()
        self._busy_until, self._queued = [0.0] * workers, [0.0] * workers

    def release(self, worker: int | None, tasks: list[int], now: float) -> None:
        if worker is not None:
            self._busy_until[worker] = now
        for task in tasks:
            loads = zip(self._busy_until, self._queued, strict=True)
            ends = [max(now, busy) + queued for busy, queued in loads]
            chosen = ends.index(min(ends))
            self._queued[chosen] += self._expected[task]
            self._push(chosen, task)

    def take(self, idle: list[int], now: float) -> tuple[int, int] | None:
        for worker in filter(self._heaps.__getitem__, idle):
            task = heapq.heappop(self._heaps[worker])[2]
            self._queued[worker] -= self._expected[task]
            self._busy_until[worker] = now + self._expected[task]
            return worker, task
        return None


def _by_events(
    policy: Policy, graph: Graph, lengths: list[float], workers: int, costs: Costs
) -> float:
    """Return the seconds of a graph when a worker takes a task as soon as the policy has one."""
    waiting = np.diff(graph.dependency_start).tolist()
    start, following = (array.tolist() for array in successors(graph))
    kind = {"stealing": _Deques, "earliest-finish": _EarliestFinish}.get(policy.order, _Queue)
    ready, idle = kind(policy, graph, lengths, workers), list(range(workers))[::-1]
    running: list[tuple[float, int, int]] = []
    now = dispatcher = 0.0
    ready.release(None, [task for task, count in enumerate(waiting) if not count], now)
    while True:
        while idle and (taken := ready.take(idle, now)):
            worker, task = taken
            idle.remove(worker)
            dispatcher = max(now, dispatcher * policy.central) + costs.dispatch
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
        ready.release(worker, released, now)
        idle.append(worker)


def _dynamic_level(lengths: list[float], workers: int, dispatch: float) -> float:
    ends = [0.0] * workers
    for length in lengths:
        heapq.heapreplace(ends, ends[0] + dispatch + length)
    return max(ends)


def _static_level(lengths: list[float], workers: int, dispatch: float) -> float:
    cuts = [-(-len(lengths) * worker // workers) for worker in range(workers + 1)]
    return max(sum(lengths[cuts[worker] : cuts[worker + 1]]) for worker in range(workers))


def _by_levels(
    policy: Policy, graph: Graph, lengths: list[float], workers: int, costs: Costs
) -> float:
    """Return the seconds of a parallel loop, and a barrier, for each level of the graph."""
    loop = _static_level if policy.order == "static-levels" else _dynamic_level
    start, tasks = levels(graph)
    rows = ([lengths[task] for task in level] for level in np.split(tasks, start[1:-1]))
    return sum(loop(row, workers, costs.dispatch) + costs.latency for row in rows)


def makespan_under(policy: Policy) -> Makespan:
    return functools.partial(_by_levels if policy.order.endswith("levels") else _by_events, policy)


def policy_of(scheduler: str, options: Mapping[str, Any]) -> Makespan:
    """Return the model that a scheduler declares for itself, given these options."""
    return makespan_under(registry.create(scheduler, 1, **options).simulation_policy())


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
    trace: Trace,
    policy: Makespan,
    workers: int,
    costs: Costs,
    details: Mapping[str, Any],
    bandwidth: Bandwidth | None = None,
) -> float:
    """Return the seconds of a whole reduction. What ran outside the graphs stays serial.

    `details` are the columns of the traced run, with its `task_bytes` if there is a `bandwidth`.
    """
    seconds = trace.outside()
    for index, run in enumerate(trace.graphs):
        if run.graph.name == WAITING_LIST:
            shape = details["d_rows"], details["d_rank"], details.get("used_lines") or 1
            seconds += waiting_list(run.work(), workers, *shape)
        else:
            lengths = (run.end - run.start) / 1e9
            if bandwidth and (path := run.critical_path()):
                busy = min(workers, run.work() / path)
                lengths = bandwidth.slowed(lengths, details["task_bytes"][index], busy)
            seconds += policy(run.graph, lengths.tolist(), workers, costs)
        seconds += costs.launch + costs.submission * len(run.graph)
    return seconds

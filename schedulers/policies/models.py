"""The orders of the runtimes that we drive but did not write, as policies for the simulator.

Each follows its runtime's source. What the submitting thread does is part of the `Model`.
"""

from typing import Any, NamedTuple

import numpy as np

from schedulers.policies.containers import Deque, Heap, Queue
from schedulers.policies.definition import Model, TaskPolicy
from schedulers.policies.orders import Lowest, MostUrgent, Newest, Oldest, Ranked, Stealing
from schedulers.policies.view import View
from schedulers.tasks.analysis import levels
from schedulers.tasks.policy import Policy

MEAN_SECONDS = 1e-3  # a graph's costs have no unit, and StarPU is told that this is their mean


class TwoEnded(NamedTuple):
    """Each worker's tasks in two heaps. A task that leaves one is skipped in the other."""

    owners: Heap
    thieves: Heap
    keys: np.ndarray
    held: np.ndarray  # the number of each worker's tasks
    busy: np.ndarray  # whether a worker is running a task
    victims: np.ndarray  # the last of each worker
    arrivals: np.ndarray
    step: int
    near_first: bool


class StarPUStealing(Ranked):
    """StarPU's `lws` and `ws`: a worker takes its own oldest task, or else a victim's oldest.

    StarPU 1.3's source says that a thief takes the newest, but its code and its traces do not.
    Both take from among the most urgent. A victim must be running a task. Under `lws` it is the
    nearest such worker, and under `ws` the next one after the thief's last victim.
    """

    step = 1  # the sign of the arrival in the owner's key

    def __init__(self, priorities: bool = False, near_first: bool = True) -> None:
        self.priorities, self.near_first = priorities, near_first

    def setup(self, view: View) -> TwoEnded:
        heaps, keys = (Heap(view, view.workers), Heap(view, view.workers)), self.keys(view)
        held, busy, victims = np.zeros((3, view.workers), np.int64)
        arrivals = np.zeros(1, np.int64)
        return TwoEnded(*heaps, keys, held, busy, victims, arrivals, self.step, self.near_first)

    @staticmethod
    def push(state: TwoEnded, view: View, task: int, worker: int) -> None:
        state.arrivals[0] += state.step
        state.held[worker] += 1
        state.owners[worker].push(task, state.keys[task] + state.arrivals[0])
        state.thieves[worker].push(task, state.keys[task] + abs(state.arrivals[0]))

    @staticmethod
    def pop(state: TwoEnded, view: View, worker: int) -> int:
        victim, least = worker, 1 << 62
        other = worker if state.near_first else state.victims[worker]
        for _ in range(0 if state.held[worker] else view.workers):
            other = other + 1 if other + 1 < view.workers else 0
            if state.held[other] and state.busy[other]:
                distance = view.distance(worker, other) if state.near_first else 0
                if distance < least:
                    victim, least = other, distance
        state.busy[worker] = state.held[victim] > 0
        if not state.held[victim]:
            return -1
        state.held[victim] -= 1
        heap = state.owners[victim]
        if victim != worker:
            heap, state.victims[worker] = state.thieves[victim], victim
        task = heap.pop()
        while view.worker_of(task) >= 0:
            task = heap.pop()
        return task


class UrgentStealing(StarPUStealing):
    """The order `stealing` with priorities: its own newest task, or else a victim's oldest."""

    step, descending = -1, True


class LlvmStealing(TaskPolicy):
    """LLVM's and Intel's OpenMP: a worker takes its own newest task, or else a victim's oldest.

    A thief returns to its last victim, and otherwise tries the others from a random one on.
    """

    descending = True  # a task's list of successors is built backwards

    def setup(self, view: View) -> Any:
        return Deque(view, view.workers), np.arange(view.workers), np.ones(1, np.int64)

    @staticmethod
    def push(state: Any, view: View, task: int, worker: int) -> None:
        state[0][worker].push(task)

    @staticmethod
    def pop(state: Any, view: View, worker: int) -> int:
        deques, victims, seed = state
        task = deques[worker].pop()
        if task < 0:
            task = deques[victims[worker]].steal()
        if task < 0:
            seed[0] = seed[0] * 48271 % 2147483647
            for step in range(view.workers):
                victims[worker] = (seed[0] + step) % view.workers
                task = deques[victims[worker]].steal()
                if task >= 0:
                    break
        return task


class Plans(NamedTuple):
    queues: Heap
    keys: np.ndarray
    arrivals: np.ndarray
    expected: np.ndarray  # each task's seconds
    busy_until: np.ndarray
    queued: np.ndarray  # the expected seconds of each worker's queue


class EarliestFinish(Ranked):
    """StarPU's `dmda` and `dmdas`: a task goes for good to the worker that should end it first."""

    def setup(self, view: View) -> Plans:
        expected = expected_seconds(view.cost)
        loads = np.zeros(view.workers), np.zeros(view.workers)
        return Plans(Heap(view, view.workers), self.keys(view), np.zeros(1), expected, *loads)

    @staticmethod
    def push(state: Plans, view: View, task: int, worker: int) -> None:
        now, chosen, earliest = view.now(), 0, np.inf
        for other in range(view.workers):
            free = max(now, state.busy_until[other]) + state.queued[other]
            if free < earliest:
                chosen, earliest = other, free
        state.queued[chosen] += state.expected[task]
        state.arrivals[0] += 1
        state.queues[chosen].push(task, state.keys[task] + state.arrivals[0])

    @staticmethod
    def pop(state: Plans, view: View, worker: int) -> int:
        task = state.queues[worker].pop()
        length = state.expected[task] if task >= 0 else 0.0
        left = state.queued[worker] - length
        state.queued[worker] = left if state.queues[worker].size() else 0.0
        state.busy_until[worker] = view.now() + length if task >= 0 else 0.0
        return task


def expected_seconds(cost: np.ndarray) -> np.ndarray:
    """Return the lengths that StarPU is told to expect of tasks with these costs."""
    cost = np.nan_to_num(cost, posinf=0).clip(0)
    return cost / (cost.sum() / max(1, len(cost)) or 1) * MEAN_SECONDS


class DaskOrder(TaskPolicy):
    """Dask's local executor: one stack, on which tasks that become ready together go in its order.

    That order is the one that `dask.order` finds for the graph.
    """

    def setup(self, view: View) -> Any:
        from dask.order import order  # slow, and only this policy needs it

        places = order(dask_tasks(view.graph, print))
        keys = np.array([places["task", task] for task in range(view.tasks)], np.float64)
        return Heap(view), keys, np.zeros(1)

    @staticmethod
    def push(state: Any, view: View, task: int, worker: int) -> None:
        ready, keys, batch = state
        ready.push(task, batch[0] + keys[task])

    @staticmethod
    def pop(state: Any, view: View, worker: int) -> int:
        ready, _, batch = state
        task = ready.pop()
        if task >= 0:
            batch[0] -= view.tasks + 1
        return task


def dask_tasks(graph: Any, run: Any) -> dict[tuple[str, int], Any]:
    """Return a graph as Dask takes it. A task calls `run` with its number and its inputs."""
    from dask.task_spec import Task, TaskRef

    keys = [("task", task) for task in range(len(graph))]
    references = [TaskRef(key) for key in keys]
    return {
        key: Task(key, run, task, *[references[k] for k in graph.before(task).tolist()])
        for task, key in enumerate(keys)
    }


class Barriers(NamedTuple):
    queues: Queue
    tasks: np.ndarray  # by level, and within it by number
    start: np.ndarray  # of each level among those
    counts: np.ndarray  # the levels begun, and the unfinished tasks of the last of them
    busy: np.ndarray
    shares: int


class Levels(TaskPolicy):
    """A parallel loop over each level of the graph, and then a barrier.

    Workers take one task at a time, or if `static` each has a fixed, contiguous share of a level.
    """

    def __init__(self, static: bool = False) -> None:
        self.static = static

    def setup(self, view: View) -> Barriers:
        shares = view.workers if self.static else 1
        start, tasks = levels(view.graph)
        counts, busy = np.zeros(2, np.int64), np.zeros(view.workers, np.int64)
        return Barriers(Queue(view, shares), tasks, start, counts, busy, shares)

    @staticmethod
    def push(state: Barriers, view: View, task: int, worker: int) -> None:
        pass  # when a level begins, all its tasks are ready

    @staticmethod
    def pop(state: Barriers, view: View, worker: int) -> int:
        queues, tasks, start, counts, busy, shares = state
        counts[1] -= busy[worker]
        if not counts[1] and counts[0] + 1 < len(start):
            first, count = start[counts[0]], start[counts[0] + 1] - start[counts[0]]
            for index in range(count):
                queues[index * shares // count].push(tasks[first + index])
            counts[0], counts[1] = counts[0] + 1, count
        task = queues[worker % shares].pop()
        busy[worker] = task >= 0
        return task


def model_of(policy: Policy) -> Model:
    """Return the model that a `Policy` names. Its costs are those of our own schedulers."""
    ranked = policy.priorities and not policy.order.endswith("levels")
    order = {
        "lowest": MostUrgent() if ranked else Lowest(),
        "oldest": Oldest(ranked),
        "newest": Newest(ranked),
        "stealing": UrgentStealing(True) if ranked else Stealing(),
        "earliest-finish": EarliestFinish(ranked),
        "levels": Levels(),
        "static-levels": Levels(static=True),
    }[policy.order]
    return Model(order, policy.order + " by priority" * ranked, central=policy.central)

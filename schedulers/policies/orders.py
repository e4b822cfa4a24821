"""The orders of our own schedulers, and the simple ones that a `Policy` can name."""

from typing import Any

import numpy as np

from schedulers.policies.containers import Deque, Heap
from schedulers.policies.definition import TaskPolicy
from schedulers.policies.view import View


class Lowest(TaskPolicy):
    """One queue under a lock, from which the lowest number goes first: the paper's pthreads."""

    wakes_all = False

    def setup(self, view: View) -> Heap:
        return Heap(view)

    @staticmethod
    def push(ready: Heap, view: View, task: int, worker: int) -> None:
        ready.push(task, 0.0)

    @staticmethod
    def pop(ready: Heap, view: View, worker: int) -> int:
        return ready.pop()


class MostUrgent(Lowest):
    """The same, but the highest of `Graph.priorities` goes first."""

    @staticmethod
    def push(ready: Heap, view: View, task: int, worker: int) -> None:
        ready.push(task, -1.0 * view.priority[task])


class Stealing(TaskPolicy):
    """A deque for each worker, and stealing, in the manner of XKAAPI.

    A worker pushes the tasks that it makes ready on its own deque, and goes on with the lowest of
    them while their input is in its cache. With an empty deque it steals the oldest task of the
    nearest worker that has any. Among equals it takes the next after itself. There is no lock.
    """

    concurrent = descending = True
    wakes_all = False

    def setup(self, view: View) -> Deque:
        return Deque(view, view.workers)

    @staticmethod
    def push(deques: Deque, view: View, task: int, worker: int) -> None:
        deques[worker].push(task)

    @staticmethod
    def pop(deques: Deque, view: View, worker: int) -> int:
        task = deques[worker].pop()
        if task >= 0:
            return task
        nearest, least, other = -1, 1 << 62, worker
        for _ in range(view.workers - 1):
            other = other + 1 if other + 1 < view.workers else 0
            distance = view.distance(worker, other)
            if distance < least and deques[other].size():
                nearest, least = other, distance
        return deques[nearest].steal() if nearest >= 0 else -1


class Ranked(TaskPolicy):
    """A base for the orders that follow `Graph.priorities` if they are asked to."""

    def __init__(self, priorities: bool = False) -> None:
        self.priorities = priorities

    def keys(self, view: View) -> np.ndarray:
        """Return a key for each task, the most urgent least, with room between for arrivals."""
        if not self.priorities:
            return np.zeros(view.tasks)
        return -(view.tasks + 1.0) * view.priority


class Oldest(Ranked):
    """One queue, from which the task that has been ready longest goes first."""

    step = 1  # what a later arrival adds to the key

    def setup(self, view: View) -> Any:
        return Heap(view), self.keys(view), np.zeros(1, np.int64), self.step

    @staticmethod
    def push(state: Any, view: View, task: int, worker: int) -> None:
        ready, keys, arrivals, step = state
        arrivals[0] += step
        ready.push(task, keys[task] + arrivals[0])

    @staticmethod
    def pop(state: Any, view: View, worker: int) -> int:
        return state[0].pop()


class Newest(Oldest):
    """One stack, from which the task that became ready last goes first."""

    step, descending = -1, True

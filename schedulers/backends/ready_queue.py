"""One queue of ready tasks under one lock, for threads or for processes that share it.

The task with the lowest key goes first. A key is the task's number, less its priority × 2^32 if
priorities are used. A worker takes the lock once for each task, to release that task's successors
and to take the next. All the state is one array:

    | lock | ready tasks, unfinished tasks | unfinished dependencies by task | key by task | heap |
"""

import numpy as np

from schedulers.base import Scheduler
from schedulers.compiled.atomics import atomic_load, atomic_store, back_off, compare_and_swap
from schedulers.compiled.jit import compiled, internal
from schedulers.compiled.native import LINE
from schedulers.tasks.analysis import successors
from schedulers.tasks.graph import Graph
from schedulers.tasks.job import is_cancelled, run_task

_LOCK, _READY, _UNFINISHED, _WAITING = 0, LINE, LINE + 1, 2 * LINE
_TASK_BITS = 32


def ready_queue(graph: Graph, priorities: bool) -> np.ndarray:
    """Return the state before any task has run."""
    count = len(graph)
    waiting = graph.dependency_start[1:] - graph.dependency_start[:-1]
    keys = np.arange(count) - (graph.priorities << _TASK_BITS if priorities else 0)
    roots = np.sort(keys[waiting == 0])  # ascending order is a heap
    state = np.zeros(_WAITING + 3 * count, np.int64)
    state[_READY], state[_UNFINISHED] = len(roots), count
    state[_WAITING : _WAITING + 2 * count + len(roots)] = np.concatenate([waiting, keys, roots])
    return state


@internal
def _push(state: np.ndarray, heap: int, key: int) -> None:
    place = state[_READY]
    state[_READY] = place + 1
    while place and state[heap + (place - 1) // 2] > key:
        state[heap + place] = state[heap + (place - 1) // 2]
        place = (place - 1) // 2
    state[heap + place] = key


@internal
def _pop(state: np.ndarray, heap: int) -> int:
    size = state[_READY] - 1
    state[_READY] = size
    first, last, place = state[heap], state[heap + size], 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and state[heap + child + 1] < state[heap + child]:
            child += 1
        if last < state[heap + child]:
            break
        state[heap + place] = state[heap + child]
        place = child
    state[heap + place] = last
    return first & ((1 << _TASK_BITS) - 1)


@compiled
def serve_queue(
    context: np.ndarray, state: np.ndarray, start: np.ndarray, following: np.ndarray, worker: int
) -> None:
    """Run tasks until none is unfinished or the job is cancelled."""
    keys = _WAITING + len(start) - 1
    heap = keys + len(start) - 1
    task, attempts = -1, 0  # the task that this worker has run and not yet reported
    while atomic_load(state, _UNFINISHED) and not is_cancelled(context):
        wanted = task >= 0 or atomic_load(state, _READY) > 0
        if not wanted or atomic_load(state, _LOCK) or not compare_and_swap(state, _LOCK, 0, 1):
            attempts = back_off(attempts)
            continue
        if task >= 0:
            state[_UNFINISHED] -= 1
            for index in range(start[task], start[task + 1]):
                state[_WAITING + following[index]] -= 1
                if not state[_WAITING + following[index]]:
                    _push(state, heap, state[keys + following[index]])
        task = _pop(state, heap) if state[_READY] else -1
        atomic_store(state, _LOCK, 0)
        attempts = 0
        if task >= 0:
            run_task(context, task, worker)


class QueueScheduler(Scheduler):
    """A base for the schedulers whose workers serve this queue."""

    def __init__(
        self,
        threads: int | None = None,
        *,
        pinning: str = "none",
        placement: str = "first-touch",
        priorities: str | bool = "none",
    ) -> None:
        super().__init__(threads, pinning=pinning, placement=placement)
        self.choose_priorities(priorities)

    def queue_for(self, graph: Graph) -> tuple[np.ndarray, ...]:
        """Return the arrays that `serve_queue` takes after the context."""
        return ready_queue(graph, self.uses_priorities), *successors(graph)

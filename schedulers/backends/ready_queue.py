"""One queue of ready tasks under one lock, for threads or for processes that share it.

The lowest number goes first. A worker takes the lock once a task, to release that task's successors
and to take the next. All the state is one array:

    | lock | ready tasks, unfinished tasks | unfinished dependencies by task | binary heap |
"""

import numpy as np

from schedulers.compiled.atomics import atomic_load, atomic_store, back_off, compare_and_swap
from schedulers.compiled.jit import compiled, internal
from schedulers.compiled.native import LINE
from schedulers.tasks.graph import Graph
from schedulers.tasks.job import is_cancelled, run_task

_LOCK, _READY, _UNFINISHED, _WAITING = 0, LINE, LINE + 1, 2 * LINE


def ready_queue(graph: Graph) -> np.ndarray:
    """Return the state before any task has run."""
    count = len(graph)
    waiting = graph.dependency_start[1:] - graph.dependency_start[:-1]
    roots = (waiting == 0).nonzero()[0]  # in ascending order, which is a heap
    state = np.zeros(_WAITING + 2 * count, np.int64)
    state[_READY], state[_UNFINISHED] = len(roots), count
    state[_WAITING : _WAITING + count] = waiting
    state[_WAITING + count : _WAITING + count + len(roots)] = roots
    return state


@internal
def _push(state: np.ndarray, heap: int, task: int) -> None:
    place = state[_READY]
    state[_READY] = place + 1
    while place and state[heap + (place - 1) // 2] > task:
        state[heap + place] = state[heap + (place - 1) // 2]
        place = (place - 1) // 2
    state[heap + place] = task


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
    return first


@compiled
def serve_queue(
    context: np.ndarray, state: np.ndarray, start: np.ndarray, successors: np.ndarray, worker: int
) -> None:
    """Run tasks until none is unfinished or the job is cancelled."""
    heap = _WAITING + len(start) - 1
    task, attempts = -1, 0  # the task that this worker has run and not yet reported
    while atomic_load(state, _UNFINISHED) and not is_cancelled(context):
        wanted = task >= 0 or atomic_load(state, _READY) > 0
        if not wanted or atomic_load(state, _LOCK) or not compare_and_swap(state, _LOCK, 0, 1):
            attempts = back_off(attempts)
            continue
        if task >= 0:
            state[_UNFINISHED] -= 1
            for index in range(start[task], start[task + 1]):
                state[_WAITING + successors[index]] -= 1
                if not state[_WAITING + successors[index]]:
                    _push(state, heap, successors[index])
        task = _pop(state, heap) if state[_READY] else -1
        atomic_store(state, _LOCK, 0)
        attempts = 0
        if task >= 0:
            run_task(context, task, worker)

"""`locality`: a task goes to the node that has most of its data, and thieves try near before far.

It is written with the public names alone, as a user's policy would be. A task's *home* is the node
with most of its bytes. A worker keeps the tasks that it makes ready for its own node, and sends the
others to their homes. A task without a home is treated as under `work_stealing`, and on a machine
of one node no task has one.
"""

from typing import NamedTuple

import numpy as np

from schedulers.policies import Deque, Heap, TaskPolicy, View

_CROWDED = 1.5  # a node with this many times its share of the work is helped without delay
_BACKLOG = 2  # tasks for each worker of a node, above which a thief comes back sooner
_LONGEST_TASK = 0.1  # seconds that a thief waits for a task to end, before it takes it as ended
# A worker's row of `notes`: the tasks that it has taken, and since when it has had none of its own
# node's. Then for each node, the number of tasks taken there from which this worker may help.
_TAKEN, _IDLE_SINCE, _TURNS = range(3)
_LINES = 16  # words that are added to a row, so that rows share no cache line


class State(NamedTuple):
    free: Deque  # each worker's tasks that have no home
    bound: Deque  # each worker's tasks whose home is its node
    sent: Heap  # each node's tasks that a worker elsewhere made ready
    home: np.ndarray  # by task; empty if none has one
    crowded: np.ndarray  # by node
    notes: np.ndarray
    patience: float


class Locality(TaskPolicy):
    """Before it helps another node, a thief lets each worker there take `patience` more tasks."""

    name = "locality"
    concurrent = descending = True
    placement, wakes_all = "homes", None

    def __init__(self, patience: float = 1.0) -> None:
        if not 0 <= patience < np.inf:
            raise ValueError(f"patience must be a number of at least 0, not {patience!r}")
        self.patience = float(patience)

    def setup(self, view: View) -> State:
        free = Deque(view, view.workers)
        if view.nodes == 1:
            return State(free, free, Heap(view), *_NO_HOMES, self.patience)
        held = 2 * view.bytes_on
        # Of two nodes with equal shares, the one with the output wins.
        output = np.flatnonzero(view.region_written & (view.region_node >= 0))
        held[np.searchsorted(view.region_start, output, "right") - 1, view.region_node[output]] += 1
        home = np.where(held.any(axis=1), held.argmax(axis=1), -1)
        work = np.bincount(home + 1, np.nan_to_num(view.cost, posinf=0), view.nodes + 1)
        staff = np.bincount([view.node_of(k) for k in range(view.workers)], minlength=view.nodes)
        crowded = work[1:] * view.workers > _CROWDED * staff * work.sum()
        queues = free, Deque(view, view.workers), Heap(view, view.nodes)
        notes = np.zeros((view.workers, _TURNS + view.nodes + _LINES))
        return State(*queues, home, crowded, notes, self.patience)

    @staticmethod
    def push(state: State, view: View, task: int, worker: int) -> None:
        home = state.home[task] if len(state.home) else -1
        if home < 0:
            state.free[worker].push(task)
        elif home == view.node_of(worker):
            state.bound[worker].push(task)
        else:
            state.sent[home].push(task, 0.0)

    @staticmethod
    def pop(state: State, view: View, worker: int) -> int:
        if not len(state.home):
            task = state.free[worker].pop()
            return task if task >= 0 else _steal(state.free, view, worker, -1)
        task = state.bound[worker].pop()
        if task < 0:
            task = _take_from(state, view, worker, view.node_of(worker))
        if task < 0:
            task = state.free[worker].pop()
        if task < 0:
            task = _steal(state.free, view, worker, -1)
        if task < 0:
            return _take_from_afar(state, view, worker)
        state.notes[worker, _TAKEN] += 1
        state.notes[worker, _IDLE_SINCE] = 0.0
        return task


_NO_HOMES = np.empty(0, np.int64), np.empty(0, np.bool_), np.empty((0, 0))


def _steal(deques: Deque, view: View, worker: int, node: int) -> int:
    """Take the oldest task of the nearest worker that has any, on one node or if -1 on any."""
    nearest, least, other = -1, 1 << 62, worker
    for _ in range(view.workers - 1):
        other = other + 1 if other + 1 < view.workers else 0
        distance = view.distance(worker, other)
        if distance < least and (node < 0 or view.node_of(other) == node) and deques[other].size():
            nearest, least = other, distance
    return deques[nearest].steal() if nearest >= 0 else -1


def _take_from(state: State, view: View, worker: int, node: int) -> int:
    task = state.sent[node].pop()
    return task if task >= 0 else _steal(state.bound, view, worker, node)


def _take_from_afar(state: State, view: View, worker: int) -> int:
    """Take a task of the nearest other node that has one and is due for help.

    Waiting is counted in the tasks that the other node takes, and not in seconds. So it suits tasks
    of any length, and a node whose workers the system has paused is not emptied meanwhile.
    """
    here, notes, now = view.node_of(worker), state.notes[worker], view.now() + 1
    if not notes[_IDLE_SINCE]:
        notes[_IDLE_SINCE] = now
        for node in range(view.nodes):
            notes[_TURNS + node] = -1.0
    overdue = now - notes[_IDLE_SINCE] >= state.patience * _LONGEST_TASK
    nearest, least, next_turn = -1, 1 << 62, 0.0
    for step in range(1, view.nodes):
        node = (here + step) % view.nodes
        backlog, staff, taken = state.sent[node].size(), 0, 0.0
        for other in range(view.workers):
            if view.node_of(other) == node:
                backlog += state.bound[other].size()
                staff, taken = staff + 1, taken + state.notes[other, _TAKEN]
        wait = 0.0 if state.crowded[node] else state.patience * staff
        if not backlog:
            notes[_TURNS + node] = -1.0
        elif notes[_TURNS + node] < 0:
            notes[_TURNS + node] = taken + wait
        due = backlog > 0 and (overdue or taken >= notes[_TURNS + node])
        if due and view.node_distance[here, node] < least:
            nearest, least = node, view.node_distance[here, node]
            next_turn = taken + (min(1.0, wait) if backlog > _BACKLOG * staff else wait)
    task = _take_from(state, view, worker, nearest) if nearest >= 0 else -1
    if task >= 0:
        notes[_IDLE_SINCE], notes[_TURNS + nearest] = now, next_turn
    return task

"""A deque for each worker, and stealing: our own scheduler in the manner of XKAAPI.

The tasks that are ready at the start are dealt out in turn. A worker that finishes a task counts
down its successors and pushes those that are ready on its own deque, so that it goes on with the
lowest of them while their input is in its cache. With an empty deque it steals the oldest task of
the nearest worker that has any: on its core, then on its cache, on its node, and on other nodes by
their distance. There is no lock, and no Python between tasks.

The deques are those of Chase and Lev. A task is pushed once, so they never wrap round. A row of
`deques` is as follows, with a cache line for each of the first three:

    | top, where thieves take | bottom, where the owner works | the owner's CPU | tasks ... |
"""

import functools

import numpy as np

from schedulers.backends.thread_team import ThreadTeam
from schedulers.compiled.atomics import (
    atomic_add,
    atomic_load,
    atomic_store,
    back_off,
    compare_and_swap,
)
from schedulers.compiled.jit import compiled, internal
from schedulers.compiled.native import CPU_LIMIT, LINE, current_cpu
from schedulers.machine.memory import LARGE, Pages, round_up, zeros
from schedulers.machine.topology import Topology
from schedulers.tasks.analysis import successors, transpose
from schedulers.tasks.job import Job, is_cancelled, run_task
from schedulers.tasks.policy import Policy

TOP, BOTTOM, CPU, TASKS = range(0, 4 * LINE, LINE)
_NONE = -1


def distance_table(topology: Topology) -> np.ndarray:
    """Return the distances between CPUs: their number n, then n × n entries by CPU number."""
    count = min(max(cpu.number for cpu in topology.cpus) + 1, CPU_LIMIT)
    table = np.zeros((count, count), np.int64)
    cpus = [cpu for cpu in topology.cpus if cpu.number < count]
    for one in cpus:
        table[one.number, [cpu.number for cpu in cpus]] = [topology.distance(one, c) for c in cpus]
    return np.concatenate(([count], table.ravel()))


@internal
def _push(deques: np.ndarray, own: int, task: int) -> None:
    bottom = deques[own + BOTTOM]
    deques[own + TASKS + bottom] = task
    atomic_store(deques, own + BOTTOM, bottom + 1)


@internal
def _pop(deques: np.ndarray, own: int) -> int:
    last = deques[own + BOTTOM] - 1
    if atomic_load(deques, own + TOP) > last:
        return _NONE
    atomic_store(deques, own + BOTTOM, last)
    top = atomic_load(deques, own + TOP)
    if top < last:
        return deques[own + TASKS + last]
    won = top == last and compare_and_swap(deques, own + TOP, top, top + 1)  # against the thieves
    atomic_store(deques, own + BOTTOM, last + 1)
    return deques[own + TASKS + last] if won else _NONE


@internal
def _steal(deques: np.ndarray, victim: int) -> int:
    top = atomic_load(deques, victim + TOP)
    if top >= atomic_load(deques, victim + BOTTOM):
        return _NONE
    task = atomic_load(deques, victim + TASKS + top)
    return task if compare_and_swap(deques, victim + TOP, top, top + 1) else _NONE


@compiled
def nearest_victim(deques: np.ndarray, row: int, own: int, distances: np.ndarray) -> int:
    """Return where the nearest other deque with a task starts, or -1. Ties go round from `own`."""
    nearest, least = _NONE, 1 << 62
    here = 1 + deques[own + CPU] * distances[0]
    for step in range(row, len(deques), row):
        other = own + step if own + step < len(deques) else own + step - len(deques)
        distance = distances[here + atomic_load(deques, other + CPU)]
        if distance < least and (
            atomic_load(deques, other + TOP) < atomic_load(deques, other + BOTTOM)
        ):
            nearest, least = other, distance
    return nearest


@compiled
def _deal(waiting: np.ndarray, deques: np.ndarray, row: int) -> None:
    """Deal out the ready tasks, so that each worker will pop its lowest first."""
    own = 0
    for task in range(len(waiting) - 1, -1, -1):
        if not waiting[task]:
            _push(deques, own, task)
            own = (own + row) % len(deques)


@compiled
def _work(
    context: np.ndarray,
    waiting: np.ndarray,
    finished: np.ndarray,
    start: np.ndarray,
    following: np.ndarray,
    distances: np.ndarray,
    deques: np.ndarray,
    row: int,
    worker: int,
) -> None:
    own, unreported, attempts = worker * row, 0, 0
    while not is_cancelled(context):
        cpu = current_cpu()  # an unpinned worker moves
        if cpu != deques[own + CPU] and 0 <= cpu < distances[0]:
            atomic_store(deques, own + CPU, cpu)
        task = _pop(deques, own)
        if task == _NONE:
            victim = nearest_victim(deques, row, own, distances)
            if victim != _NONE:
                task = _steal(deques, victim)
        if task == _NONE:
            if unreported:  # only now, so that busy workers share no counter
                atomic_add(finished, 0, unreported)
                unreported = 0
            if atomic_load(finished, 0) == len(waiting):
                return
            attempts = back_off(attempts)
        elif run_task(context, task, worker):
            unreported, attempts = unreported + 1, 0
            for index in range(start[task + 1] - 1, start[task] - 1, -1):
                if atomic_add(waiting, following[index], -1) == 1:
                    _push(deques, own, following[index])


_tables: dict[tuple[object, ...], np.ndarray] = {}  # by machine, since 256 CPUs take 30 ms


class WorkStealing(ThreadTeam):
    name = "work_stealing"
    compiled_functions = (transpose, _deal, _work)

    def launch(self) -> None:
        super().launch()
        topology = self.placement.topology
        if topology.cpus not in _tables:
            _tables[topology.cpus] = distance_table(topology)
        self._distances = _tables[topology.cpus]

    def simulation_policy(self) -> Policy:
        return Policy("stealing", central=False)

    def execute(self, job: Job) -> None:
        graph, row = job.graph, round_up(TASKS + len(job.graph), LINE)
        size = 8 * row * self.workers_for(job)
        # Most of a long row is never touched, so huge pages would be wasted.
        deques = (zeros(size) if size < LARGE else Pages(size).view(size)).view(np.int64)
        waiting = graph.dependency_start[1:] - graph.dependency_start[:-1]
        _deal(waiting, deques, row)
        shared = (waiting, np.zeros(1, np.int64), *successors(graph), self._distances, deques, row)
        self.together(job, functools.partial(_work, job.context, *shared))

"""Graphs with no algebra in them, for checking schedulers and for measuring their overhead."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from schedulers.base import Scheduler
from schedulers.compiled.atomics import atomic_load, clock
from schedulers.compiled.jit import internal
from schedulers.tasks.graph import Access, Graph, GraphBuilder, Region

KINDS = ("spin", "fail", "raise")
SPIN, FAIL, RAISE = range(3)
FAILURE = 7  # the status of a task of the kind FAIL
PATTERNS = ("independent", "chain", "stencil")
_PRIME = 2**31 - 1


class SpinArrays(NamedTuple):
    """Spinning tasks touch nothing, but a kernel needs an array."""

    unused: np.ndarray


@internal
def spin(arrays: SpinArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray) -> int:
    """Keep a core busy for task[1] nanoseconds, and then do as the task's kind says."""
    if task[1]:
        end = clock() + task[1]
        while clock() < end and not atomic_load(cancelled, 0):
            pass
    if task[0] == RAISE:
        raise ArithmeticError("as asked")
    return FAILURE if task[0] == FAIL else 0


def _no_access(arguments: Sequence[int]) -> Access:
    return Access((), ())


def spin_tasks(tasks: Iterable[tuple[int, float, Iterable[int]]], name: str = "spin") -> Graph:
    """Return a graph for `spin` from each task's kind, seconds and dependencies."""
    builder = GraphBuilder(name, KINDS)
    for kind, seconds, after in tasks:
        builder.add(kind, round(seconds * 1e9), after=after, cost=seconds)
    return builder.build(_no_access)


def spin_graph(
    tasks: int, seconds: float = 0.0, pattern: str = "independent", width: int = 1
) -> Graph:
    """Return a graph of equally long tasks, in rows of `width`.

    In a `chain` a task follows the one above it, and in a `stencil` that one's neighbours too.
    """
    if pattern not in PATTERNS:
        raise ValueError(f"unknown pattern {pattern!r}; choose from {', '.join(PATTERNS)}")
    shifts = {"independent": (), "chain": (0,), "stencil": (-1, 0, 1)}[pattern]

    def above(task: int) -> list[int]:
        return [task - width + k for k in shifts if task >= width and 0 <= task % width + k < width]

    return spin_tasks(((SPIN, seconds, above(task)) for task in range(tasks)), pattern)


def run_spin(scheduler: Scheduler, graph: Graph) -> None:
    """Run a graph from `spin_graph` or `spin_tasks`."""
    scheduler.run(graph, spin, SpinArrays(np.zeros(0, np.int64)), ())


class MixArrays(NamedTuple):
    """What the tasks of `mix_graph` work on."""

    salt: np.ndarray  # uint16, only read
    cells: np.ndarray  # int64


@internal
def mix(arrays: MixArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray) -> int:
    """Spin, then fold two spans into a third in a way that no other order would repeat.

    The sum waits in the scratch space meanwhile, so two workers that share theirs spoil it.
    """
    total = 0
    for index in range(task[2], task[3]):
        total = (31 * total + arrays.salt[index]) % _PRIME
    for index in range(task[4], task[5]):
        total = (31 * total + arrays.cells[index]) % _PRIME
    for index in range(4):
        scratch[index] = total >> 8 * index
    status = spin(arrays, task, scratch, cancelled)
    total = 0
    for index in range(4):
        total += scratch[index] * (1 << 8 * index)
    for index in range(task[6], task[7], 2):  # the cells between must keep their values
        arrays.cells[index] = (3 * arrays.cells[index] + total + index) % _PRIME * (total % 8 > 0)
    return status


def _mix_access(arguments: Sequence[int]) -> Access:
    reads = [Region("salt", *arguments[2:4]), Region("cells", *arguments[4:6])]
    return Access(reads, [Region("cells", *arguments[6:8])])


def mix_graph(tasks: int, cells: int, seed: int, seconds: float = 1e-4) -> Graph:
    """Return a random graph for `mix`, whose tasks take up to `seconds`, on arrays of `cells`.

    Spans overlap or are empty at random. A task follows those that it conflicts with, and others.
    """
    random = np.random.default_rng(seed)
    starts = random.integers(0, cells, (tasks, 3))
    stops = np.minimum(starts + random.integers(0, max(2, cells // 12), (tasks, 3)), cells)
    builder = GraphBuilder(f"mix/{seed}", KINDS)

    def overlap(task: int, mine: int, theirs: int) -> np.ndarray:
        first = np.maximum(starts[:task, theirs], starts[task, mine])
        return first < np.minimum(stops[:task, theirs], stops[task, mine])

    for task in range(tasks):
        conflicts = overlap(task, 1, 2) | overlap(task, 2, 1) | overlap(task, 2, 2)
        after = np.flatnonzero(conflicts | (random.random(task) < 1 / tasks))
        spans = np.column_stack((starts[task], stops[task])).ravel().tolist()
        length = int(random.random() ** 3 * seconds * 1e9)
        builder.add(SPIN, length, *spans, after=after.tolist(), cost=length)
    return builder.build(_mix_access)


def mixed(graph: Graph, salt: np.ndarray, cells: np.ndarray) -> list[int]:
    """Return the cells as a `mix_graph` must leave them, worked out without compiled code."""
    salts, result = salt.tolist(), cells.tolist()
    for task in graph.arguments.tolist():
        total = 0
        for value in salts[task[2] : task[3]] + result[task[4] : task[5]]:
            total = (31 * total + value) % _PRIME
        for index in range(task[6], task[7], 2):
            result[index] = (3 * result[index] + total + index) % _PRIME if total % 8 else 0
    return result

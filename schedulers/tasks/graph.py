"""A task graph as flat arrays, which compiled code walks as easily as Python."""

import functools
from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schedulers.tasks.priorities import critical_path_ranks


class Region(NamedTuple):
    """The elements start..stop of the array with this name."""

    array: str
    start: int
    stop: int


class Access(NamedTuple):
    """What a task may touch. What it writes it may also read, and may leave partly unchanged."""

    reads: Sequence[Region]
    writes: Sequence[Region]


class Regions(NamedTuple):
    """Every task's regions. Those of task t are the entries start[t] to start[t + 1] - 1.

    Each is the elements begin..end - 1 of the array names[array], and none is empty. A task may
    read what it writes, and its regions may overlap. The first five members are flat int64 arrays.
    """

    start: np.ndarray
    array: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    written: np.ndarray  # 1 or 0
    names: tuple[str, ...]

    @classmethod
    def of(cls, accesses: Iterable[Access]) -> "Regions":
        """Return the flat form of the tasks' accesses. Arrays are numbered as they first occur."""
        numbers: dict[str, int] = {}
        start, words = [0], array("q")
        for access in accesses:
            for written, regions in enumerate(access):
                for name, begin, end in regions:
                    if begin < end:
                        words.extend((numbers.setdefault(name, len(numbers)), begin, end, written))
            start.append(len(words) // 4)
        which, begins, ends, writes = np.array(words, np.int64).reshape(-1, 4).T.copy()
        return cls(np.array(start, np.int64), which, begins, ends, writes, tuple(numbers))

    def access(self, task: int) -> Access:
        """Return the regions of one task."""
        found: tuple[list[Region], list[Region]] = ([], [])
        for k in range(self.start[task], self.start[task + 1]):
            region = Region(self.names[self.array[k]], int(self.begin[k]), int(self.end[k]))
            found[self.written[k]].append(region)
        return Access(*found)

    def check(self, tasks: int) -> None:
        """Raise ValueError unless these are well-formed regions of so many tasks."""
        start, count = self.start, len(self.array)
        if (
            any(part.dtype != np.int64 or not part.flags.c_contiguous for part in self[:5])
            or any(part.shape != (count,) for part in self[1:5])
            or start.shape != (tasks + 1,)
            or (start[0], start[-1]) != (0, count)
            or (start[1:] < start[:-1]).any()
            or (self.array.view(np.uint64) >= len(self.names)).any()
            or (self.written.view(np.uint64) > 1).any()
            or ((self.begin < 0) | (self.begin >= self.end)).any()
        ):
            raise ValueError("the arrays of a graph's regions do not fit together")


@dataclass(frozen=True, eq=False)
class Graph:
    """Tasks, numbered so that each comes after all that it depends on.

    Running them in that order is correct, and is the order that the author prefers.
    Tasks with no path between them never write what the other reads or writes.
    """

    name: str
    kinds: tuple[str, ...]  # the names of the values of arguments[:, 0]
    arguments: np.ndarray  # int64 [task, argument]
    dependency_start: np.ndarray  # int64 [task + 1], into dependencies
    dependencies: np.ndarray  # int64, without repeats within a task
    cost: np.ndarray  # float64 [task], estimated, in any one unit
    # A graph states its regions in one of two ways, or not at all if its tasks must share memory
    # as they run. Read them from `regions`.
    access: Callable[[Sequence[int]], Access] | None  # from a task's arguments
    declared: Regions | Callable[[], Regions] | None = None  # or what gives them when asked

    def __post_init__(self) -> None:
        """Check all that compiled backends rely on, since they check no bounds."""
        for name in ("arguments", "dependency_start", "dependencies"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), np.int64))
        count, start, dependencies = len(self), self.dependency_start, self.dependencies
        lengths = start[1:] - start[:-1]
        if (
            self.arguments.ndim != 2
            or not len(self.cost) == len(start) - 1 == count
            or (start[0], start[-1]) != (0, len(dependencies))
            or np.count_nonzero(lengths < 0)
        ):
            raise ValueError(f"the arrays of graph {self.name!r} do not fit together")
        if len(dependencies):
            dependents = lengths.nonzero()[0]
            latest = np.maximum.reduceat(dependencies.view(np.uint64), start[dependents])
            if np.count_nonzero(latest >= dependents.view(np.uint64)):  # or negative
                raise ValueError(f"in graph {self.name!r} a task depends on one not before it")
        if isinstance(self.declared, Regions):
            self.declared.check(count)

    def __len__(self) -> int:
        return len(self.arguments)

    def kind(self, task: int) -> str:
        """Return the name of the kind of `task`."""
        kind = int(self.arguments[task, 0])
        return self.kinds[kind] if 0 <= kind < len(self.kinds) else f"kind {kind}"

    def before(self, task: int) -> np.ndarray:
        """Return the tasks that `task` depends on."""
        return self.dependencies[self.dependency_start[task] : self.dependency_start[task + 1]]

    @functools.cached_property
    def regions(self) -> Regions | None:
        """What each task reads and writes, or None if the tasks must share memory as they run."""
        if self.declared is not None or self.access is None:
            return self.declared() if callable(self.declared) else self.declared
        return Regions.of(map(self.access, self.arguments.tolist()))

    @functools.cached_property
    def priorities(self) -> np.ndarray:
        """For each task a number from 0 up, below the number of tasks. Higher is more urgent.

        Tasks are ranked by the estimated cost of the longest path that starts with them.
        """
        return critical_path_ranks(self.dependency_start, self.dependencies, self.cost)


class GraphBuilder:
    """Collects tasks one at a time."""

    def __init__(self, name: str, kinds: Sequence[str]) -> None:
        self._name, self._kinds = name, tuple(kinds)
        self._arguments: list[tuple[int, ...]] = []
        self._start = [0]
        self._dependencies: list[int] = []
        self._cost: list[float] = []

    def add(self, *arguments: int, after: Iterable[int] = (), cost: float = 1.0) -> int:
        """Add a task, whose first argument is its kind, and return its number."""
        self._arguments.append(arguments)
        self._dependencies += dict.fromkeys(after)
        self._start.append(len(self._dependencies))
        self._cost.append(cost)
        return len(self._cost) - 1

    def build(self, access: Callable[[Sequence[int]], Access] | None) -> Graph:
        """Return the graph, with short rows of arguments padded by zeros."""
        count, width = len(self._cost), max(map(len, self._arguments), default=1)
        rows = [row + (0,) * (width - len(row)) for row in self._arguments]
        start = np.array(self._start, np.int64)
        dependencies = np.array(self._dependencies, np.int64)
        arguments = np.array(rows, np.int64).reshape(count, width)
        cost = np.array(self._cost, np.float64)
        return Graph(self._name, self._kinds, arguments, start, dependencies, cost, access)

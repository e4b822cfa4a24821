"""The dependency patterns of Task Bench (Slaughter and others, SC 2020).

A graph has `steps` rows of `width` tasks, and a task depends on some tasks of the row before. A
pattern only says which, as spans of columns. Tasks are numbered graph by graph, and row by row.
"""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from experiments.workloads.base import Forecast, Workload
from experiments.workloads.shipped import work
from schedulers.base import Scheduler
from schedulers.environment import check_choice
from schedulers.tasks.graph import Graph, Regions

Spans = list[tuple[Any, Any]]  # each (first, stop), as numbers or as arrays with one for each task


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate(([0], counts.cumsum()))


class Pattern(Workload):
    """Independent graphs of one pattern, whose tasks compute or stream through memory.

    A task's length is `task_us` * (1 + (u - ½) * `imbalance`), with u uniform in [0, 1). `rate` is
    the work in a microsecond, by default as measured on this machine. With the kernel `memory`,
    each column of tasks walks round its own share of `memory_mib`.
    """

    width: int = 32
    steps: int = 100
    graphs: int = 1
    task_us: float = 50.0
    imbalance: float = 0.0
    kernel: str = "compute"
    memory_mib: int = work.STREAM_MIB
    rate: float | None = None

    name: ClassVar[str]

    def __post_init__(self) -> None:
        for name in ("width", "steps", "graphs", "memory_mib"):
            if getattr(self, name) < 1:
                raise ValueError(f"{name} must be at least 1, not {getattr(self, name)}")
        if not 0 <= self.task_us <= 1e10:
            raise ValueError(f"task_us must be between 0 and 1e10, not {self.task_us:g}")
        if not 0 <= self.imbalance <= 2:
            raise ValueError(f"imbalance must be between 0 and 2, not {self.imbalance:g}")
        if self.rate is not None and not 0 < self.rate <= 1e8:
            raise ValueError(f"rate must be above 0 and at most 1e8, not {self.rate:g}")
        self._streams = check_choice("kernel", self.kernel, work.KERNELS) == "memory"
        self._share = max(1, (self.memory_mib << 17) // (self.graphs * self.width))  # in words
        self._scheduler: Scheduler | None = None

    # What a pattern provides

    def spans(self, step: np.ndarray, column: np.ndarray) -> Spans:
        """Return the columns of the step before that tasks depend on. They may lie outside it."""
        raise NotImplementedError

    def widths(self) -> np.ndarray:
        """Return the number of tasks in each step."""
        return np.full(self.steps, self.width)

    # The graph

    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return for one graph each task's step and column, and its spans' ends [task, span].

        The spans are made disjoint. Those of the first step refer to a step like itself.
        """
        widths = self.widths()
        step = np.arange(self.steps).repeat(widths)
        column = np.arange(len(step)) - _starts(widths)[step]
        spans = self.spans(step, column)
        ends = np.zeros((2, len(step), len(spans)), np.int64)
        for number, (first, stop) in enumerate(spans):
            ends[0, :, number], ends[1, :, number] = first, stop
        first, stop = np.sort(ends.clip(0, widths[(step - 1).clip(0), None]))
        first[:, 1:] = np.maximum(first[:, 1:], stop[:, :-1])
        return step, column, first, stop

    def _graph(self, rate: float) -> tuple[Graph, np.ndarray]:
        """Return the graph, and the seconds of its tasks."""
        step, column, first, stop = self._layout()
        each, tasks = len(step), len(step) * self.graphs
        copy, number = np.arange(self.graphs).repeat(each), np.arange(tasks)
        spans = np.stack((first, stop), axis=2) + _starts(self.widths())[step - 1, None, None]
        spans[step == 0] = 0
        spans = np.tile(spans, (self.graphs, 1, 1)) + each * copy[:, None, None]
        counts = (spans[..., 1] - spans[..., 0]).ravel()
        dependencies = (spans[..., 0].ravel() - _starts(counts)[:-1]).repeat(counts)
        dependencies += np.arange(len(dependencies))
        start = _starts(counts.reshape(tasks, -1).sum(axis=1))

        chance = np.random.default_rng(0).random(tasks)
        microseconds = self.task_us * (1 + (chance - 0.5) * self.imbalance)
        rows = np.zeros((tasks, work.SPANS + 2 * spans.shape[1]), np.int64)
        rows[:, work.NUMBER], rows[:, work.WORK] = number, np.rint(microseconds * rate)
        rows[:, work.SPANS :] = spans.reshape(tasks, -1)
        if self._streams:
            low = (copy * self.width + np.tile(column, self.graphs)) * self._share
            walked = np.tile(step, self.graphs) * (round(self.task_us * rate) % self._share)
            rows[:, 0], rows[:, work.FIRST] = work.MEMORY, low + walked % self._share
            rows[:, work.LOW], rows[:, work.HIGH] = low, low + self._share
        regions = functools.partial(_regions, rows)
        graph = Graph(
            self.name, work.KERNELS, rows, start, dependencies, microseconds, None, regions
        )
        return graph, microseconds / 1e6

    def stated_graphs(self, workers: int) -> list[tuple[Graph, np.ndarray]] | None:
        """Tasks that compute have stated lengths. Those that stream are traced, for their bytes."""
        return None if self._streams else [self._graph(rate=0.0)]

    # The workload

    def load(self) -> None:
        self._rate = self.rate or work.rate(self.kernel)
        self.graph = graph = self._graph(self._rate)[0]
        self._stamps = work.stamps(np.arange(len(graph)))
        self._seen = np.diff(_starts(self._stamps[graph.dependencies])[graph.dependency_start])

    def prepare(self, scheduler: Scheduler) -> None:
        columns = self.graphs * self.width
        if scheduler is not self._scheduler:
            self._stream = scheduler.allocate(columns * self._share * self._streams, np.int64)
            if self._streams:
                scheduler.give_homes(self._stream, np.arange(columns) * self._share)
                self._stream[:] = 1
                if not scheduler.shared_memory:
                    self._stream = scheduler.share(self._stream)
            self._scheduler = scheduler
            self.outputs = scheduler.allocate(work.LINE * len(self.graph), np.int64)
        self.outputs[:] = 0

    def run(self, scheduler: Scheduler) -> None:
        scheduler.run(self.graph, work.task, work.Arrays(self.outputs, self._stream), ["outputs"])

    def check(self) -> bool | str:
        found = self.outputs.reshape(-1, work.LINE)
        words = self.graph.arguments[:, work.WORK] if self._streams else found[:, work.RESULT]
        faults = {
            "did not run exactly once": found[:, work.RUNS] != 1,
            "lost its output": found[:, work.STAMP] != self._stamps,
            "did not see the outputs of the tasks before it": found[:, work.SEEN] != self._seen,
            "did not read all its memory": found[:, work.RESULT] != words,
        }
        return next(
            (f"task {at.argmax()} {fault}" for fault, at in faults.items() if at.any()), True
        )

    def facts(self) -> Mapping[str, Any]:
        """Task Bench counts dependencies as if the first step had them too."""
        _, _, first, stop = self._layout()
        counts = {"tasks": len(self.graph), "dependencies": len(self.graph.dependencies)}
        theirs = self.graphs * int((stop - first).sum())
        return counts | {"task_bench_dependencies": theirs, "work_per_us": self._rate}

    def choices(self, threads: int) -> Mapping[str, Any]:
        """Hand the rate on where it could not be stored, so that all rivals do the same work."""
        return {} if self.rate or work.stored_rate(self.kernel) else {"rate": self._rate}

    def forecast(self, facts: Mapping[str, Any], copies: int = 1) -> Forecast:
        tasks = self.graphs * self.steps * self.width
        stream = (self.memory_mib << 20) * self._streams * copies
        return Forecast(tasks * (self.task_us + 0.2) / 1e6, tasks * 500 + stream)


def _regions(rows: np.ndarray) -> Regions:
    """Return each task's own output, the one or two spans that it streams, and its inputs."""
    number, units, low, high, at = rows[:, work.NUMBER : work.SPANS].T
    end = at + np.minimum(units, high - low)
    begin = np.column_stack((number, at, low, rows[:, work.SPANS :: 2]))
    end = np.column_stack(
        (number + 1, np.minimum(end, high), low + end - high, rows[:, work.SPANS + 1 :: 2])
    )
    kept = begin < end
    place = kept.nonzero()[1]
    streamed = (place == 1) | (place == 2)
    scale = np.where(streamed, 1, work.LINE)
    flags = streamed.astype(np.int64), (place == 0).astype(np.int64)
    ends = begin[kept] * scale, end[kept] * scale
    return Regions(_starts(kept.sum(axis=1)), flags[0], *ends, flags[1], work.Arrays._fields)


class Trivial(Pattern):
    """Tasks with no dependencies."""

    name = "trivial"

    def spans(self, step: np.ndarray, column: np.ndarray) -> Spans:
        return []


class Chains(Pattern):
    """Each task follows the one in its own column. Task Bench calls this `no_comm`."""

    name = "chains"

    def spans(self, step: np.ndarray, column: np.ndarray) -> Spans:
        return [(column, column + 1)]


class Stencil(Pattern):
    """Task i follows i - 1, i and i + 1."""

    name = "stencil"

    def spans(self, step: np.ndarray, column: np.ndarray) -> Spans:
        return [(column - 1, column + 2)]


class Nearest(Pattern):
    """Task i follows i - 2 to i + 2."""

    name = "nearest"

    def spans(self, step: np.ndarray, column: np.ndarray) -> Spans:
        return [(column - 2, column + 3)]


class Spread(Pattern):
    """Task i follows itself and four tasks spread over the width, which shift with the step."""

    name = "spread"

    def spans(self, step: np.ndarray, column: np.ndarray) -> Spans:
        shifts = (k * self.width // 5 + (step % 3 if k else 0) for k in range(5))
        return [(other, other + 1) for other in ((column + k) % self.width for k in shifts)]


class Fft(Pattern):
    """Task i follows i and i ± 2^d, where d cycles through the bits of the width."""

    name = "fft"

    def spans(self, step: np.ndarray, column: np.ndarray) -> Spans:
        distance = 1 << (step - 1) % max(1, (self.width - 1).bit_length())
        return [(other, other + 1) for other in (column - distance, column, column + distance)]


class Tree(Pattern):
    """Task i follows ⌊i/2⌋, and the steps double in width until they are full."""

    name = "tree"

    def widths(self) -> np.ndarray:
        return np.minimum(self.width, 1 << np.arange(self.steps).clip(max=62))

    def spans(self, step: np.ndarray, column: np.ndarray) -> Spans:
        return [(column // 2, column // 2 + 1)]


class AllToAll(Pattern):
    """Each task follows every task of the step before."""

    name = "all-to-all"

    def spans(self, step: np.ndarray, column: np.ndarray) -> Spans:
        return [(0, self.width)]

    def forecast(self, facts: Mapping[str, Any], copies: int = 1) -> Forecast:
        plain, edges = super().forecast(facts, copies), self.graphs * self.steps * self.width**2
        return Forecast(plain.seconds + edges * 2e-9, plain.memory + edges * 32)


PATTERNS = {
    kind.name: kind for kind in (Trivial, Chains, Stencil, Nearest, Spread, Fft, Tree, AllToAll)
}

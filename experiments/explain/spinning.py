"""Timing a scheduler on tasks that only wait in a busy loop, to find what it costs by itself.

This runs inside a measuring process.
"""

import gc
import time
from typing import Any

from schedulers import registry
from schedulers.checks.synthetic import run_spin, spin_graph
from schedulers.tasks.graph import Graph
from schedulers.tasks.trace import Trace

# The patterns that are timed. All but the last have empty tasks.
#   launch       one task for each worker
#   independent  many tasks with no dependencies
#   submission   the same graph, timed only until its first task starts
#   chain        tasks that each depend on the one before
#   stencil      Task Bench's pattern, with longer and longer tasks
LAUNCH, INDEPENDENT, SUBMISSION, CHAIN, STENCIL = (
    *("launch", "independent", "submission", "chain", "stencil"),
)
_AIM = 0.04  # the seconds that one graph should take
_MOST_TASKS, _FEWEST_STEPS = 40_000, 6
_LADDER = [2.0**power * 1e-6 for power in range(-5, 19)]  # seconds of a stencil's tasks
_EFFICIENT = 0.85  # longer tasks are not tried once this efficiency is reached


class Spinning:
    """A scheduler that is started and warmed up, ready to be timed."""

    def __init__(self, name: str, threads: int, options: dict[str, Any]) -> None:
        self._scheduler = registry.create(name, threads, **options)
        self._scheduler.start()
        self._time(spin_graph(8 * threads, 1e-3))
        gc.collect()
        gc.freeze()

    def _time(self, graph: Graph) -> float:
        began = time.perf_counter() - self._scheduler.compile_seconds
        run_spin(self._scheduler, graph)
        return time.perf_counter() - self._scheduler.compile_seconds - began

    def _until_first_task(self, graph: Graph) -> float:
        self._scheduler.trace = trace = Trace()
        run_spin(self._scheduler, graph)
        self._scheduler.trace = None
        return max(0, int(trace.graphs[0].start.min()) - trace.graphs[0].began) / 1e9

    def _graph(self, pattern: str, length: float, width: int, step: float) -> Graph:
        """Return a graph that takes about `_AIM`, if a row of `width` tasks takes `step`."""
        steps = max(_FEWEST_STEPS, min(_MOST_TASKS // width, int(_AIM / step)))
        return spin_graph(steps * width, length, pattern, width)

    def samples(self, repeat: int, ladder: bool) -> list[dict[str, Any]]:
        """Return `repeat` times of each pattern. Stencils are included only with `ladder`."""
        threads = self._scheduler.threads
        step = self._time(spin_graph(32 * threads, 0, STENCIL, threads)) / 32
        step = self._time(probe := self._graph(STENCIL, 0, threads, step)) * threads / len(probe)
        many = self._graph(INDEPENDENT, 0, threads, step)
        graphs = [(LAUNCH, 0.0, spin_graph(threads)), (INDEPENDENT, 0.0, many)]
        graphs += [(SUBMISSION, 0.0, many), (CHAIN, 0.0, self._graph(CHAIN, 0, 1, step))]
        for length in (length for length in _LADDER if ladder and length > step / 32):
            graph = self._graph(STENCIL, length, threads, step + length)
            graphs.append((STENCIL, length, graph))
            if len(graph) * length / threads > _EFFICIENT * self._time(graph):
                break
        return [
            {"pattern": pattern, "tasks": len(graph), "task_seconds": length}
            | {"repetition": repetition, "seconds": clock(graph)}
            for repetition in range(repeat)
            for pattern, length, graph in graphs
            for clock in [self._until_first_task if pattern == SUBMISSION else self._time]
        ]

    def close(self) -> None:
        self._scheduler.close()

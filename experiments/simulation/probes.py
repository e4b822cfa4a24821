"""Timing a scheduler on small graphs of tasks that only spin. This runs in a measuring process."""

import dataclasses
import gc
from typing import Any

from schedulers import registry
from schedulers.checks.synthetic import run_spin, spin_graph
from schedulers.tasks.graph import Graph
from schedulers.tasks.trace import GraphTrace

_REPEAT = 9
_AIM = 0.006  # the seconds that one graph should take
_FEWEST_STEPS, _MOST_TASKS = 4, 2000  # of a graph; the second is for each pair of workers
_SHORTEST = 0.5e-6
_LONG = 100e-6  # the seconds of a task beside which a compiled scheduler costs little


class Probes:
    """A scheduler that is started and warmed up."""

    def __init__(self, name: str, threads: int, options: dict[str, Any]) -> None:
        self._scheduler = registry.create(name, threads, **options)
        self._scheduler.start()
        self._traced(spin_graph(8 * threads, 1e-3))
        gc.collect()
        gc.freeze()

    def _traced(self, graph: Graph) -> GraphTrace:
        with self._scheduler.tracing() as trace:
            run_spin(self._scheduler, dataclasses.replace(graph))  # with nothing cached in it
        return trace.graphs[0]

    def _seconds(self, graph: Graph) -> float:
        return min(run.ended - run.began for run in map(self._traced, [graph] * 3)) / 1e9

    def traces(self) -> list[GraphTrace]:
        """Return, for each of some shapes and lengths of task, the run at the lower quartile.

        Other work can only lengthen a run, and on a busy machine it spoils the median.
        """
        threads = self._scheduler.threads
        short, long = (
            self._seconds(spin_graph(n * threads, 0, "stencil", threads)) for n in (1, 65)
        )
        step = max(_SHORTEST, (long - short) / 64)  # for an empty task on every worker

        def graph(pattern: str, length: float, width: int) -> Graph:
            rows = _AIM / ((step + length) * max(1, width / threads))
            most = _MOST_TASKS * max(1, min(4, threads // 2)) // width
            return spin_graph(
                width * max(_FEWEST_STEPS, min(most, int(rows))), length, pattern, width
            )

        graphs = [spin_graph(threads), spin_graph(threads, 2 * _LONG), graph("chain", 0, 1)]
        for length in (0, 2 * step):
            graphs += [graph("independent", length, threads), graph("stencil", length, threads)]
        graphs += [graph("stencil", 2 * step, 4 * threads), graph("stencil", _LONG + step, threads)]
        rounds = [[self._traced(one) for one in graphs] for _ in range(_REPEAT)]
        return [
            sorted(runs, key=lambda run: run.ended - run.began)[_REPEAT // 4]
            for runs in zip(*rounds, strict=True)
        ]

    def close(self) -> None:
        self._scheduler.close()

"""How many bytes each task touches, and how tasks slow down when they share memory bandwidth."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from experiments.measure.sessions import Reduction
from schedulers.tasks.graph import Graph


class Bandwidth(NamedTuple):
    """The bytes a second that one core reads alone, and that all `cores` read together."""

    one: float
    every: float
    cores: int

    @classmethod
    def of(cls, machine: Mapping[str, Any]) -> "Bandwidth | None":
        """Return what the record of a machine holds, if it has the measurements."""
        if not (found := machine.get("measurements")):
            return None
        return cls(found["bandwidth_one_core"], found["bandwidth_all_cores"], found["cores"])

    def slowed(self, lengths: np.ndarray, sizes: np.ndarray, busy: float) -> np.ndarray:
        """Return the seconds of tasks among `busy` workers, from their seconds alone and bytes.

        The part of a task that is spent on moving its bytes grows as its share of the bandwidth
        falls. A machine with more cores than this one is taken to have as much for each core.
        """
        share = min(self.one, self.every / min(max(1.0, busy), self.cores))
        return lengths + np.minimum(lengths, sizes / self.one) * (self.one / share - 1)


def task_bytes(graph: Graph, arrays: Any) -> np.ndarray:
    """Return the size of the regions that each task declares; zeros if the graph declares none.

    That overstates the traffic of a task that skips parts or finds them in a cache.
    """
    sizes = np.zeros(len(graph))
    if graph.access is not None:
        for task, arguments in enumerate(graph.arguments.tolist()):
            reads, writes = graph.access(arguments)
            for name, start, stop in {*reads, *writes}:
                sizes[task] += (stop - start) * getattr(arrays, name).itemsize
    return sizes


class CountingReduction(Reduction):
    """A measuring process whose traced runs also give `task_bytes`, an array for each graph."""

    def reduce(self, changes: dict[str, Any]) -> dict[str, Any]:
        scheduler, found = self._scheduler, []
        run = scheduler.run

        def counting(graph: Graph, body: Any, arrays: Any, *rest: Any, **keywords: Any) -> None:
            run(graph, body, arrays, *rest, **keywords)
            if scheduler.trace is not None:
                began = time.perf_counter()
                found.append(task_bytes(graph, arrays))
                # Like compiling, counting is no part of the reduction's time.
                seconds = time.perf_counter() - began
                scheduler.compile_seconds += seconds
                scheduler.trace.compile_seconds += seconds

        scheduler.run = counting  # type: ignore[method-assign]
        try:
            return super().reduce(changes) | {"task_bytes": found}
        finally:
            del scheduler.run

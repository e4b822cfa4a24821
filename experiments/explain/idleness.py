"""When tasks were ready and workers were idle in one traced graph, and its critical path.

A task is *ready* from the end of its last dependency, or from the start of the graph, until it
starts. An idle worker for which such a task is waiting is *late*, and any other is *starved*.
"""

from typing import NamedTuple

import numpy as np

from schedulers.tasks.analysis import path_lengths
from schedulers.tasks.trace import GraphTrace


class Occupancy(NamedTuple):
    """Step functions of time: entry k of each count holds from times[k] to times[k + 1]."""

    times: np.ndarray  # seconds since the graph began, ending with its end
    ready: np.ndarray  # tasks
    idle: np.ndarray  # workers

    @property
    def late(self) -> np.ndarray:
        """The idle workers for which there is a ready task."""
        return np.minimum(self.ready, self.idle)

    def seconds(self, counts: np.ndarray) -> float:
        """Return the integral of one of the counts."""
        return float(np.diff(self.times) @ counts)


def ready_times(run: GraphTrace) -> np.ndarray:
    """Return when each task became ready, on the trace's clock."""
    start, ready = run.graph.dependency_start, np.full(len(run.graph), run.began)
    if len(dependents := np.flatnonzero(np.diff(start))):
        ready[dependents] = np.maximum.reduceat(run.end[run.graph.dependencies], start[dependents])
    return np.minimum(ready, run.start)  # the clocks of a cluster's hosts may differ


def occupancy(run: GraphTrace, workers: int) -> Occupancy:
    """Count the ready tasks and the idle workers over a graph's time."""
    moments = [np.clip(times, run.began, run.ended) for times in (ready_times(run), run.start)]
    moments.append(np.clip(run.end, run.began, run.ended))
    times = np.unique(np.concatenate([[run.began, run.ended], *moments]))
    ready, started, ended = (np.searchsorted(np.sort(m), times[:-1], "right") for m in moments)
    idle = np.maximum(workers - (started - ended), 0)
    return Occupancy((times - run.began) / 1e9, ready - started, idle)


def critical_tasks(run: GraphTrace) -> np.ndarray:
    """Return, in order, the chain of dependent tasks whose traced lengths add up to the most."""
    lengths = path_lengths(run.graph, run.end - run.start)
    chain = [int(lengths.argmax())] if len(lengths) else []
    while chain and len(before := run.graph.before(chain[-1])):
        chain.append(int(before[lengths[before].argmax()]))
    return np.array(chain[::-1], np.int64)

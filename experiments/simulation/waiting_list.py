"""A graph that stands in for the waiting-list elimination, whose real tasks are opaque workers."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from schedulers.tasks.graph import GraphBuilder
from schedulers.tasks.trace import GraphTrace, Trace

WAITING_LIST = "eliminate/waiting-list"


def lengths(work: float, workers: int, rows: int, rank: int, lines: int) -> list[float]:
    """Return the length of its serial chain, and then of each worker's share of the rest.

    Multiline i is reduced by the min(i, q) before it that became pivots, in steps of equal cost.
    Workers go on to new rows while theirs wait, so the work spreads evenly, except for the chain
    in which each of the q pivots is reduced by the last and then normalised.
    """
    units, pivots = -(-rows // lines), -(-rank // lines)
    steps = pivots * (pivots + 1) / 2 + (units - pivots) * pivots
    chain = min(work, work * 2 * pivots / steps) if steps else work
    shares = max(1, min(workers, units))
    return [chain, *[(work - chain) / shares] * shares]


def with_waiting_list(trace: Trace, workers: int, columns: Mapping[str, Any]) -> Trace:
    """Return a trace with the stand-in for so many workers. `columns` are the traced run's."""

    def replaced(run: GraphTrace) -> GraphTrace:
        shape = columns["d_rows"], columns["d_rank"], columns.get("used_lines") or 1
        seconds = lengths(run.work(), workers, *map(int, shape))
        builder = GraphBuilder(WAITING_LIST, ("chain of pivots", "share of the rows"))
        for task, length in enumerate(seconds):
            builder.add(min(task, 1), after=[0][:task], cost=length)
        marks = run.began + np.cumsum([0, *np.rint(1e9 * np.array(seconds))]).astype(np.int64)
        worker = np.zeros(len(seconds), np.int64)
        return GraphTrace(builder.build(None), worker, marks[:-1], marks[1:], run.began, run.ended)

    if not any(run.graph.name == WAITING_LIST for run in trace.graphs):
        return trace
    graphs = [replaced(run) if run.graph.name == WAITING_LIST else run for run in trace.graphs]
    return dataclasses.replace(trace, graphs=graphs)

"""Where the time of a traced run went, and so why one scheduler is ahead of another."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.analysis.grid import Grid, figures, formatted
from experiments.analysis.verdicts import FASTER, standing
from experiments.configuration import SERIAL
from experiments.store.directory import trace_path
from schedulers.support.streams import naming
from schedulers.support.text import read_text
from schedulers.tasks.trace import Trace


class Account(NamedTuple):
    """One traced run, in seconds: whole = outside + work / threads + idle."""

    run: Any  # its row of the summary
    trace: Trace
    outside: float
    work: float
    idle: float  # of the average worker, within graphs
    path: float
    busy: np.ndarray  # by worker

    @property
    def whole(self) -> float:
        return float(self.outside + self.work / self.run.threads + self.idle)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least time that total work allows, and the least that the critical path does."""
        return self.outside + self.work / self.run.threads, self.outside + self.path


def account(run: Any, trace: Trace) -> Account:
    count = max([run.threads, *(graph.worker.max(initial=0) + 1 for graph in trace.graphs)])
    busy = np.zeros(count)
    for graph in trace.graphs:
        busy += np.bincount(graph.worker, (graph.end - graph.start) / 1e9, count)
    inside = sum(graph.ended - graph.began for graph in trace.graphs) / 1e9
    idle = inside - trace.work() / run.threads
    return Account(run, trace, trace.outside(), trace.work(), idle, trace.critical_path(), busy)


def read_accounts(summary: pd.DataFrame, directories: Mapping[str, Path]) -> list[list[Account]]:
    """Return the stored traces, grouped by matrix, directory and algorithm."""
    groups: dict[tuple[str, ...], list[Account]] = {}
    for run in summary.itertuples():
        path = trace_path(directories[run.source], run.configuration)
        if path.is_file():
            text = read_text(path)
            with naming(str(path)):
                found = account(run, Trace.loads(text))
            groups.setdefault((run.matrix, run.source, run.algorithm), []).append(found)
    return list(groups.values())


def accounts_grid(groups: list[list[Account]]) -> Grid:
    spent = [("Spent (s)", name) for name in ("Whole", "In tasks", "Idle", "Outside graphs")]
    bounds = [("Lower bound (s)", name) for name in ("Work", "Critical path")]
    busy = [("Worker busy", name) for name in ("Least", "Most")]
    who = ["Matrix", "Results", "Algorithm", "Scheduler", "Threads", "Kind", "Tasks"]
    note = (
        "One traced run each, apart from the samples. In tasks and Idle are of the average worker. "
        "Both bounds include the time outside graphs, which is serial."
    )
    grid = Grid("Where the time goes", [*who, *spent, *bounds, *busy], note)
    for group in groups:
        for one in group:
            run, tasks = one.run, sum(len(graph.graph) for graph in one.trace.graphs)
            grid.add(
                *(run.matrix, run.source, run.algorithm, run.rival, int(run.threads), run.kind),
                *(tasks, one.whole, one.work / run.threads, one.idle, one.outside, *one.bounds),
                *(formatted(end(one.busy) / one.whole, "{:.0%}") for end in (min, max)),
                new_group=one is group[0],
            )
    return grid.without("Results", "Algorithm")


def _cause(loser: Account, winner: Account, ratio: float) -> str:
    gaps = {
        "idle workers": loser.idle - winner.idle,
        "longer tasks": (loser.work - winner.work) / loser.run.threads,
        "serial work outside the graphs": loser.outside - winner.outside,
    }
    cause = max(gaps, key=gaps.__getitem__)
    behind = f"{loser.run.rival} takes {ratio:.2f}× as long"
    if loser.whole <= winner.whole:
        return f"{behind}, which its one traced run does not show"
    return f"{behind}, most of all through {cause} (+{figures(gaps[cause])} s)"


def reasons(groups: list[list[Account]]) -> Iterator[str]:
    """Yield for each traced contest what the schedulers that are shown slower lose time to."""
    for group in groups:
        for threads in sorted({one.run.threads for one in group}):
            rivals = {
                one.run.rival: one
                for one in group
                if one.run.threads == threads and one.run.scheduler != SERIAL and one.run.count
            }
            result = standing([one.run for one in rivals.values()])
            slower = [name for name in result.rivals(FASTER) if result.against[name].ratio > 1]
            if slower:
                best, run = rivals[result.first], rivals[result.first].run
                causes = [_cause(rivals[name], best, result.against[name].ratio) for name in slower]
                where = f"{run.matrix} ({run.algorithm}; {run.source}), {threads} threads"
                yield f"{where}, against {result.first}: {'; '.join(causes)}."

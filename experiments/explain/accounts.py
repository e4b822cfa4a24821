"""Where the time of a traced run went, and so why one scheduler is ahead of another."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.analysis.comparison import duration
from experiments.analysis.grid import Grid, formatted
from experiments.configuration import SERIAL
from experiments.explain.idleness import Occupancy, critical_tasks, occupancy
from experiments.store.directory import trace_path
from experiments.store.schemas import MEASURED
from schedulers.tasks.trace import GraphTrace, Trace

_ABREAST = 4  # runs in one chart
_BEHIND = 1.05  # the ratio from which a loss is explained where there are no verdicts
_CAUSES = {
    "late": "its workers were idle while tasks were ready",
    "starved": "its order left workers with no ready task",
    "inside": "its tasks took longer",
    "outside": "it spent longer outside the graphs",
}


class Run(NamedTuple):
    """What is known of a traced run, under the names that a row of the summary has for it."""

    rival: str
    threads: int
    workload: str = ""
    source: str = ""
    algorithm: str = ""
    scheduler: str = ""
    kind: str = ""
    profile: str = ""
    configuration: str = ""


class KindTime(NamedTuple):
    tasks: int
    seconds: float  # summed over the tasks
    critical: float  # of those on the critical path


@dataclass(frozen=True, eq=False)
class Account:
    """A traced run, in seconds of the mean worker: whole = inside + starved + late + outside."""

    run: Run
    trace: Trace

    @functools.cached_property
    def busy(self) -> np.ndarray:
        """The seconds that each worker spent in tasks."""
        graphs = self.trace.graphs
        busy = np.zeros(max([self.run.threads, *(g.worker.max(initial=0) + 1 for g in graphs)]))
        for graph in graphs:
            busy += np.bincount(graph.worker, (graph.end - graph.start) / 1e9, len(busy))
        return busy

    @functools.cached_property
    def occupancies(self) -> list[Occupancy]:
        return [occupancy(graph, len(self.busy)) for graph in self.trace.graphs]

    @functools.cached_property
    def critical(self) -> list[np.ndarray]:
        """For each graph, the tasks of its critical path."""
        return [critical_tasks(graph) for graph in self.trace.graphs]

    @property
    def inside(self) -> float:
        """In tasks."""
        return float(self.busy.mean())

    @property
    def late(self) -> float:
        """Idle while a task was ready for it."""
        return sum(one.seconds(one.late) for one in self.occupancies) / len(self.busy)

    @property
    def starved(self) -> float:
        """Idle while no task was ready for it."""
        return sum(one.seconds(one.idle - one.late) for one in self.occupancies) / len(self.busy)

    @property
    def outside(self) -> float:
        """Waiting for the serial work between the graphs."""
        return self.trace.outside()

    @property
    def whole(self) -> float:
        return self.outside + sum(graph.ended - graph.began for graph in self.trace.graphs) / 1e9

    @property
    def bounds(self) -> tuple[float, float]:
        """The least time that total work allows, and the least that the critical path does."""
        return self.outside + self.inside, self.outside + self.trace.critical_path()

    @functools.cached_property
    def _several_names(self) -> bool:
        return len({run.graph.name for run in self.trace.graphs}) > 1

    def tasks_by_kind(self, run: GraphTrace) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each kind in a graph, and a mask of its tasks. Graphs that differ are named too."""
        kinds = run.graph.arguments[:, 0]
        for kind, task in zip(*np.unique(kinds, return_index=True), strict=True):
            name = run.graph.kind(task)
            if self._several_names and name != run.graph.name:
                name = f"{run.graph.name}: {name}"
            yield name, kinds == kind

    @functools.cached_property
    def kinds(self) -> dict[str, KindTime]:
        """The time of each kind of task."""
        sums: dict[str, np.ndarray] = {}
        for run, critical in zip(self.trace.graphs, self.critical, strict=True):
            lengths = (run.end - run.start) / 1e9
            for name, chosen in self.tasks_by_kind(run):
                own, on_path = lengths[chosen], lengths[critical[chosen[critical]]]
                sums[name] = sums.get(name, 0) + np.array([len(own), own.sum(), on_path.sum()])
        return {name: KindTime(int(n), float(a), float(b)) for name, (n, a, b) in sums.items()}


def read_accounts(summary: pd.DataFrame, directories: Mapping[str, Path]) -> list[list[Account]]:
    """Return the stored traces in groups that can be compared, each from the fastest run.

    A group has one workload, directory, algorithm, machine and number of threads. A large one is
    split, and each part then begins with the fastest run of the whole.
    """
    groups: dict[tuple[Any, ...], list[Account]] = {}
    for row in summary.to_dict("records"):
        if (path := trace_path(directories[row["source"]], row["configuration"])).is_file():
            run = Run(**{name: row[name] for name in Run._fields if name in row})
            key = run.workload, run.source, run.algorithm, run.profile, run.threads
            groups.setdefault(key, []).append(Account(run, Trace.load(path)))
    medians = dict(zip(summary["configuration"], summary["median"].fillna(np.inf), strict=True))
    parts = []
    for group in groups.values():
        best, *rest = sorted(group, key=lambda one: medians[one.run.configuration])
        steps = range(0, max(1, len(rest)), _ABREAST - 1)
        parts += [[best, *rest[first : first + _ABREAST - 1]] for first in steps]
    return parts


def _distinct(groups: Sequence[Sequence[Account]]) -> Iterator[tuple[Account, bool]]:
    """Yield each run once, and whether it begins a group."""
    seen = set()
    for group in groups:
        yield from ((one, one is group[0]) for one in group if one not in seen)
        seen |= set(group)


_WHO = ["Workload", "Results", "Algorithm", "Machine", "Scheduler", "Threads"]


def _who(run: Run) -> tuple[Any, ...]:
    return run.workload, run.source, run.algorithm, run.profile, run.rival, int(run.threads)


def accounts_grid(groups: Sequence[Sequence[Account]]) -> Grid:
    spent = [("Spent (s)", name) for name in ("Whole", "In tasks", "Outside graphs")]
    idle = [("Idle (s)", name) for name in ("No task ready", "Scheduler late")]
    bounds = [("Lower bound (s)", name) for name in ("Work", "Critical path")]
    busy = [("Worker busy", name) for name in ("Least", "Most")]
    note = (
        "One traced run each, apart from the samples. Times are those of the average worker. The "
        "scheduler is late while a worker is idle and a ready task has not started. Both bounds "
        "include the time outside graphs, which is serial."
    )
    grid = Grid(
        "Where the time goes", [*_WHO, "Kind", "Tasks", *spent, *idle, *bounds, *busy], note
    )
    for one, first in _distinct(groups):
        grid.add(
            *(*_who(one.run), one.run.kind, sum(len(graph.graph) for graph in one.trace.graphs)),
            *(one.whole, one.inside, one.outside, one.starved, one.late, *one.bounds),
            *(formatted(end(one.busy) / (one.whole or 1), "{:.0%}") for end in (min, max)),
            new_group=first,
        )
    return grid.without("Results", "Algorithm", "Machine")


def kinds_grid(groups: Sequence[Sequence[Account]]) -> Grid:
    """Return the time by kind of task, with the runs of one kind next to each other."""
    columns = ["Tasks", "Total (s)", "Mean (µs)", "Over the first", "On the critical path (s)"]
    note = "One traced run each. Totals are summed over the workers."
    grid = Grid("Time by kind of task", [*_WHO[:4], "Kind of task", *_WHO[4:], *columns], note)
    merged: dict[Account, list[Account]] = {}
    for group in groups:
        merged.setdefault(group[0], [group[0]]).extend(group[1:])
    for first, group in merged.items():
        for name in dict.fromkeys(name for one in group for name in one.kinds):
            base = first.kinds[name].seconds if name in first.kinds else 0.0
            for one in (one for one in group if name in one.kinds):
                who, (tasks, seconds, critical) = _who(one.run), one.kinds[name]
                ratio = formatted(seconds / base, "{:.2f}") if base else None
                cells = tasks, seconds, 1e6 * seconds / tasks, ratio, critical
                grid.add(*who[:4], name, *who[4:], *cells, new_group=one is first)
    return grid.without("Results", "Algorithm", "Machine")


def cause(loser: Account, winner: Account, ratio: float) -> str:
    """Say which part of its time puts one run behind another, which it takes `ratio` times."""
    behind = f"{loser.run.rival} takes {ratio:.2f}× as long as {winner.run.rival}"
    if (gap := loser.whole - winner.whole) <= 0:
        return f"{behind}, which its one traced run does not show."
    gaps = {part: getattr(loser, part) - getattr(winner, part) for part in _CAUSES}
    part = max(gaps, key=gaps.__getitem__)
    why = _CAUSES[part]
    if part == "inside" and len(loser.kinds) > 1:
        lost = {name: own.seconds for name, own in loser.kinds.items()}
        lost |= {name: lost.get(name, 0) - own.seconds for name, own in winner.kinds.items()}
        why += f", above all those of the kind {max(lost, key=lost.__getitem__)}"
    elif part == "starved" and loser.run.threads != winner.run.threads:
        why = "its workers had no ready task"
    size = f"{duration(gaps[part])} more for each worker, in a trace that is {duration(gap)} longer"
    return f"{behind}, mostly because {why} ({size})."


def reasons(
    groups: Sequence[Sequence[Account]], ranking: pd.DataFrame | None = None
) -> Iterator[str]:
    """Yield a sentence for each traced run that the ranking calls slower.

    Without a ranking, as for simulations, the traces' own times say which runs are behind.
    """
    slower = None if ranking is None else ranking[ranking["verdict"] == "slower"]
    for best, *rest in groups:
        run = best.run
        about = [run.algorithm * (run.algorithm != "default"), run.profile]
        about.append(run.kind * (run.kind != MEASURED))
        where = ", ".join(filter(None, [run.workload, *about, f"{run.threads} threads"]))
        for one in (one for one in rest if SERIAL not in (one.run.scheduler, run.scheduler)):
            if slower is None:
                ratios = [one.whole / best.whole] * (one.whole > _BEHIND * best.whole)
            else:
                own = slower[slower["configuration"] == one.run.configuration]
                own = own[own["source"] == run.source] if "source" in own else own
                ratios = own["ratio"].tolist()
            yield from (f"{where}: {cause(one, best, ratio)}" for ratio in ratios[:1])

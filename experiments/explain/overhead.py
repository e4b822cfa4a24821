"""What a scheduler costs by itself: per graph, per task, and the shortest task worth giving it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.analysis.grid import Grid
from experiments.analysis.summary import rival_name, rival_order
from experiments.configuration import Configuration, short_hash
from experiments.explain.spinning import CHAIN, INDEPENDENT, LAUNCH, STENCIL, SUBMISSION
from experiments.measure.process import Process, RunError
from experiments.measure.progress import meter
from experiments.store.directory import Directory
from experiments.store.schemas import OVERHEAD, kind_of
from schedulers.registry import variables_for

REPEAT = 7
_TIMEOUT = 900.0


class Costs(NamedTuple):
    """A scheduler's overheads, in seconds of wall time."""

    launch: float = 0.0  # to start and end a graph
    submission: float = 0.0  # for each task, spent before the first task starts
    dispatch: float = 0.0  # for each task, spent on handing it out while all workers ask for work
    latency: float = 0.0  # from the end of a task to the start of one that waited for it


def measure_overheads(
    directory: Directory,
    schedulers: Sequence[Configuration],
    repeat: int = REPEAT,
    ladder: bool = True,
    progress: bool = True,
) -> list[str]:
    """Add to overhead.csv what it lacks for these schedulers. Return what went wrong."""
    log, failures = directory.open_log(OVERHEAD), []
    with meter(len(schedulers), progress) as steps:
        for run in schedulers:
            who = {"scheduler": run.scheduler, "options": run.options_text, "threads": run.threads}
            have = {
                (row["pattern"], row["repetition"])
                for row in log.rows
                if all((row[key] or "") == value for key, value in who.items())
            }
            name = f"overheads of {rival_name(run.scheduler, run.options_text)} × {run.threads}"
            if (STENCIL if ladder else CHAIN, repeat - 1) in have:
                steps.done()
                continue
            steps.doing(name)
            options = dict(run.options)
            try:
                with Process(variables_for(run.scheduler, run.threads, options)) as process:
                    session = "experiments.explain.spinning:Spinning"
                    process.call(session, run.scheduler, run.threads, options, timeout=_TIMEOUT)
                    samples = process.call("samples", repeat, ladder, timeout=_TIMEOUT)
            except RunError as error:
                failures.append(f"{name}: {error.status} ({error})")
                steps.done()
                continue
            common = who | directory.origin | {"kind": kind_of(run.threads, directory.cpus)}
            log.add(
                *(
                    row
                    | common
                    | {"point": "p-" + short_hash([who, row["pattern"], row["task_seconds"]])}
                    for row in samples
                    if (row["pattern"], row["repetition"]) not in have
                )
            )
            steps.done(name)
    return failures


def costs(samples: pd.DataFrame) -> Costs:
    """Return the costs in the samples of one scheduler on one number of threads."""
    launch = samples.loc[samples["pattern"] == LAUNCH, "seconds"].median()

    def per_task(pattern: str) -> float:
        own = samples[samples["pattern"] == pattern]
        return max(0.0, float(((own["seconds"] - launch) / own["tasks"]).median()))

    submission = min(per_task(SUBMISSION), per_task(INDEPENDENT))
    dispatch, latency = (max(0.0, per_task(name) - submission) for name in (INDEPENDENT, CHAIN))
    return Costs(float(launch), submission, dispatch, latency)


def efficiencies(samples: pd.DataFrame) -> pd.Series:
    """Return the median efficiency of the stencil for each length of task, ascending."""
    own = samples[samples["pattern"] == STENCIL]
    useful = own["tasks"] * own["task_seconds"] / own["threads"]
    return (useful / own["seconds"]).groupby(own["task_seconds"]).median()


def shortest_efficient(curve: pd.Series) -> float:
    """Return the task length above which the efficiency stays over 50%, by interpolation.

    The result is NaN if the curve does not cross 50% within the lengths that were measured.
    """
    low = np.flatnonzero(curve.to_numpy() < 0.5)
    if not len(low) or low[-1] == len(curve) - 1:
        return math.nan
    pair = curve.iloc[low[-1] : low[-1] + 2]
    return float(np.exp(np.interp(0.5, pair.to_numpy(), np.log(pair.index.to_numpy()))))


def by_scheduler(samples: pd.DataFrame) -> Iterator[pd.DataFrame]:
    groups = samples.groupby(["source", "threads", "scheduler", "options"])
    for _, own in sorted(groups, key=lambda item: (*item[0][:2], rival_order(item[0][2]))):
        yield own


def overhead_grid(samples: pd.DataFrame) -> Grid:
    times = ("Graph", "Empty task", "Dependency", "Task at 50%", "METG(50%)")
    note = (
        "Wall time of starting and ending a graph, of each independent empty task, and of each "
        "link in a chain. Then the shortest task that keeps 50% efficiency on a stencil as wide as "
        "the threads; Task Bench's METG counts the overhead in, and so is twice that."
    )
    columns = ["Results", "Scheduler", "Threads", "Kind", *(f"{name} (µs)" for name in times)]
    grid = Grid("Overheads", columns, note)
    for own in by_scheduler(samples):
        run, cost = own.iloc[0], costs(own)
        shortest = shortest_efficient(efficiencies(own))
        each = cost.submission + cost.dispatch, cost.submission + cost.latency
        seconds = cost.launch, *each, shortest, 2 * shortest
        name = rival_name(run.scheduler, run.options)
        grid.add(run.source, name, int(run.threads), run.kind, *(1e6 * value for value in seconds))
    return grid.without("Results")

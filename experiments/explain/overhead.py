"""What a scheduler costs by itself: per graph, per task, and the shortest task worth giving it.

The suite `overhead` measures that on Task Bench's patterns. Its runs are copied to overhead.csv,
which has a row for each sample of each pattern, and the table is made from that file.
"""

from collections.abc import Iterator

import pandas as pd

from experiments.analysis.granularity import metg, shortest_task
from experiments.analysis.grid import Grid
from experiments.analysis.ranking import grouped
from experiments.analysis.rounds import records
from experiments.analysis.summary import rival_name, rival_order
from experiments.configuration import SERIAL, short_hash
from experiments.store.directory import Directory
from experiments.store.schemas import OVERHEAD

# The patterns of overhead.csv. All but the last have empty tasks.
#   launch       one task for each worker
#   independent  many tasks with no dependencies
#   chain        tasks that each depend on the one before
#   stencil      as wide as the threads, with longer and longer tasks
LAUNCH, INDEPENDENT, CHAIN, STENCIL = "launch", "independent", "chain", "stencil"
_PATTERNS = {"trivial": INDEPENDENT, "chains": CHAIN, "stencil": STENCIL}
_COPIED = ("scheduler", "options", "threads", "kind", "tasks", "machine", "software")


def keep_overheads(directory: Directory, runs: pd.DataFrame) -> None:
    """Add to overhead.csv what it lacks of these runs, but for the samples that were retaken."""
    groups = grouped(records(runs[runs["workload_name"].isin(_PATTERNS)]))
    counted = [run for _, samples in groups.values() for run in samples.rows]
    serial = pd.DataFrame([r for r in counted if r["scheduler"] == SERIAL], columns=runs.columns)
    lengths = (serial["graph_seconds"] / serial["tasks"]).groupby(serial["workload"]).median()
    log, rows = directory.open_log(OVERHEAD), []
    have = {(row["point"], row["repetition"]) for row in log.rows}
    for run in counted:
        pattern = LAUNCH if run["param_steps"] == 1 else _PATTERNS[run["workload_name"]]
        point, repetition = "p-" + short_hash([run["configuration"]]), int(run["repetition"])
        if (point, repetition) not in have and (pattern != STENCIL or run["workload"] in lengths):
            length = float(lengths[run["workload"]]) if pattern == STENCIL else 0.0
            row = directory.origin | {key: run[key] for key in _COPIED}
            row |= {"pattern": pattern, "task_seconds": length, "tasks": int(run["tasks"])}
            row |= {"point": point, "repetition": repetition, "seconds": run["graph_seconds"]}
            rows.append(row)
    log.add(*rows)


def _curve(samples: pd.DataFrame) -> pd.DataFrame:
    """Return the stencil's median and extreme efficiencies for each length of task, ascending."""
    own = samples[samples["pattern"] == STENCIL]
    shares = own["tasks"] * own["task_seconds"] / own["threads"] / own["seconds"]
    return shares.groupby(own["task_seconds"]).agg(efficiency="median", least="min", most="max")


def efficiencies(samples: pd.DataFrame) -> pd.Series:
    """Return the median efficiency of the stencil for each length of task, ascending."""
    return _curve(samples)["efficiency"]


def by_scheduler(samples: pd.DataFrame) -> Iterator[pd.DataFrame]:
    groups = samples.groupby(["source", "threads", "scheduler", "options"])
    for _, own in sorted(groups, key=lambda item: (*item[0][:2], rival_order(item[0][2]))):
        yield own


def overhead_grid(samples: pd.DataFrame) -> Grid:
    times = ("Graph", "Empty task", "Dependency", "Task at 50%", "METG(50%)")
    note = (
        "Wall time of starting and ending a graph, of each independent empty task, and of each "
        "link in a chain. Then the shortest task that keeps 50% efficiency on a stencil as wide as "
        "the threads; Task Bench's METG counts the overhead in, and so is twice that. ≤ says that "
        "the shortest task tried was efficient, and ~ that the extreme samples disagree."
    )
    columns = ["Results", "Scheduler", "Threads", "Kind", *(f"{name} (µs)" for name in times)]
    grid = Grid("Overheads", columns, note)
    for own in by_scheduler(samples):
        run, launch = own.iloc[0], own.loc[own["pattern"] == LAUNCH, "seconds"].median()
        each = ((own["seconds"] - launch) / own["tasks"]).groupby(own["pattern"]).median().clip(0)
        seconds = [launch, *each.reindex([INDEPENDENT, CHAIN])]
        curve = _curve(own).reset_index()
        shortest = shortest_task(curve, 0.5)
        grid.add(
            *(run.source, rival_name(run.scheduler, run.options), int(run.threads), run.kind),
            *(1e6 * float(value) for value in seconds),
            *((shortest, metg(shortest)) if len(curve) else (None, None)),
        )
    return grid.without("Results")

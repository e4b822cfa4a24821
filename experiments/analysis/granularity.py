"""How short a task each scheduler can be given: Task Bench's METG, on real reductions.

One matrix is cut into ever more tasks. At each cut a scheduler is compared with the serial run of
the very same graphs, over the time inside graphs alone. So neither what a small block costs the
kernel nor the building of the graphs, which all schedulers share, is charged to a scheduler.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from experiments.analysis.grid import Cell, Grid, absent, figures, formatted, plain
from experiments.analysis.summary import rival_order
from experiments.configuration import SERIAL, algorithm_label
from experiments.store.schemas import MEASURED
from gbla.settings import SETTINGS

LEVELS = (0.9, 0.5)
_OTHERS = [key for key in SETTINGS if key not in ("block_size", "task_size", "cut_for")]
_FEWEST_CUTS = 3
_SAMPLES = "graph_samples"
_COLUMNS = ["source", "matrix", "others", "rival", "scheduler", "options", "threads"]


def granularity_points(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the mean seconds of a task and the efficiency, for each scheduler and cut.

    `least` and `most` are the efficiencies that the extreme samples of both runs give. `others`
    names the settings that are not a part of the cut. A curve of under three cuts is left out.
    """
    timed = summary[(summary["kind"] == MEASURED) & (summary["graph_seconds"] > 0)]
    runs = timed.to_dict("records")

    def graphs(run: dict[str, Any]) -> tuple[Any, ...]:
        return run["source"], run["matrix"], run["algorithm"], run["tasks"]

    baselines = {graphs(run): run for run in runs if run["rival"] == SERIAL}
    points = [
        run
        | {
            "others": algorithm_label({key: run[key] for key in _OTHERS if not absent(run[key])}),
            "task_seconds": serial["graph_seconds"] / run["tasks"],
            "efficiency": serial["graph_seconds"] / (run["threads"] * run["graph_seconds"]),
            "least": np.nanmin(serial[_SAMPLES]) / (run["threads"] * np.nanmax(run[_SAMPLES])),
            "most": np.nanmax(serial[_SAMPLES]) / (run["threads"] * np.nanmin(run[_SAMPLES])),
        }
        for run in runs
        if run["scheduler"] != SERIAL and (serial := baselines.get(graphs(run)))
    ]
    values = ["count", "task_seconds", "efficiency", "least", "most"]
    frame = pd.DataFrame(points, columns=[*_COLUMNS, *values])
    return frame.groupby(_COLUMNS).filter(lambda curve: len(curve) >= _FEWEST_CUTS)


def experiments_of(points: pd.DataFrame) -> Iterator[list[pd.DataFrame]]:
    """Yield the rivals' curves, shortest task first, for each matrix and number of threads."""
    for _, own in points.groupby(["source", "matrix", "others", "threads"], sort=False):
        curves = dict(list(own.sort_values("task_seconds").groupby("rival")))
        yield [curves[name] for name in sorted(curves, key=rival_order)]


def shortest_task(curve: pd.DataFrame, level: float) -> Cell:
    """Return the microseconds of the shortest task at which a curve reaches this efficiency.

    It is interpolated on a logarithmic scale, and never extrapolated. The search starts from the
    short end, since a curve may fall again where the tasks become too few to share out evenly.
    The text ends in ~ if the extreme samples would put the answer at different cuts.
    """
    lengths, efficiencies = 1e6 * curve["task_seconds"].to_numpy(), curve["efficiency"].to_numpy()
    reached = np.flatnonzero(efficiencies >= level)
    if not len(reached):
        cell = plain("not reached")
    elif not (first := reached[0]):
        cell = plain(f"≤ {figures(lengths[0])}")
    else:
        pair = slice(first - 1, first + 1)
        cell = plain(math.exp(np.interp(level, efficiencies[pair], np.log(lengths[pair]))))
    cuts = {tuple(np.flatnonzero(curve[end] >= level)[:1]) for end in ("least", "most")}
    return cell._replace(text=cell.text + "~" * (len(cuts) > 1))


def granularity_grid(summary: pd.DataFrame) -> Grid:
    note = (
        "The shortest mean task at which each scheduler keeps an efficiency, interpolated between "
        "the cuts; ≤ says that it kept it at the finest. Efficiency is the serial run's median "
        "time inside the same graphs, over the threads times the scheduler's. Task Bench's METG "
        "counts the overhead in, and so is these figures divided by 0.9 and by 0.5. "
        "~ uncertain: the extreme samples reach that efficiency at different cuts."
    )
    levels = [("Shortest task (µs)", f"At {level:.0%}") for level in LEVELS]
    who = ["Matrix", "Results", "Algorithm", "Threads", "Scheduler"]
    rest = ["Best efficiency", "Tasks tried (µs)", "Samples"]
    grid = Grid("The shortest efficient task", [*who, *levels, *rest], note)
    for curves in experiments_of(granularity_points(summary)):
        for curve in curves:
            run, lengths = curve.iloc[0], 1e6 * curve["task_seconds"]
            grid.add(
                *(run.matrix, run.source, run.others, int(run.threads), run.rival),
                *(shortest_task(curve, level) for level in LEVELS),
                formatted(curve["efficiency"].max(), "{:.0%}"),
                f"{figures(lengths.min())} to {figures(lengths.max())}",
                int(curve["count"].min()),
                new_group=curve is curves[0],
            )
    return grid.without("Results", "Algorithm")

"""How short a task each scheduler can be given: Task Bench's METG, for any workload.

A sweep makes one workload's tasks ever shorter. At each point a scheduler is compared with the
serial run of the very same tasks, over the time inside graphs alone. So neither what a small task
costs the kernel nor the building of the graphs, which all schedulers share, is charged to it.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from experiments.analysis.grid import Cell, Grid, absent, figures, formatted, plain
from experiments.analysis.summary import rival_order
from experiments.configuration import SERIAL, algorithm_label
from experiments.store.schemas import MEASURED, SETTING_DEFAULTS
from experiments.workloads.notation import parse

LEVELS = (0.9, 0.5)
_OTHERS = [key for key in SETTING_DEFAULTS if key not in ("block_size", "task_size", "cut_for")]
_GRAINS = {"task_us", "steps"}  # a sweep of short tasks may have more steps of them
_FEWEST_CUTS = 3
_LEAST_RANGE = 3  # of a curve's task lengths. A sweep with less changes something else
_SAMPLES = "graph_samples"
_COLUMNS = ["source", "workload", "others", "rival", "scheduler", "options", "threads"]


def _families(labels: list[str]) -> dict[str, str]:
    """Return each workload's label without the parameters that set the length of its tasks.

    Those are `task_us` and `steps`, or else the one parameter that differs under its name.
    """
    parsed = {label: parse(label) for label in labels}
    families = {}
    for label, (name, values) in parsed.items():
        kin = [other for own, other in parsed.values() if own == name]
        differing = {k for other in kin for k in {*other, *values} if other.get(k) != values.get(k)}
        grains = differing if len(differing) == 1 else _GRAINS
        rest = ",".join(f"{key}={value[0]}" for key, value in values.items() if key not in grains)
        families[label] = f"{name}:{rest}" if rest else name
    return families


def granularity_points(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the mean seconds of a task and the efficiency, for each scheduler and point.

    `least` and `most` are the efficiencies that the extreme samples of both runs give. `workload`
    and `others` name what is the same along a curve. A curve of under three points is left out.
    """
    timed = summary[(summary["kind"] == MEASURED) & (summary["graph_seconds"] > 0)]
    runs = timed[timed["tasks"] > 0].to_dict("records")
    families = _families(list({run["workload"] for run in runs if not run["matrix"]}))

    def graphs(run: dict[str, Any]) -> tuple[Any, ...]:
        share = run["tasks"] / (run["threads"] if run["weak"] else 1)
        return run["source"], run["workload"], run["algorithm"], share

    def point(run: dict[str, Any], serial: dict[str, Any]) -> dict[str, Any]:
        others = {key: run[key] for key in _OTHERS if run["matrix"] and not absent(run[key])}
        share = run["tasks"] / serial["tasks"] / run["threads"]
        return run | {
            "workload": families.get(run["workload"], run["workload"]),
            "others": algorithm_label(others),
            "task_seconds": serial["graph_seconds"] / serial["tasks"],
            "efficiency": share * serial["graph_seconds"] / run["graph_seconds"],
            "least": share * np.nanmin(serial[_SAMPLES]) / np.nanmax(run[_SAMPLES]),
            "most": share * np.nanmax(serial[_SAMPLES]) / np.nanmin(run[_SAMPLES]),
        }

    def is_curve(curve: pd.DataFrame) -> bool:
        lengths = curve["task_seconds"]
        return len(curve) >= _FEWEST_CUTS and lengths.max() >= _LEAST_RANGE * lengths.min()

    baselines = {graphs(run): run for run in runs if run["rival"] == SERIAL}
    points = [
        point(run, serial)
        for run in runs
        if run["scheduler"] != SERIAL and (serial := baselines.get(graphs(run)))
    ]
    values = ["count", "task_seconds", "efficiency", "least", "most"]
    return pd.DataFrame(points, columns=[*_COLUMNS, *values]).groupby(_COLUMNS).filter(is_curve)


def experiments_of(points: pd.DataFrame) -> Iterator[list[pd.DataFrame]]:
    """Yield the rivals' curves, shortest task first, for each workload and number of threads."""
    for _, own in points.groupby(["source", "workload", "others", "threads"], sort=False):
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


def metg(shortest: Cell, level: float = 0.5) -> Cell:
    """Return Task Bench's METG from the shortest efficient task: it counts the overhead in."""
    if isinstance(shortest.value, float):
        cell = plain(shortest.value / level)
        return cell._replace(text=cell.text + "~" * shortest.text.endswith("~"))
    bound = shortest.value.removeprefix("≤ ")
    return shortest if bound == shortest.value else plain(f"≤ {figures(float(bound) / level)}")


def granularity_grid(summary: pd.DataFrame) -> Grid:
    note = (
        "The shortest mean task at which each scheduler keeps an efficiency, interpolated between "
        "the points; ≤ says that it kept it at the finest. Efficiency is the serial run's median "
        "time inside the same graphs, over the threads times the scheduler's. Task Bench's METG "
        "counts the overhead in, and so is twice the task at 50%. "
        "~ uncertain: the extreme samples reach that efficiency at different points."
    )
    levels = [("Shortest task (µs)", f"At {level:.0%}") for level in LEVELS]
    what = "Matrix" if summary["matrix"].astype(bool).all() else "Workload"
    who = [what, "Results", "Algorithm", "Threads", "Scheduler"]
    rest = ["METG(50%) (µs)", "Best efficiency", "Tasks tried (µs)", "Samples"]
    grid = Grid("The shortest efficient task", [*who, *levels, *rest], note)
    for curves in experiments_of(granularity_points(summary)):
        for curve in curves:
            run, lengths = curve.iloc[0], 1e6 * curve["task_seconds"]
            grid.add(
                *(run.workload, run.source, run.others, int(run.threads), run.rival),
                *(shortest_task(curve, level) for level in LEVELS),
                metg(shortest_task(curve, 0.5)),
                formatted(curve["efficiency"].max(), "{:.0%}"),
                f"{figures(lengths.min())} to {figures(lengths.max())}",
                int(curve["count"].min()),
                new_group=curve is curves[0],
            )
    return grid.without("Results", "Algorithm")

"""Tables that compare schedulers, for any suite."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from experiments.analysis.grid import MARKS, Cell, Grid, formatted, time_cell
from experiments.analysis.statistics import FEWEST, leaders
from experiments.analysis.summary import rival_order
from experiments.configuration import SERIAL
from experiments.store.schemas import MEASURED, SIMULATED

CONTEST = ["matrix", "source", "algorithm", "kind", "threads"]
_WHAT = ("Matrix", "Results", "Algorithm")
_ERROR_GROUP = ["source", "matrix", "algorithm", "rival", "threads"]


def contests(summary: pd.DataFrame) -> Iterator[list[Any]]:
    """Yield the parallel schedulers that met on one matrix, algorithm and number of threads."""
    parallel = summary[summary["scheduler"] != SERIAL]
    for _, group in parallel.groupby(CONTEST, sort=False):
        yield list(group.itertuples())


def verdict(rivals: list[Any]) -> tuple[list[str], str]:
    """Return the winner or those that tie, and the same in words."""
    samples = {run.rival: run.samples for run in rivals if run.count}
    if len(samples) < 2 or rivals[0].kind == SIMULATED:
        return [], ""
    if min(map(len, samples.values())) < FEWEST:
        return [], "too few samples"
    first = leaders(samples)
    if len(first) == 1:
        return first, f"{first[0]} wins"
    return first, "all tie" if len(first) == len(samples) else "tie: " + ", ".join(first)


def summary_grid(summary: pd.DataFrame, title: str = "Every configuration") -> Grid:
    columns = [*_WHAT, "Scheduler", "Threads", "Kind", "Status", "Samples", "Median (s)"]
    columns += ["Low (s)", "High (s)", "Level", "Speed-up", "Efficiency", "CPU (s)", "Peak (MiB)"]
    note = (
        "Low and High bound the median at the confidence level shown. Speed-up is against the "
        f"serial run of the same matrix and algorithm. Bold: the winner, or those that tie. {MARKS}"
    )
    grid, previous = Grid(title, columns, note), None
    best = {
        run.Index for group in contests(summary) for run in group if run.rival in verdict(group)[0]
    }
    for run in summary.itertuples():
        what = run.matrix, run.source, run.algorithm
        grid.add(
            *(*what, run.rival, int(run.threads), run.kind, run.status, int(run.count)),
            time_cell(run, run.Index in best) if run.count else None,
            *(run.low, run.high, formatted(run.level, "{:.0%}")),
            *(formatted(run.speedup, "{:.2f}"), formatted(run.efficiency, "{:.0%}")),
            *(run.cpu_seconds, formatted(run.peak_mib, "{:,.0f}")),
            new_group=what != previous,
        )
        previous = what
    return grid.without("Results", "Algorithm")


def winners_grid(summary: pd.DataFrame, title: str = "Which scheduler wins") -> Grid:
    """Return a row for each contest, the measured ones first, and a column for each scheduler."""
    groups = [group for group in contests(summary) if len(group) > 1]
    groups = [group for group in groups if any(run.count for run in group)]
    groups.sort(key=lambda group: group[0].kind != MEASURED)
    names = sorted({run.rival for group in groups for run in group}, key=rival_order)
    seconds = [("Median (s)", name) for name in (SERIAL, *names)]
    note = (
        "A winner beats every rival at 95% confidence, and by 2% or more. Bold: the winner, or "
        f"those that tie. The serial run is on one thread. {MARKS}"
    )
    if summary["kind"].eq(SIMULATED).all():
        note = "Estimates, which name no winner. Only the serial run is measured."
    grid, previous = Grid(title, [*_WHAT, "Threads", "Kind", *seconds, "Verdict"], note), None
    for group in groups:
        first, words = verdict(group)
        cells = {run.rival: time_cell(run, run.rival in first) for run in group}
        run = group[0]
        what = run.matrix, run.source, run.algorithm
        times = (run.serial, *map(cells.get, names))
        grid.add(*what, int(run.threads), run.kind, *times, words, new_group=what != previous)
        previous = what
    return grid.without("Results", "Algorithm", *["Verdict"] * (SIMULATED in set(summary["kind"])))


def simulation_errors(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the configurations that were both simulated and measured on enough cores."""
    timed = summary[summary["count"] > 0]
    sides = (timed[timed["kind"] == kind] for kind in (SIMULATED, MEASURED))
    both = pd.merge(*sides, on=_ERROR_GROUP, suffixes=("_simulated", "_measured"))
    return both.assign(error=both["median_simulated"] / both["median_measured"] - 1)


def simulation_grid(summary: pd.DataFrame) -> Grid:
    errors = simulation_errors(summary)
    columns = [*_WHAT, "Scheduler", "Threads", "Simulated (s)", "Measured (s)", "Error"]
    note = "Simulated from task times taken on one thread."
    if len(errors):
        sizes = errors["error"].abs()
        note += f" The error is {sizes.median():.1%} at the median and {sizes.max():.1%} at most."
    grid = Grid("The simulator against measurements", columns, note)
    for run in errors.itertuples():
        error = Cell(float(run.error), f"{run.error:+.1%}")
        what = run.matrix, run.source, run.algorithm, run.rival, int(run.threads)
        grid.add(*what, run.median_simulated, run.median_measured, error)
    return grid.without("Results", "Algorithm")


def warnings(runs: pd.DataFrame, summary: pd.DataFrame) -> list[str]:
    """Return what a reader should know before quoting these results."""
    found = []
    real = summary[summary["kind"] != SIMULATED]
    if len(noisy := real[real["noisy"]]):
        worst = noisy.loc[noisy["spread"].idxmax()]
        found.append(
            f"{len(noisy)} of {(real['count'] > 1).sum()} repeated configurations have noisy "
            f"samples, marked ~ (worst: {worst.rival} × {worst.threads} on {worst.matrix}, "
            f"{worst.spread:.0%} of the median). Quiet the machine or take more repetitions."
        )
    if few := int(real["count"].between(1, FEWEST - 1).sum()):
        found.append(f"{few} configurations have under {FEWEST} samples: too few to name a winner.")
    timed = runs[runs["seconds"] > 0]
    for column, what in (("machine", "machines"), ("software", "versions of the software")):
        for source, count in timed.groupby("source")[column].nunique().items():
            if count > 1:
                found.append(f"{source} mixes {count} {what}; see “{column}” in runs.csv.")
    for status, count in summary["status"].value_counts().drop("ok", errors="ignore").items():
        found.append(f"{count} configurations: {status}. The column “note” of runs.csv says more.")
    return found

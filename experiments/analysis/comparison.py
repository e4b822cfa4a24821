"""Tables that compare schedulers, for any suite."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from experiments.analysis.grid import MARKS, Cell, Grid, formatted, time_cell
from experiments.analysis.pairs import FEWEST, contests
from experiments.analysis.summary import rival_order
from experiments.analysis.verdicts import (
    METHOD,
    UNDECIDED,
    Comparison,
    compare_all,
    margin_words,
    standing,
)
from experiments.configuration import SERIAL
from experiments.store.schemas import MEASURED, SIMULATED

_WHAT = ("Matrix", "Results", "Algorithm")
_RATIO = ("Ratio", "Low", "High")


def summary_grid(summary: pd.DataFrame, title: str = "Every configuration") -> Grid:
    columns = [*_WHAT, "Scheduler", "Threads", "Kind", "Status", "Samples", "Disturbed"]
    columns += ["Median (s)", "Low (s)", "High (s)", "Level", "Speed-up", "Efficiency"]
    note = (
        "Low and High bound the median at the confidence level shown. Speed-up is against the "
        f"serial run of the same matrix and algorithm. {MARKS}"
    )
    if (summary["shared"] > 1).any():
        note += " Where repetitions shared a process, Low and High hold for that process alone."
    grid, previous = Grid(title, [*columns, "CPU (s)", "Peak (MiB)"], note), None
    for run in summary.itertuples():
        what = run.matrix, run.source, run.algorithm
        grid.add(
            *(*what, run.rival, int(run.threads), run.kind, run.status, int(run.count)),
            *(int(run.disturbed), time_cell(run) if run.count else None),
            *(run.low, run.high, formatted(run.level, "{:.0%}")),
            *(formatted(run.speedup, "{:.2f}"), formatted(run.efficiency, "{:.0%}")),
            *(run.cpu_seconds, formatted(run.peak_mib, "{:,.0f}")),
            new_group=what != previous,
        )
        previous = what
    return grid.without("Results", "Algorithm", *["Disturbed"] * (not summary["disturbed"].any()))


def _ratio_cells(found: Comparison | None) -> list[Cell]:
    values = (found.ratio, found.low, found.high) if found else (math.nan,) * 3
    return [formatted(value, "{:.3f}" if value < 10 else "{:.3g}") for value in values]


def _met(summary: pd.DataFrame) -> list[list[Any]]:
    """Return the contests of two or more schedulers that have times, the measured ones first."""
    groups = [group for group in contests(summary) if len(group) > 1]
    groups = [group for group in groups if any(run.count for run in group)]
    return sorted(groups, key=lambda group: group[0].kind != MEASURED)


def winners_grid(summary: pd.DataFrame, title: str = "Which scheduler wins") -> Grid:
    """Return a row for each contest, and a column for each scheduler."""
    groups, simulated = _met(summary), summary["kind"].eq(SIMULATED).all()
    names = sorted({run.rival for group in groups for run in group}, key=rival_order)
    seconds = [("Median (s)", name) for name in (SERIAL, *names)]
    judged: list[Any] = [
        *(("Second over first", name) for name in _RATIO),
        "Verdict",
        "More rounds",
    ]
    judged *= not simulated
    note = (
        "A winner, in bold, is shown to be faster than every rival; the table of verdicts has each "
        "pair. More rounds is a forecast of how many would decide the contest. The serial run is "
        f"on one thread. {MARKS}"
    )
    if margins := [run.margin for group in groups for run in group]:
        note = f"Equivalent means {margin_words(margins)}. {note}"
    if simulated:
        note = "Estimates, which name no winner. Only the serial run is measured."
    grid, previous = Grid(title, [*_WHAT, "Threads", "Kind", *seconds, *judged], note), None
    for group in groups:
        run, result = group[0], standing(group)
        cells = {run.rival: time_cell(run, run.rival == result.winner) for run in group}
        what = run.matrix, run.source, run.algorithm
        closest = next(iter(result.against.values()), None)
        more = max((found.more or 0 for found in result.against.values()), default=0) or None
        verdict = [*_ratio_cells(closest), result.words, more] * (not simulated)
        times = (run.serial, *map(cells.get, names))
        grid.add(*what, int(run.threads), run.kind, *times, *verdict, new_group=what != previous)
        previous = what
    return grid.without("Results", "Algorithm")


def verdicts_grid(summary: pd.DataFrame) -> Grid:
    """Return a row for each pair of schedulers that met with a core for each thread."""
    ratio = [("B over A", name) for name in _RATIO]
    columns: list[Any] = [
        *_WHAT,
        "Threads",
        "A",
        "B",
        *ratio,
        "Rounds",
        "Verdict",
        "More rounds",
        "Why",
    ]
    note = (
        f"A is the one that took less time. {METHOD} More rounds is a forecast: how many an "
        "undecided pair needs if its ratio and its scatter stay as they are."
    )
    grid = Grid("Verdicts on each pair of schedulers", columns, note)
    for group in _met(summary[summary["kind"] == MEASURED]):
        for index, (first, second, found) in enumerate(compare_all(group)):
            grid.add(
                *(first.matrix, first.source, first.algorithm, int(first.threads)),
                *(first.rival, second.rival, *_ratio_cells(found), found.rounds),
                Cell(found.verdict, found.words("A"), found.verdict != UNDECIDED),
                *(found.more, found.obstacle),
                new_group=index == 0,
            )
    return grid.without("Results", "Algorithm")


def _placement_warnings(runs: pd.DataFrame, summary: pd.DataFrame) -> Iterator[str]:
    """Yield a sentence for each way in which workers or memory were not as a reader expects."""
    effects = {
        "shortfall": "did not get a CPU for each thread, and count as oversubscribed",
        "denied": "ran without their pinning or placement",
    }
    for column, effect in effects.items():
        if len(rows := runs[runs[column] != ""]):
            first = rows.iloc[0]
            yield (
                f"{len(rows)} samples {effect}, such as {first['scheduler']} × "
                f"{first['threads']} on {first['matrix']}: {first[column]}."
            )
    if count := int(summary["shares_cores"].sum()):
        yield (
            f"In {count} configurations, marked §, workers shared physical cores. "
            "A second hardware thread adds much less than a core does."
        )


def warnings(runs: pd.DataFrame, summary: pd.DataFrame) -> list[str]:
    """Return what a reader should know before quoting these results."""
    real = summary[summary["kind"] != SIMULATED]
    found = list(_placement_warnings(runs, real))
    if shared := int((real["shared"] > 1).sum()):
        found.append(
            f"The repetitions of {shared} configurations shared one process. They are not "
            "independent, so they give medians and ratios, but no verdict between two times."
        )
    if disturbed := int(real["disturbed"].sum()):
        sentence = f"Other work on the machine disturbed {disturbed} samples, which are left out."
        if only := int(real["all_disturbed"].sum()):
            sentence += (
                f" {only} configurations have no others, so their times are shown, marked ‡. Run "
                "the same command again when the machine is quiet."
            )
        found.append(sentence)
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

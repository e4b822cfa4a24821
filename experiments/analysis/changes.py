"""Two sets of results against each other, such as before and after a change."""

import math
import os
import warnings
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from experiments.analysis.comparison import duration, interval_text, margin_words
from experiments.analysis.contest import ERROR, UNDECIDED, Ratio, bounded
from experiments.analysis.grid import Cell, Grid, formatted
from experiments.analysis.ranking import Entry, timed_entries
from experiments.analysis.rounds import MARGIN, Samples, round_values
from experiments.analysis.sequential import FEWEST, centre, typical
from experiments.analysis.summary import rival_name, rival_order
from experiments.store.results import load
from experiments.store.schemas import MEASURED

Results: TypeAlias = pd.DataFrame | str | os.PathLike[str]

NOT_INTERLEAVED = (
    "These runs were not interleaved. If the machine ran faster during one set than during the "
    "other, that shows as a difference, and the intervals do not allow for it."
)
_COLUMNS = {
    **{"workload": str, "scheduler": str, "options": str, "threads": int},
    **{"ratio": float, "low": float, "high": float, "verdict": str},
    **{"seconds_a": float, "seconds_b": float, "rounds_a": int, "rounds_b": int},
    **{"algorithm": str, "way": str, "interleaved": bool, "why": str},
}
_KEY = ("workload", "algorithm", "threads", "way", "scheduler", "options")


def _side(results: Results, name: str) -> dict[tuple[Any, ...], tuple[Entry, Samples]]:
    """Return each measured configuration of one side, under the conditions of its latest runs."""
    runs = results if isinstance(results, pd.DataFrame) else load(results)
    if "source" not in runs or runs["source"].nunique() > 1:
        raise ValueError(f"{name} must be one results directory, or its runs from experiments.load")
    return {
        (*entry.conditions[-2:], entry.threads, entry.way, entry.scheduler, entry.options): (
            entry,
            own,
        )
        for entry, own in timed_entries(runs).items()
        if entry.kind == MEASURED
    }


def _typical_seconds(samples: Samples) -> float:
    return math.exp(centre(round_values(samples.log_seconds())))


def _unpaired(top: Samples, bottom: Samples, error: float) -> Ratio:
    """Return the ratio of two typical times with Welch's interval, a round being one value."""
    sides = [round_values(samples.log_seconds()) for samples in (top, bottom)]
    if min(map(len, sides)) < FEWEST:
        why = "repetitions shared a process" if top.shared or bottom.shared else "too few rounds"
        return Ratio(top.median / bottom.median, obstacle=why)
    kept = [values[typical(values)] for values in sides]
    variances = np.array([values.var(ddof=1) / len(values) for values in kept]) + 1e-30
    freedom = variances.sum() ** 2 / (variances**2 / [len(values) - 1 for values in kept]).sum()
    radius = float(stdtrit(freedom, 1 - error / 2)) * math.sqrt(variances.sum())
    mean = float(kept[0].mean() - kept[1].mean())
    return Ratio(*bounded([mean, mean - radius, mean + radius]))


def changes(a: Results, b: Results, margin: float = MARGIN) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of `compare`, and the cautions that go with it."""
    if not 0 < margin < math.inf:
        raise ValueError(f"the margin must be a positive share such as 0.05, not {margin}")
    before, after = _side(a, "A"), _side(b, "B")
    common = [key for key in before if key in after]
    if not common:
        raise ValueError(
            "A and B have no measured configuration in common: the workload, algorithm, scheduler, "
            "options and threads must all be the same"
        )
    workloads = list(dict.fromkeys(key[0] for key in common))
    common.sort(key=lambda key: (workloads.index(key[0]), *key[1:4], rival_order(key[4]), key[5]))
    rows = []
    for key in common:
        old, new = before[key][1], after[key][1]
        found = _unpaired(new, old, ERROR / sum(other[:4] == key[:4] for other in common))
        times = [own.median if found.obstacle else _typical_seconds(own) for own in (old, new)]
        rows.append(
            dict(zip(_KEY, key, strict=True))
            | found._asdict()
            | {"verdict": found.verdict(margin), "interleaved": False, "why": found.obstacle}
            | {"seconds_a": times[0], "seconds_b": times[1]}
            | {"rounds_a": old.rounds, "rounds_b": new.rounds}
        )
    cautions = [NOT_INTERLEAVED]
    for name, what in (("machine", "different machines"), ("cpus", "different CPUs")):
        pairs = (
            {getattr(side[key][0].conditions, name) for side in (before, after)} for key in common
        )
        if any(len(pair - {""}) > 1 for pair in pairs):
            cautions.append(f"A and B ran on {what}.")
    if any(side[key][1].all_disturbed for side in (before, after) for key in common):
        cautions.append(
            "Other work on the machine disturbed all the samples of some configurations."
        )
    if alone := len(before.keys() ^ after.keys()):
        cautions.append(f"Configurations measured on one side only are left out: {alone}.")
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS), cautions


def compare(a: Results, b: Results, *, margin: float = MARGIN) -> pd.DataFrame:
    """Return B's time over A's for each configuration that both measured.

    `a` and `b` are results directories, or runs from `load`. Each row has a `ratio`, its interval
    from `low` to `high`, and a `verdict` on B: "faster", "slower", "equivalent" (within `margin`)
    or "undecided". The intervals of one workload and thread count hold together with 95%
    confidence.

    The two sets of runs were not interleaved, so a drift of the machine between them shows as a
    difference. `attrs["cautions"]` of the table says so, and lists any other reason for care, each
    of which is also given as a warning.
    """
    table, cautions = changes(a, b, margin)
    for sentence in cautions[1:]:
        warnings.warn(sentence, stacklevel=2)
    table.attrs["cautions"] = cautions
    return table


def changes_grid(table: pd.DataFrame, title: str, margin: float) -> Grid:
    columns = ["Workload", "Algorithm", "Scheduler", "Threads", "A", "B", "B over A"]
    note = f"Equivalent means {margin_words(margin)}."
    grid = Grid(title, [*columns, "95% interval", "B is", "Note"], note, data=table)
    for run in table.itertuples():
        grid.add(
            *(run.workload, run.algorithm, rival_name(run.scheduler, run.options), run.threads),
            *(Cell(seconds, duration(seconds)) for seconds in (run.seconds_a, run.seconds_b)),
            *(formatted(run.ratio, "{:.2f}"), interval_text(run.low, run.high)),
            *(Cell(run.verdict, run.verdict, run.verdict != UNDECIDED), run.why),
        )
    return grid.without("Algorithm").filled()

"""The runs that test the paper's claims about settings. The choice never depends on their times.

The arguments are summaries, as `summary.summarise` makes them, and a "run" is a row of one.
"""

import collections
from typing import Any, NamedTuple

import pandas as pd

from experiments.configuration import SERIAL
from experiments.store.schemas import MEASURED
from gbla.choices import BLOCK_SIZE
from gbla.settings import SETTINGS

# The settings of which the paper says that one value is best, with that value.
FAVOURITES = {"variant": "v0.2", "order": "new", "lines": 2, "block_size": BLOCK_SIZE}


class Sweep(NamedTuple):
    """Runs on one matrix that differ in one setting alone."""

    favourite: Any  # the run with the value that the paper prefers
    others: dict[Any, Any]  # by their values


def multiline_runs(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the configurations that have lines, with the default number of them spelt out."""
    return summary[summary["variant"] == "v0.1"].fillna({"lines": FAVOURITES["lines"]})


def _within_claim(runs: pd.DataFrame, setting: str) -> pd.DataFrame:
    if setting == "variant":
        return runs[runs["variant"].isin(["v0.1", "v0.2"])]
    if setting == "order":
        is_f5 = [name.upper().removeprefix("PAPER:").startswith("F5") for name in runs["matrix"]]
        return runs[pd.Series(is_f5, runs.index, bool) & (runs["order"] != "auto")]
    return multiline_runs(runs) if setting == "lines" else runs


def sweeps(summary: pd.DataFrame, setting: str) -> list[Sweep]:
    """Return one sweep of this setting for each matrix of each directory that has any.

    Of several, it is the one nearest to the paper's experiment: on v0.1, whose kernel is the
    paper's, then on the fewest threads, and then with the fewest other settings changed.
    """
    timed = summary[(summary["kind"] == MEASURED) & (summary["count"] > 0)]
    timed = timed[timed["matrix"] != ""]
    same = ["source", "machine", "cpus", "software", "matrix", "rival", "threads"]
    same += [key for key in SETTINGS if key != setting]
    groups: dict[tuple[str, ...], dict[Any, Any]] = collections.defaultdict(dict)
    for run in _within_claim(timed, setting).itertuples():
        groups[tuple(str(getattr(run, key)) for key in same)].setdefault(getattr(run, setting), run)
    found = [
        Sweep(values.pop(FAVOURITES[setting]), values)
        for values in groups.values()
        if FAVOURITES[setting] in values and len(values) > 1
    ]

    def distance(sweep: Sweep) -> tuple[Any, ...]:
        run = sweep.favourite
        return run.variant != "v0.1", run.threads, run.scheduler != SERIAL, run.algorithm.count(",")

    nearest: dict[tuple[str, str], Sweep] = {}
    for sweep in sorted(found, key=distance):
        nearest.setdefault((sweep.favourite.source, sweep.favourite.matrix), sweep)
    return list(nearest.values())

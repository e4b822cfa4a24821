"""What `run` and `simulate` print when they have their samples."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import pandas as pd

from experiments.analysis import comparison
from experiments.analysis.grid import Grid
from experiments.analysis.paper_times import TITLES
from experiments.analysis.summary import summarise
from experiments.analysis.tables import tables
from experiments.cli.report import write_report
from experiments.show.text import print_grid
from experiments.store.directory import warn
from experiments.store.schemas import FAILURES, OK, RUNS, SIMULATED
from experiments.suites.plan import Plan

_LONG = 60  # configurations, beyond which the paper's tables are printed without that list


def _narrow(name: str, grid: Grid) -> Grid:
    """Leave to the report the columns that a terminal can do without."""
    if name == "winners":
        grid.note = "A winner is shown to be faster than every rival. The report has each pair."
        return grid.only(heading for heading in grid.columns if heading[0] != "Median (s)")
    if name.startswith("summary"):
        hidden = {"Samples", "Efficiency", "CPU (s)", "Peak (MiB)"}
        if all(row[grid.columns.index("Status")].value == OK for row in grid.rows):
            hidden.add("Status")
        return grid.only(heading for heading in grid.columns if heading not in hidden)
    return grid


def conclude(args: Namespace, plan: Plan, runs: pd.DataFrame, simulated: bool) -> int:
    """Print the tables of the matrices that were run, and write the report."""
    asked = {entry.configuration.matrix for entry in plan.entries}
    summary, suffix = summarise(runs), "-simulated" * simulated  # counts all the comparisons
    runs, summary = (frame[frame["matrix"].isin(asked)] for frame in (runs, summary))
    own = summary[(summary["kind"] == SIMULATED) == simulated]
    listed = tables(runs, summary)
    names = [f"{name}{suffix}" for name in TITLES]
    names += ["simulated", "simulation-error"] if simulated else ["winners", "granularity"]
    shown = {name: grid for name in names if (grid := listed[name].make()).rows}
    if "granularity" in shown and len(own) > _LONG:
        shown = {"granularity": shown["granularity"]}
    elif not shown or not (simulated or (len(own) > _LONG and own["variant"].any())):
        shown = {f"summary{suffix}": listed[f"summary{suffix}"].make()} | shown
    for name, grid in shown.items():
        print_grid(_narrow(name, grid))
    print(flush=True)
    for sentence in comparison.warnings(runs, own):
        warn(sentence)
    print(f"Runs:   {Path(args.out, RUNS.file)}")
    if not args.no_report:
        write_report(args.out)
    planned = {replace(e.configuration, simulated=simulated).identifier for e in plan.entries}
    failed = own[own["status"].isin(FAILURES) & own["configuration"].isin(planned)]
    for run in failed.itertuples():
        what = f"{run.matrix}, {run.rival} × {run.threads}, {run.algorithm}"
        print(f"gbla-bench: {what}: {run.status} ({run.note})", file=sys.stderr)
    return int(len(failed) > 0)

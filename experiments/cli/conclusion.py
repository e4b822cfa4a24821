"""What `run` and `simulate` print when they have their samples: the answer, then the cautions."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import pandas as pd

from experiments.analysis.cautions import cautions
from experiments.analysis.comparison import contest_titles, counted, outcome, ranking_grid
from experiments.analysis.grid import Grid
from experiments.cli.report import write_report
from experiments.paper.claims import UNMEASURED
from experiments.paper.times import TITLES
from experiments.show.report.contents import Results, tables
from experiments.show.text import print_grid, print_paragraph
from experiments.store.directory import warn
from experiments.store.schemas import FAILURES, OK, RUNS, SIMULATED
from experiments.suites.plan import Plan

_SCREEN = 16  # rows of a table, beyond which a shorter form is printed
_LONG = 60  # configurations, beyond which they are listed only in the report
_CLAIMS = {"orders", "lines", "blocks"}  # the tables of the suite `paper` that test its claims
_SUMMARY = {"Matrix", "Workload", "Algorithm", "Scheduler", "Threads", "Kind", "Profile", "Status"}
_SUMMARY |= {
    "Median (s)",
    "Speed-up",
    "Speed-up low",
    "Speed-up high",
    "Efficiency",
    "Remote share",
}


def _print_ranking(ranking: pd.DataFrame) -> None:
    """Print each contest as a table if all fit on a screen, and otherwise as a sentence."""
    titles, contests = contest_titles(ranking), list(ranking.groupby("contest"))
    if len(contests) > 1 and len(ranking) + 4 * len(contests) > 2 * _SCREEN:
        for number, contest in contests[-_SCREEN:]:
            print_paragraph(f"{titles[number]}: {outcome(contest)}")
        left = len(contests) - _SCREEN
        print(f"The report has every ratio{f', and {left} more contests' * (left > 0)}.")
        return
    for number, contest in contests:
        grid = ranking_grid(contest, f"{titles[number]}: {outcome(contest)}")
        grid.note *= number == contests[-1][0]
        print_grid(grid.only(name for name in grid.columns if name != "Its interval"))


def _brief_summary(grid: Grid) -> Grid:
    """Leave to the report the columns that a terminal can do without."""
    fine = all(row[grid.columns.index("Status")].value == OK for row in grid.rows)
    grid.note = "Speed-up is against the serial run. ~ marks samples that spread by over 10%."
    return grid.only(_SUMMARY - ({"Status"} if fine else set())).filled()


def _print_answer(results: Results, plan: Plan, simulated: bool) -> None:
    listed, suffix = tables(results), "-simulated" * simulated
    own = results.simulated if simulated else results.real
    names = [f"{name}{suffix}" for name in TITLES]
    checks = ["simulated-machines", "simulation-error", "simulation-paper"]
    names += checks if simulated else ["granularity", "workloads"]
    if not simulated and plan.suite.name == "paper":
        asked = {title for entry in plan.entries for title in entry.listed_in}
        if asked == {"rows"} or asked <= _CLAIMS:
            names = ["rows" if "rows" in asked else "claims"]
    wanted = (name for name in names if listed[name].part is not None)
    shown = {name: grid for name in wanted if (grid := listed[name].make()).rows}
    if claims := shown.get("claims"):  # the others may have been tested on other matrices
        rows = [row for row in claims.rows if row[-1].text != UNMEASURED]
        shown["claims"] = replace(claims, rows=rows)
    ranked = (
        not simulated
        and len(results.ranking) > 0
        and not shown.keys() & {"granularity", "workloads"}
    )
    if ranked:
        _print_ranking(results.ranking)
    for grid in shown.values():
        print_grid(grid)
    answered = ranked or "workloads" in shown or (shown and (simulated or len(own) > _LONG))
    if not answered and shown.keys().isdisjoint({"rows", "claims"}):
        print_grid(_brief_summary(listed[f"summary{suffix}"].make()))


def conclude(args: Namespace, plan: Plan, runs: pd.DataFrame, simulated: bool) -> int:
    """Print what the workloads that were asked for show, and write the report."""
    unfinished = runs.attrs.get("unfinished", 0)
    runs = runs[runs["workload"].isin({entry.configuration.workload for entry in plan.entries})]
    results = Results(runs, {})
    _print_answer(results, plan, simulated)
    sys.stdout.flush()
    if unfinished:
        warn(
            f"The budget left {counted(unfinished, 'configuration')} of {len(plan.entries)} "
            "unfinished. Run the same command again to go on."
        )
    for sentence in cautions(runs, results.simulated if simulated else results.summary):
        warn(sentence)
    if args.no_report:
        print(f"Runs:   {Path(args.out, RUNS.file)}")
    else:
        write_report(args.out, progress=not args.quiet)
    own = results.summary[(results.summary["kind"] == SIMULATED) == simulated]
    planned = {replace(e.configuration, simulated=simulated).identifier for e in plan.entries}
    failed = own[own["status"].isin(FAILURES) & own["configuration"].isin(planned)]
    for run in failed.itertuples():
        what = f"{run.workload}, {run.rival} × {run.threads}, {run.algorithm}"
        print(f"gbla-bench: {what}: {run.status} ({run.note})", file=sys.stderr)
    return int(len(failed) > 0)

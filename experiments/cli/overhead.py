"""`gbla-bench overhead`: the suite of that name, and a table of what each scheduler costs."""

import dataclasses
import sys
from argparse import ArgumentParser, Namespace

from experiments.cli.arguments import add_output, add_schedulers, scheduler_options
from experiments.configuration import SERIAL

ABOUT = "measure each scheduler's cost per task, and its METG"
_COMPILED, _INTERPRETED = "compiled", "interpreted"  # the suite's tables


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "results/overhead")
    add_schedulers(parser.add_argument, "cores")


def execute(args: Namespace) -> int:
    from experiments.analysis.summary import rival_name
    from experiments.explain.overhead import keep_overheads, overhead_grid
    from experiments.measure.runner import run_plan
    from experiments.show.text import print_grid
    from experiments.store.directory import open_directory
    from experiments.store.results import load_side_file
    from experiments.store.resuming import plan_for
    from experiments.store.schemas import FAILURES, OVERHEAD, RUNS
    from experiments.suites.file import read_suite

    out = args.out or "results/overhead"
    keys = {name: getattr(args, name) for name in ("threads", "repeat", "address")}
    keys |= {"schedulers": args.schedulers or ["all"], "options": scheduler_options(args)}
    plan = plan_for(read_suite("overhead", keys), out, True)
    # Both tables now have every scheduler. Each is to stay in the table that suits its speed.
    interpreted = read_suite("overhead").tables[_INTERPRETED]["schedulers"]
    slow = {name for entry in interpreted for name in entry["name"]}
    names = {entry.configuration.scheduler for entry in plan.entries} - {SERIAL}
    tables = {name: {_INTERPRETED if name in slow else _COMPILED} for name in names}
    tables[SERIAL] = set().union(*tables.values()) or {_COMPILED}
    kept = [e for e in plan.entries if tables[e.configuration.scheduler].intersection(e.tables)]
    part = dataclasses.replace(plan, entries=kept)
    runs = run_plan(plan, part, out, True, False, not args.quiet)
    runs = runs[runs["configuration"].isin({e.configuration.identifier for e in part.entries})]
    with open_directory(out) as directory:
        keep_overheads(directory, runs)
    print_grid(overhead_grid(load_side_file([directory.path], OVERHEAD)))
    print(f"\nSamples: {directory.path / OVERHEAD.file}\nRuns:    {directory.path / RUNS.file}")
    failed = runs[runs["status"].isin(FAILURES)].drop_duplicates(
        ["scheduler", "options", "threads"]
    )
    for run in failed.itertuples():
        who = f"{rival_name(run.scheduler, run.options)} × {run.threads}"
        print(f"gbla-bench: overheads of {who}: {run.status} ({run.note})", file=sys.stderr)
    return int(len(failed) > 0)

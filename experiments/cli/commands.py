"""What each command does. It returns 1 if a run of ours failed, and else 0."""

import importlib.util
import json
import math
import sys
import textwrap
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.analysis import comparison
from experiments.analysis.grid import Grid
from experiments.analysis.paper_times import TITLES
from experiments.analysis.summary import summarise
from experiments.analysis.tables import tables
from experiments.configuration import SERIAL, Configuration
from experiments.explain import overhead
from experiments.explain.simulate import simulate
from experiments.machine.hardware import tree_at
from experiments.machine.survey import survey
from experiments.measure.dry_run import dry_run_grid
from experiments.measure.runner import run_plan
from experiments.peers.contest import Contest, run_contest
from experiments.peers.programs import find_program
from experiments.peers.ratios import DENSE, MATRIX, OURS, SYSTEM, peers_grid
from experiments.show.machine import headlines, machine_grids
from experiments.show.text import print_grid
from experiments.store.directory import open_directory, topology_for, warn
from experiments.store.results import load_side_file
from experiments.store.resuming import is_paired_by_size, plan_for
from experiments.store.schemas import FAILURES, OK, OVERHEAD, PEERS, RUNS, SIMULATED
from experiments.suites.file import Suite, read_suite
from experiments.suites.inputs import Subject, Subjects, file_subject
from experiments.suites.plan import Plan, make_plan, schedulers_of, thread_counts
from gbla.cli.options import check_run_keywords, run_keywords
from gbla.groebner.systems.families import is_system_name
from gbla.settings import SETTINGS
from schedulers import registry
from schedulers.machine.topology import read_topology

_KEYS = (
    *("matrices", "prime", "schedulers", "threads", "repeat", "address"),
    *("budget", "timeout", "repeat_within", "trace", "precision", "margin", "disturbance"),
    *SETTINGS,
)
_SIMULATED_THREADS = [16, 32]  # the paper's
_LONG = 60  # configurations, beyond which the paper's tables are printed without that list


def _options(args: Namespace) -> dict[str, list[Any]]:
    short = {name: values for name in ("pinning", "placement") if (values := getattr(args, name))}
    return dict(args.option) | short


def _suite(args: Namespace) -> Suite:
    keys = {name: getattr(args, name) for name in _KEYS} | {"options": _options(args)}
    suite = read_suite(args.suite, keys, args.table)
    args.out = args.out or f"results/{suite.name}"
    return suite


def _write_report(*directories: str, out: str | None = None) -> None:
    from experiments.show.report import report  # Matplotlib is slow to import

    page = report(*directories, out=out)
    for pattern in ("granularity.png", "scaling*.png"):
        for plot in sorted((page.parent / "plots").glob(pattern)):
            print(f"Plot:   {plot}")
    print(f"Report: {page}")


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


def _conclude(args: Namespace, plan: Plan, runs: pd.DataFrame, simulated: bool) -> int:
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
        _write_report(args.out)
    planned = {replace(e.configuration, simulated=simulated).identifier for e in plan.entries}
    failed = own[own["status"].isin(FAILURES) & own["configuration"].isin(planned)]
    for run in failed.itertuples():
        what = f"{run.matrix}, {run.rival} × {run.threads}, {run.algorithm}"
        print(f"gbla-bench: {what}: {run.status} ({run.note})", file=sys.stderr)
    return int(len(failed) > 0)


def _machine(args: Namespace) -> int:
    machine = survey(None if args.root is None else tree_at(args.root))
    if args.json:
        print(json.dumps(machine, indent=1))
        return 0
    for heading, line in headlines(machine):
        print(f"{heading + ':':<11}{line}")
    for grid in machine_grids(machine):
        print_grid(grid)
    print("\nWarnings" if machine["warnings"] else "\nNo warnings.")
    for sentence in machine["warnings"]:
        print(textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  "))
    return 0


def _run(args: Namespace) -> int:
    if args.root is not None and not args.dry_run:
        raise ValueError("--root only plans for another machine: add --dry-run")
    suite, root = _suite(args), None if args.root is None else tree_at(args.root)
    whole = (
        make_plan(suite, read_topology(root)) if root else plan_for(suite, args.out, args.extend)
    )
    part = whole.select(args.table, args.only)
    if args.dry_run:
        print_grid(dry_run_grid(part, root))
        return 0
    runs = run_plan(whole, part, args.out, args.extend, args.retry, not args.quiet)
    return _conclude(args, part, runs, simulated=False)


def _simulate(args: Namespace) -> int:
    if args.suite is None:  # the default suite's own threads are meant for measuring
        args.threads = args.threads or _SIMULATED_THREADS
    suite = _suite(args)
    for table in suite.tables.values():
        table.setdefault("threads", _SIMULATED_THREADS)
    plan = make_plan(suite, topology_for(args.out), is_paired_by_size(args.out))
    plan = plan.select(args.table, args.only)
    return _conclude(args, plan, simulate(plan, args.out, args.retry, not args.quiet), True)


def _report(args: Namespace) -> int:
    _write_report(*args.directories, out=args.out)
    return 0


def _overhead(args: Namespace) -> int:
    table = {"schedulers": [{"name": args.schedulers or ["all"]}], "options": _options(args)}
    wanted, out = [], args.out or "results/overhead"
    asked = thread_counts(args.threads or ["cores"], topology_for(out))
    for name, options in schedulers_of(table | ({"address": args.address} if args.address else {})):
        if reason := registry.unavailable(name, **dict(options)):
            warn(f"{name} is unavailable: {reason}")
            continue
        counts = [1] if name == SERIAL else asked
        wanted += [Configuration("", name, threads, options) for threads in counts]
    with open_directory(out) as directory:
        repeat = args.repeat or overhead.REPEAT
        failures = overhead.measure_overheads(directory, wanted, repeat, progress=not args.quiet)
    print_grid(overhead.overhead_grid(load_side_file([directory.path], OVERHEAD)))
    print(f"\nSamples: {directory.path / OVERHEAD.file}")
    for failure in failures:
        print(f"gbla-bench: {failure}", file=sys.stderr)
    return int(bool(failures))


def _peer_inputs(args: Namespace) -> list[tuple[str, Subject]]:
    for program, given in (("gbla", "matrix"), ("msolve", "system")):
        if bool(getattr(args, program)) != bool(getattr(args, given)):
            raise ValueError(f"--{program} PROGRAM and --{given} go together: give both")
    if args.dense and importlib.util.find_spec("flint") is None:
        raise ValueError("--dense needs FLINT: install the package python-flint")
    matrices = Subjects()
    for text in args.matrix:
        matrices.add(text, Path(), "", {"prime": args.prime} if args.prime else {})
    inputs = [(MATRIX, subject) for subject in matrices.found.values()]
    modulus = f" mod {args.prime}" if args.prime else ""
    for text in args.system:
        named = is_system_name(text) and not Path(text).is_file()
        subject = Subject(text, text, args.prime) if named else file_subject(Path(text), args.prime)
        subject.label += modulus
        inputs.append((SYSTEM, subject))
    inputs += [(DENSE, Subject(f"dense {n}{modulus}", str(n), args.prime)) for n in args.dense]
    if not inputs:
        raise ValueError("no peer: give --gbla with --matrix, --msolve with --system, or --dense")
    return inputs


def _peers(args: Namespace) -> int:
    keywords = {"threads": 1, **run_keywords(args)} | ({"reduced": True} if args.reduced else {})
    check_run_keywords(keywords)
    peers: dict[str, Any] = {}
    for name in ("gbla", "msolve"):
        if program := getattr(args, name):
            peers[name] = find_program(program, f"--{name}")
        if modes := getattr(args, f"{name}_modes"):
            peers[f"{name}_modes"] = list(dict.fromkeys(modes))
    contest = Contest(keywords, repeat=args.repeat, timeout=args.timeout or math.inf, **peers)
    inputs = _peer_inputs(args)
    with open_directory(args.out or "results/peers") as directory:
        run_contest(contest, inputs, directory, not args.quiet)
    samples = load_side_file([directory.path], PEERS)
    samples = samples[samples["input"].isin([subject.label for _, subject in inputs])]
    samples = samples[samples["against"] == contest.our_mode]
    print_grid(peers_grid(samples))
    print(f"\nSamples: {directory.path / PEERS.file}")
    return int(((samples["program"] == OURS) & (samples["status"] != OK)).any())


COMMANDS = {
    "machine": _machine,
    "run": _run,
    "report": _report,
    "simulate": _simulate,
    "overhead": _overhead,
    "peers": _peers,
}

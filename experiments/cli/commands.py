"""What each command does. It returns 1 if a run of ours failed, and else 0."""

import importlib.util
import math
import sys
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
from experiments.measure.dry_run import dry_run_grid
from experiments.measure.runner import run_plan
from experiments.peers.contest import Contest, run_contest
from experiments.peers.programs import find_program
from experiments.peers.ratios import DENSE, MATRIX, OURS, SYSTEM, peers_grid
from experiments.show.text import print_grid
from experiments.store.directory import open_directory, warn
from experiments.store.results import load_side_file
from experiments.store.schemas import FAILURES, OK, OVERHEAD, PEERS, RUNS, SIMULATED
from experiments.suites.file import read_suite
from experiments.suites.inputs import Subject, Subjects, file_subject
from experiments.suites.plan import Plan, make_plan, schedulers_of, thread_counts
from gbla.cli.options import check_run_keywords, run_keywords
from gbla.groebner.systems.families import is_system_name
from gbla.settings import SETTINGS
from schedulers import registry

_KEYS = (
    *("matrices", "prime", "schedulers", "threads", "repeat", "address"),
    *("budget", "timeout", "repeat_within", "trace", *SETTINGS),
)
_LONG = 60  # configurations, beyond which the paper's tables are printed without that list


def _options(args: Namespace) -> dict[str, list[Any]]:
    short = {name: values for name in ("pinning", "placement") if (values := getattr(args, name))}
    return dict(args.option) | short


def _plan(args: Namespace) -> Plan:
    keys = {name: getattr(args, name) for name in _KEYS} | {"options": _options(args)}
    plan = make_plan(read_suite(args.suite, keys))
    args.out = args.out or f"results/{plan.suite.name}"
    return plan


def _write_report(*directories: str, out: str | None = None) -> None:
    from experiments.show.report import report  # Matplotlib is slow to import

    page = report(*directories, out=out)
    for plot in sorted((page.parent / "plots").glob("scaling*.png")):
        print(f"Plot:   {plot}")
    print(f"Report: {page}")


def _narrow(name: str, grid: Grid) -> Grid:
    """Leave to the report the columns that a terminal can do without."""
    if name == "winners":
        grid.note = grid.note.partition(" Bold")[0]
        return grid.only(heading for heading in grid.columns if isinstance(heading, str))
    if name.startswith("summary"):
        hidden = {"Samples", "Efficiency", "CPU (s)", "Peak (MiB)"}
        if all(row[grid.columns.index("Status")].value == OK for row in grid.rows):
            hidden.add("Status")
        return grid.only(heading for heading in grid.columns if heading not in hidden)
    return grid


def _conclude(args: Namespace, plan: Plan, runs: pd.DataFrame, simulated: bool) -> int:
    """Print the tables of the matrices that were run, and write the report."""
    asked = {entry.configuration.matrix for entry in plan.entries}
    runs = runs[runs["matrix"].isin(asked)]
    summary, suffix = summarise(runs), "-simulated" * simulated
    own = summary[(summary["kind"] == SIMULATED) == simulated]
    listed = tables(runs, summary)
    names = [f"{name}{suffix}" for name in TITLES]
    names += ["simulated", "simulation-error"] if simulated else ["winners"]
    shown = {name: grid for name in names if (grid := listed[name].make()).rows}
    if not shown or not (simulated or (len(own) > _LONG and own["variant"].any())):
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


def _run(args: Namespace) -> int:
    whole = _plan(args)
    part = whole.select(args.table, args.only)
    if args.dry_run:
        print_grid(dry_run_grid(part))
        return 0
    runs = run_plan(whole, part, args.out, args.extend, args.retry, not args.quiet)
    return _conclude(args, part, runs, simulated=False)


def _simulate(args: Namespace) -> int:
    args.threads = args.threads or [16, 32]
    plan = _plan(args).select(args.table, args.only)
    return _conclude(args, plan, simulate(plan, args.out, args.retry, not args.quiet), True)


def _report(args: Namespace) -> int:
    _write_report(*args.directories, out=args.out)
    return 0


def _overhead(args: Namespace) -> int:
    table = {"schedulers": [{"name": args.schedulers or ["all"]}], "options": _options(args)}
    wanted = []
    for name, options in schedulers_of(table | ({"address": args.address} if args.address else {})):
        if reason := registry.unavailable(name):
            warn(f"{name} is unavailable: {reason}")
            continue
        counts = [1] if name == SERIAL else thread_counts(args.threads or ["cores"])
        wanted += [Configuration("", name, threads, options) for threads in counts]
    with open_directory(args.out or "results/overhead") as directory:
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
    inputs = [(MATRIX, subject) for subject in matrices.found.values() if subject.source]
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
    "run": _run,
    "report": _report,
    "simulate": _simulate,
    "overhead": _overhead,
    "peers": _peers,
}

"""`gbla reduce`."""

import argparse
import json
import os
import sys
import time
from typing import TYPE_CHECKING, Any

from gbla.catalogue.names import note_on
from gbla.cli.options import (
    add_format_option,
    add_input,
    add_run_options,
    check_run_keywords,
    run_keywords,
)
from gbla.formats.names import describe_input
from schedulers.support.sizes import format_size

if TYPE_CHECKING:
    from gbla.formats.recognise import Reading
    from gbla.result import Echelon
    from schedulers.support.memory import TooLargeError

_VARIANT_NOTES = {
    "fl": "fl is a stand-in for the Faugère-Lachartre program, which is not public",
    "v0.2": "this v0.2 has a faster kernel than the paper's",
}


def add_commands(subparsers: Any) -> None:
    summary = "compute the rank and an echelon form of a matrix"
    parser = subparsers.add_parser("reduce", help=summary, description=f"{summary.capitalize()}.")
    add_input(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="write the echelon form here")
    add_format_option(parser)
    parser.add_argument("--reduced", action="store_true", help="give the reduced row echelon form")
    parser.add_argument("--json", action="store_true", help="print the report as one JSON object")
    parser.add_argument("--trace", metavar="FILE", help="write every task's times, for Perfetto")
    add_run_options(parser)
    parser.set_defaults(run=_run)


def _allow_for_reduction(error: "TooLargeError", keywords: dict[str, Any]) -> None:
    """Raise the bound that a reader advises, by what the reduction may need."""
    from gbla.api import choose_scheduler
    from gbla.reduction.context import Context
    from gbla.reduction.pipeline import advise
    from gbla.settings import SETTINGS, Settings

    if error.facts is not None and error.least is not None:
        names = ("scheduler", "threads", "scheduler_options", "address")
        scheduler = choose_scheduler(*map(keywords.get, names))
        settings = Settings(**{name: keywords[name] for name in SETTINGS if name in keywords})
        context = Context(scheduler, settings, error.facts.prime, None, "verify" in keywords)
        reading = error.least
        advise(context, error, error.facts, reading)
        if error.least > 4 * reading:
            closer = format_size(2 * reading).replace(" ", "")
            error.basis = f"try {closer} for a closer figure; {error.basis}"


def timed_load(
    path: str,
    prime: int | None,
    format: str | None = None,
    hint: str | None = None,
    threads: int | None = None,
    keywords: dict[str, Any] | None = None,
) -> tuple["Reading", dict[str, float]]:
    """Return a matrix, and the seconds spent on loading it and on compiling its reader.

    `keywords` are those of the reduction to come, which a refusal for lack of memory allows for.
    """
    from numba.core.event import install_timer

    from gbla.files import obtain_input
    from schedulers.support.memory import TooLargeError

    compiling: list[float] = []
    began = time.perf_counter()
    try:
        with install_timer("numba:compiler_lock", compiling.append):
            reading = obtain_input(path, prime, format, hint, threads)
    except TooLargeError as error:
        _allow_for_reduction(error, keywords or {})
        raise
    seconds = time.perf_counter() - began - sum(compiling)
    return reading, {"load": seconds, "compile": sum(compiling)}


def summarise(
    reading: "Reading", result: "Echelon", loading: dict[str, float], remote: bool = False
) -> dict[str, Any]:
    """Return the report of a run, as `--json` prints it. `remote` workers use no cores here."""
    from schedulers.machine.topology import read_topology

    matrix, details, machine = reading.matrix, result.details, read_topology()
    notes = []
    threads = details["threads"]
    crowded = threads > machine.usable_cpus and not remote
    if crowded:
        notes.append(f"oversubscribed: {threads} threads on {machine.usable_cpus} usable CPUs")
    elif threads > machine.cores and not remote:
        notes.append(f"shared cores: {threads} threads on {machine.cores} physical cores")
    if details["probabilistic"]:
        notes.append(f"probabilistic: the rank may be too low by chance (seed {details['seed']})")
    if details["variant"] in _VARIANT_NOTES:
        notes.append(_VARIANT_NOTES[details["variant"]])
    notes += filter(None, [details.get("caution")])
    return {
        "rank": result.rank,
        "rows": matrix.shape[0],
        "columns": matrix.shape[1],
        "nonzeros": matrix.nonzeros,
        "prime": matrix.prime,
        **reading.origin(),
        "seconds": result.seconds,
        "phases": result.timings,
        "setup": loading | result.setup | {"compile": loading["compile"] + result.setup["compile"]},
        "kind": "oversubscribed" if crowded else "measured",
        **details,
        "notes": notes,
    }


def _times(seconds: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.3f}" for name, value in seconds.items())


def _as_text(report: dict[str, Any]) -> str:
    algorithm = "{order} order, {elimination} elimination, {field}, blocks of {block_size}"
    if report["path"] != "packed":
        algorithm = "{order} order, {path} path"
    lines = {
        "matrix": "{rows} × {columns}, {nonzeros} nonzeros, modulo {prime}",
        "rank": "{rank} ({known_pivots} known pivots, {d_rank} from D)",
        "algorithm": "{variant}: " * bool(report["variant"]) + algorithm,
        "scheduler": "{scheduler}, {threads} thread" + "s" * (report["threads"] != 1),
        "seconds": f"{report['seconds']:.3f} ({_times(report['phases'])})",
        "apart": _times(report["setup"]),
    }
    if report.get("lock_waits") is not None:
        lines["waiting"] = "{lock_waits} lock waits, at most {waiting_peak} in the list"
    if report["verified"]:
        lines["verified"] = "yes, with a chance of error below 2^-40"
    rows = [(name, text.format(**report)) for name, text in lines.items()]
    if report["input_format"]:
        rows.insert(1, ("format", describe_input(report)))
    rows += [("note", note) for note in report["notes"]]
    return "\n".join(f"{name:<10} {text}" for name, text in rows)


def _check_outputs(args: argparse.Namespace, prime: int | None) -> None:
    from gbla.formats.io import check_output
    from schedulers.support.safe_write import check_writable

    if args.output is not None:
        check_output(args.output, prime, args.format)
    elif args.format is not None:
        raise ValueError("--format needs --output")
    if args.trace is not None:
        others = {os.path.realpath(path) for path in (args.input, args.output, "-") if path}
        if os.path.realpath(args.trace) in others:
            raise ValueError(f"{args.trace}: --trace needs a file of its own")
        check_writable(args.trace)


def _run(args: argparse.Namespace) -> None:
    from gbla.api import echelon
    from gbla.cli.rehearsal import compiling_side_by_side
    from gbla.files import save

    keywords = run_keywords(args) | {"reduced": args.reduced}
    check_run_keywords(keywords)
    _check_outputs(args, args.prime)
    threads = None if args.address else args.threads  # of any generation, which runs here
    reading, loading = timed_load(
        args.input, args.prime, args.input_format, None, threads, keywords
    )
    matrix = reading.matrix
    _check_outputs(args, matrix.prime)
    with compiling_side_by_side(matrix.prime, keywords):
        result = echelon(matrix, trace=args.trace or False, **keywords)
    if args.output is not None:
        save(result.matrix, args.output, args.format)
    report = summarise(reading, result, loading, remote=args.address is not None)
    report["notes"] += filter(None, [note_on(args.input)])
    stream = sys.stderr if args.output in ("-", "/dev/stdout") else sys.stdout
    print(json.dumps(report) if args.json else _as_text(report), file=stream)

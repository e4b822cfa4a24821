"""The flags that several commands share, and what they stand for. It imports nothing heavy."""

import argparse
import contextlib
import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from experiments.configuration import THREAD_WORDS
from experiments.suites.file import (
    MARGIN,
    PRECISION,
    Suite,
    parse_file,
    read_suite,
    shipped_names,
)
from experiments.workloads.values import guessed
from gbla.cli.options import positive
from gbla.settings import SETTINGS

_KEYS = (
    *("workloads", "matrices", "prime", "schedulers", "threads", "repeat", "address"),
    *(
        "budget",
        "timeout",
        "repeat_within",
        "trace",
        "precision",
        "accuracy",
        "margin",
        "disturbance",
    ),
    *SETTINGS,
)


def _list_of(convert: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def comma_separated(text: str) -> list[Any]:
        return [convert(word.strip()) for word in text.split(",")]

    return comma_separated


def _threads(word: str) -> int | str:
    return word if word in THREAD_WORDS else positive(word)


def _option(text: str) -> tuple[str, list[Any]]:
    key, equals, values = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, not {text!r}")
    return key.replace("-", "_"), _list_of(guessed)(values)


def add_list(add: Any, flag: str, convert: Callable[[str], Any], **keywords: Any) -> None:
    add(flag, type=_list_of(convert), action="extend", **keywords)


def add_output(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--out", metavar="DIR", help=f"the results directory (default: {default})")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def add_schedulers(add: Any, threads: str) -> None:
    about = "a name, file.py:Class, module:Class, shared-memory (all such) or all; may be repeated"
    add_list(add, "--scheduler", str, dest="schedulers", metavar="NAME", help=about)
    about = (
        "counts, cores (physical), cpus (hardware threads), half, node, two-nodes "
        f"or powers (1, 2, 4, ...); default: {threads}"
    )
    add_list(add, "--threads", _threads, metavar="1,16,32", help=about)
    add(
        "--repeat",
        type=positive,
        metavar="N",
        help="runs of each, in place of going on until decided",
    )
    about = "an option of the schedulers that take it, such as schedule=static,dynamic"
    add("--option", type=_option, action="append", default=[], metavar="KEY=VALUES", help=about)
    for name in ("pinning", "placement"):
        add_list(add, f"--{name}", str, metavar="POLICIES", help=f"short for --option {name}=...")
    add("--address", metavar="URL", help="the Dask cluster that `distributed` should use")


def add_suite(parser: argparse.ArgumentParser, threads: str) -> None:
    about = (
        f"{', '.join(shipped_names())} or a TOML file (default: quick, unless an input is given)"
    )
    parser.add_argument("suite", nargs="?", metavar="SUITE", help=about)
    add_output(parser, "results/SUITE")
    add = parser.add_argument_group("in place of the suite's keys").add_argument
    about = (
        "such as stencil:width=32,task_us=10,100 (several values make a sweep); NAME is shipped, "
        "installed, file.py:Class or module:Class"
    )
    add(
        "--workload",
        action="extend",
        nargs="+",
        dest="workloads",
        metavar="NAME:KEY=VALUE,...",
        help=about,
    )
    about = "files to reduce, or names such as F4-kat11-mat9"
    add("--matrix", action="extend", nargs="+", dest="matrices", metavar="FILE|NAME", help=about)
    add("--prime", type=int, metavar="P", help="the modulus, for matrices that state none")
    add_schedulers(add, threads)
    for name, about in {
        "budget": "for this invocation; what would not fit is left, and says so",
        "timeout": "for one repetition",
        "repeat-within": "repeat only as often as the serial run fits into this",
    }.items():
        add(f"--{name}", type=float, metavar="SECONDS", help=about)
    about = f"also stop at a ratio that is known to this share ({PRECISION})"
    add("--precision", type=float, nargs="?", const=True, metavar="SHARE", help=about)
    about = "go on until every ratio and speed-up is known to this share, even once decided"
    add("--accuracy", type=float, metavar="SHARE", help=about)
    about = f"times within this share of each other are equivalent (default: {MARGIN})"
    add("--margin", type=float, metavar="SHARE", help=about)
    about = "take a sample again if other work used more than this; inf for never"
    add("--disturbance", type=float, metavar="CORES", help=about)
    add("--trace", action=argparse.BooleanOptionalAction, help="record runs for Gantt charts")
    add = parser.add_argument_group("algorithm: as `gbla reduce`, with lists to sweep").add_argument
    for name, setting in SETTINGS.items():
        flag = "--" + name.replace("_", "-")
        if setting.kind is bool:
            add(flag, action="store_const", const=[True])
        else:
            add_list(add, flag, guessed, metavar="N,..." if setting.kind is int else "NAME,...")
    add = parser.add_argument_group("a part of the suite").add_argument
    add_list(add, "--table", str, default=[], metavar="NAME", help="only these tables")
    about = "only the workloads or matrices that match: '*kat12*'"
    add("--only", action="append", default=[], metavar="PATTERN", help=about)
    add("--retry", action="store_true", help="try the runs that failed again")
    add("--no-report", action="store_true", help="write no tables and plots")


def scheduler_options(args: Namespace) -> dict[str, list[Any]]:
    short = {name: values for name in ("pinning", "placement") if (values := getattr(args, name))}
    return dict(args.option) | short


def _is_suite(name: str) -> bool:
    """Return whether a name is a shipped suite's, or that of a file that looks like a suite."""
    if not os.path.isfile(name):
        return name in ("-", *shipped_names()) or name.endswith(".toml")
    with contextlib.suppress(OSError, ValueError):
        short = os.path.getsize(name) < 1 << 16
        return ".toml" in Path(name).suffixes or (short and bool(parse_file(Path(name))))
    return False


def suite_of(args: Namespace) -> Suite:
    for inputs in (args.matrices, args.workloads):  # as in `run --matrix a.mtx scaling`
        if args.suite is None and len(inputs or ()) > 1:
            args.suite = next((name for name in inputs if _is_suite(name)), None)
            if args.suite is not None:
                inputs.remove(args.suite)
    keys = {name: getattr(args, name) for name in _KEYS} | {"options": scheduler_options(args)}
    suite = read_suite(args.suite, keys, args.table)
    args.out = args.out or f"results/{suite.name}"
    return suite

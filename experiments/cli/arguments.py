"""The parser of `gbla-bench`. It imports nothing heavy."""

import argparse
from collections.abc import Callable
from typing import Any

from experiments.suites.file import MARGIN, PRECISION, THREAD_WORDS, shipped_names
from gbla.cli.options import add_prime_option, add_run_options, positive
from gbla.settings import SETTINGS


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"gbla-bench {version('gbla')}")
        parser.exit()


def _list_of(convert: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def comma_separated(text: str) -> list[Any]:
        return [convert(word.strip()) for word in text.split(",")]

    return comma_separated


def _threads(word: str) -> int | str:
    return word if word in THREAD_WORDS else positive(word)


def _guess(word: str) -> Any:
    return int(word) if word.isdecimal() else {"true": True, "false": False}.get(word, word)


def _option(text: str) -> tuple[str, list[Any]]:
    key, equals, values = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, not {text!r}")
    return key.replace("-", "_"), _list_of(_guess)(values)


def _add_list(add: Any, flag: str, convert: Callable[[str], Any], **keywords: Any) -> None:
    add(flag, type=_list_of(convert), action="extend", **keywords)


def _add_output(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--out", metavar="DIR", help=f"the results directory (default: {default})")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _add_schedulers(add: Any, threads: str) -> None:
    about = "a name, shared-memory (every such that is available) or all; may be repeated"
    _add_list(add, "--scheduler", str, dest="schedulers", metavar="NAME", help=about)
    about = (
        "counts, cores (physical), cpus (hardware threads), half, node, two-nodes "
        f"or powers (1, 2, 4, ...); default: {threads}"
    )
    _add_list(add, "--threads", _threads, metavar="1,16,32", help=about)
    add("--repeat", type=positive, metavar="N", help="repetitions of each configuration")
    about = "an option of the schedulers that take it, such as schedule=static,dynamic"
    add("--option", type=_option, action="append", default=[], metavar="KEY=VALUES", help=about)
    for name in ("pinning", "placement"):
        _add_list(add, f"--{name}", str, metavar="POLICIES", help=f"short for --option {name}=...")
    add("--address", metavar="URL", help="the Dask cluster that `distributed` should use")


def _add_suite(parser: argparse.ArgumentParser, threads: str) -> None:
    about = (
        f"{', '.join(shipped_names())} or a TOML file (default: quick, unless --matrix is given)"
    )
    parser.add_argument("suite", nargs="?", metavar="SUITE", help=about)
    _add_output(parser, "results/SUITE")
    add = parser.add_argument_group("in place of the suite's keys").add_argument
    about = "a file, or a name such as F4-kat11-mat9; may be repeated"
    add("--matrix", action="extend", nargs=1, dest="matrices", metavar="FILE|NAME", help=about)
    add("--prime", type=int, metavar="P", help="the modulus, for matrices that state none")
    _add_schedulers(add, threads)
    for name, about in {
        "budget": "for this invocation; what would not fit is left, and says so",
        "timeout": "for one repetition",
        "repeat-within": "repeat only as often as the serial run fits into this",
    }.items():
        add(f"--{name}", type=float, metavar="SECONDS", help=about)
    about = f"repeat until each comparison is decided, or known to this share ({PRECISION})"
    add("--precision", type=float, nargs="?", const=True, metavar="SHARE", help=about)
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
            _add_list(add, flag, _guess, metavar="N,..." if setting.kind is int else "NAME,...")
    add = parser.add_argument_group("a part of the suite").add_argument
    _add_list(add, "--table", str, default=[], metavar="NAME", help="only these tables")
    about = "only the matrices that match, by our name or the paper's: '*kat12*'"
    add("--only", action="append", default=[], metavar="PATTERN", help=about)
    add("--retry", action="store_true", help="try the runs that failed again")
    add("--no-report", action="store_true", help="write no tables and plots")


def _add_peers(parser: argparse.ArgumentParser) -> None:
    _add_output(parser, "results/peers")
    add = parser.add_argument_group("peers and their inputs").add_argument
    many: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    add("--gbla", metavar="PROGRAM", help="the C GBLA, to be run on each --matrix")
    add("--matrix", metavar="FILE|NAME", **many)
    _add_list(add, "--gbla-modes", int, metavar="0,1,2,3", help="the values of its -s")
    add("--msolve", metavar="PROGRAM", help="msolve, to be run on each --system")
    add("--system", metavar="FILE|NAME", help="a .ms file, or a name such as kat11", **many)
    _add_list(add, "--msolve-modes", int, metavar="2,44", help="the values of its -l")
    add("--dense", type=positive, metavar="N", help="FLINT on a random N × N matrix", **many)
    add("--reduced", action="store_true", help="the reduced echelon form; -r for the C GBLA")
    add("--repeat", type=positive, default=3, metavar="N", help="repetitions (default: 3)")
    add("--timeout", type=positive, metavar="SECONDS", help="for one repetition")
    add_prime_option(parser)
    add_run_options(parser)


def build_parser() -> argparse.ArgumentParser:
    about = "Compare gbla's schedulers, and reproduce the tables of the GBLA paper."
    parser = argparse.ArgumentParser(prog="gbla-bench", description=about)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, about: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=about, description=about)

    machine = command("machine", "describe and measure this machine, and warn of what spoils a run")
    machine.add_argument("--json", action="store_true", help="print one JSON object")
    about = "describe the machine whose sys/ and proc/ are in DIR, and measure nothing"
    machine.add_argument("--root", metavar="DIR", help=about)

    run = command("run", "measure a suite, or resume it")
    _add_suite(run, "the suite's, or powers")
    run.add_argument("--extend", action="store_true", help="add to another suite's results")
    run.add_argument("--dry-run", action="store_true", help="list the runs, with forecasts")
    about = "with --dry-run: plan for the machine whose sys/ and proc/ are in DIR"
    run.add_argument("--root", metavar="DIR", help=about)

    report = command("report", "write tables, plots and report.html")
    report.add_argument(
        "directories", nargs="+", metavar="DIR", help="several are set side by side"
    )
    report.add_argument("--out", metavar="DIR", help="where to write (default: the first DIR)")

    simulate = command("simulate", "estimate runs on any number of workers, from one thread")
    _add_suite(simulate, "the suite's, or 16,32")

    overhead = command("overhead", "measure each scheduler's cost per task, and its METG")
    _add_output(overhead, "results/overhead")
    _add_schedulers(overhead.add_argument, "cores")

    _add_peers(command("peers", "time us beside the C GBLA, msolve and FLINT"))
    return parser

"""The command line of the C GBLA, so that scripts written for it keep working.

That program reads its numbers with atoi and replaces most of those out of range, and so do we.
"""

import argparse
import re
from typing import Any

from gbla.catalogue.names import note_on
from gbla.choices import BLOCK_SIZE
from gbla.cli.reduce import summarise, timed_load
from gbla.cli.tools import format_info
from gbla.formats.names import describe_input

USAGE = "gbla [-b N] [-d] [-f N] [-g] [-m N] [-n] [-o] [-p] [-r] [-s 0..3] [-t N] [-v N] FILE|-"
_PICTURE = "input-matrix.pbm"
_METHODS = [("v0.2", "standard"), ("v0.2", "new"), ("v0.1", "standard"), ("v0.1", "new")]
_DEFAULT_METHOD = 1
_LAST_NUMBERED_METHOD = 7  # from 4 to this, the C program aborts; beyond it, it takes its default
_LEAST_BLOCK_SIZE = 16


def _number(text: str) -> int:
    """Return the number with which the text starts, or else 0."""
    found = re.match(r"\s*[-+]?[0-9]{1,18}", text)
    return int(found[0]) if found else 0


def _block_size(text: str) -> int:
    """Return a size that we take. The block size never changes the answer."""
    size = _number(text)
    return BLOCK_SIZE if size < 1 else max(_LEAST_BLOCK_SIZE, 1 << (size.bit_length() - 1))


def _method(text: str) -> int:
    return _number(text) if 0 <= _number(text) <= _LAST_NUMBERED_METHOD else _DEFAULT_METHOD


def _threads(text: str) -> int:
    if _number(text) < 0:
        raise argparse.ArgumentTypeError(f"must be at least 1, or 0 for every core, not {text}")
    return _number(text)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("gbla", USAGE, "The command line of the C GBLA.")
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="a matrix, or - for standard input; the last counts",
    )
    add("-b", type=_block_size, default=BLOCK_SIZE, metavar="N", help="the block size")
    add("-d", action="store_true", help="Schreyer input, if the file also fits another format")
    add("-f", metavar="N", help="accepted, and has no effect")
    add("-g", action="store_true", help="accepted, and has no effect")
    add("-m", metavar="N", help="accepted, and has no effect")
    add("-n", action="store_true", help="Format 2 input (recognised without it)")
    add("-o", action="store_true", help="eliminate D by the blocked dense method")
    add("-p", action="store_true", help=f"write the input's pattern to {_PICTURE}")
    add("-r", action="store_true", help="compute the reduced row echelon form")
    add(
        "-s",
        type=_method,
        choices=range(len(_METHODS)),
        default=_DEFAULT_METHOD,
        help="0: standard order; 1 (default): new order; 2 and 3: the same two in multiline",
    )
    add("-t", type=_threads, default=1, metavar="N", help="the number of threads; 0: every core")
    add("-v", type=_number, default=0, metavar="N", help="1: times of the phases; 2: sizes too")
    parser.set_defaults(run=_run)
    return parser


def keywords_of(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `gbla.echelon` that the flags stand for."""
    from schedulers.machine.topology import usable_cores

    variant, order = _METHODS[args.s]
    return {
        "variant": variant,
        "order": order,
        "elimination": "blocked" if args.o else None,
        "block_size": args.b,
        "reduced": args.r,
        "threads": args.t or usable_cores(),
    }


def _line(step: str, seconds: float, remark: str = "") -> None:
    print(f"{step + ' ...':<38}{seconds:9.3f} sec {remark}".rstrip())


def _run(args: argparse.Namespace) -> None:
    from gbla.api import echelon
    from gbla.cli.rehearsal import compiling_side_by_side
    from gbla.files import save
    from gbla.inspection.info import info
    from schedulers.support.safe_write import check_writable

    if args.p:
        check_writable(_PICTURE)
    hint = "schreyer" if args.d else None
    keywords = keywords_of(args)
    reading, loading = timed_load(
        args.files[-1], None, None, hint, keywords.get("threads"), keywords
    )
    matrix = reading.matrix
    if args.p:
        save(matrix, _PICTURE)
    if args.v > 1:
        print(format_info(info(matrix)), end="\n\n")
    with compiling_side_by_side(matrix.prime, keywords):
        report = summarise(reading, echelon(matrix, **keywords), loading)
    report["notes"] += filter(None, [note_on(args.files[-1])])
    if args.v < 1:
        print(f"rank M: {report['rank']}")
        return
    phases, setup = report["phases"], report["setup"]
    _line("Loading matrix", setup["load"], f"({describe_input(report)})")
    _line("Compiling and starting workers", setup["compile"] + setup["start"])
    _line("Splicing", phases["splice"])
    _line("Reducing by the known pivots", phases["reduce"])
    _line("Reducing D", phases["eliminate"], f"(rank D: {report['d_rank']})")
    _line("Reconstructing M", phases["reconstruct"], f"(rank M: {report['rank']})")
    _line("Reduction completed", report["seconds"])
    for note in report["notes"]:
        print(f"Note: {note}")

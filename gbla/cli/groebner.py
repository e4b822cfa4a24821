"""The commands `generate`, `groebner` and `cache`. Their heavy imports wait until they run."""

import argparse
import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gbla.catalogue.names import PAPER, PRUNED, note_on, parse_name, rows_by_name
from gbla.cli.options import (
    add_format_option,
    add_prime_option,
    add_run_options,
    check_run_keywords,
    run_keywords,
)
from gbla.support.primes import DEFAULT_PRIME
from schedulers.support.safe_write import atomic_write, check_writable

if TYPE_CHECKING:
    from gbla.groebner.algebra.polynomials import System
    from gbla.groebner.algebra.step import Step


def _keywords(args: argparse.Namespace) -> dict[str, Any]:
    keywords = run_keywords(args)
    check_run_keywords(keywords)
    return keywords


def _list_rows() -> None:
    from gbla.catalogue.recorded import difference, paper_rows

    columns = "{:<28}{:>7}  {:<24}{:<24}{:<22}{}"
    print(columns.format("name", "degree", "in the paper", "ours", "difference", "note"))
    for row in paper_rows().values():
        sizes = str(row.printed or "not printed"), str(row.ours or "not yet generated")
        remarks = difference(row.ours, row.printed), row.note
        print(columns.format(PAPER + row.name, row.degree, *sizes, *remarks).rstrip())
    print("\nSizes are rows × columns, nonzeros. Differences are ours against the paper's.")
    print(f"Each F5 row here is {PRUNED}.")


def _generate(args: argparse.Namespace) -> None:
    if args.list:
        return _list_rows()
    from gbla.catalogue.lookup import cached_path, obtain
    from gbla.formats.io import check_output, write_matrix

    parse_name(args.name)
    if args.output:
        check_output(args.output, args.prime or DEFAULT_PRIME, args.format)
    if args.exact and args.probabilistic:
        raise ValueError("--exact and --probabilistic exclude each other")
    exact = {"probabilistic": False} if args.exact else {}
    matrix = obtain(args.name, args.prime, **_keywords(args), **exact)
    if args.output:
        write_matrix(matrix, args.output, args.format)
    place = args.output or cached_path(args.name, args.prime)
    if place is None:
        raise RuntimeError(f"{args.name} was not kept: give --output, or set GBLA_CACHE")
    rows, columns = matrix.shape
    print(
        f"{args.name}: {rows}×{columns} mod {matrix.prime}, {matrix.nonzeros} nonzeros, in {place}",
        file=sys.stderr if args.output == "-" else sys.stdout,
    )
    if note := note_on(args.name):
        print(f"note: {note}", file=sys.stderr if args.output == "-" else sys.stdout)


def _system(args: argparse.Namespace) -> tuple["System", str]:
    """Return the system in the file, or else of the name, that was given, and what to call it."""
    from gbla.groebner.systems.families import is_system_name, system_named
    from gbla.groebner.systems.ms_reader import read_system

    if is_system_name(args.system) and not os.path.isfile(args.system):
        return system_named(args.system, args.prime), args.system
    title = "system" if args.system == "-" else Path(args.system).name.partition(".")[0]
    return read_system(args.system, args.prime), title


def _matrix_folder(path: str) -> Path:
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"{path}: cannot hold the matrices: {error.strerror}") from None
    check_writable(folder / "mat1.gbm")
    return folder


def _groebner(args: argparse.Namespace) -> None:
    from gbla.catalogue.outlook import Progress
    from gbla.formats.io import write_matrix
    from gbla.groebner.algorithms.basis import groebner_basis
    from gbla.groebner.systems.ms_writer import write_basis
    from schedulers.support.streams import naming

    output = args.output or (None if args.json else "-")
    if args.json and output == "-":
        raise ValueError("--json takes standard output: give --output a file")
    if output:
        check_writable(output)
    keywords = _keywords(args)
    system, title = _system(args)
    folder = _matrix_folder(args.save_matrices) if args.save_matrices else None
    progress = Progress(title)

    def on_step(number: int, step: "Step") -> None:
        if not args.quiet:
            progress(number, step)
        if folder:
            write_matrix(step.matrix, folder / f"F4-{title}-mat{number}.gbm")

    with naming(args.system):
        report = None if args.quiet else progress.preprocessing
        basis = groebner_basis(system, on_step, report, **keywords)
    if output:
        with atomic_write(output) as file:
            write_basis(basis, file)
    probabilistic = bool(keywords.get("probabilistic"))
    if args.json:
        summary = {
            "size": len(basis),
            "prime": system.prime,
            "steps": basis.steps,
            "seconds": basis.seconds,
            "linear_algebra_seconds": basis.linear_algebra_seconds,
            "probabilistic": probabilistic,
        }
        print(json.dumps(summary))
    elif not args.quiet:
        print(
            f"{title}: a basis of size {len(basis)} in {basis.seconds:.2f} s, "
            f"{basis.linear_algebra_seconds:.2f} s of it linear algebra"
            + (" (probabilistic)" if probabilistic else ""),
            file=sys.stderr,
        )


def _list_cache() -> None:
    from gbla.catalogue import cache

    rows = {str(name): text for text, name in reversed(rows_by_name().items())}
    matrices, lines = cache.entries(), dict[tuple[str, int, str], float]()
    for entry in (*matrices, *cache.entries((cache.BASIS,))):
        name, remark = rows.get(entry.name, entry.name), ""
        if entry.path.suffix == cache.BASIS:
            name, remark = parse_name(entry.name).title, "  (the basis after each step)"
        elif note_on(name):
            remark = "  (an F4 step without the rows that reduce to zero)"
        if entry.version != cache.GENERATOR_VERSION:
            remark = "  (another version: unused)"
        key = name, entry.prime, remark
        lines[key] = lines.get(key, 0) + entry.path.stat().st_size / 2**20
    for (name, prime, remark), size in lines.items():
        print(f"{name:<28} mod {prime:<10} {size:>9.1f} MiB{remark}")
    print(f"{len(matrices)} in {cache.folder()}, {sum(lines.values()):.1f} MiB")


def _cache(args: argparse.Namespace) -> None:
    from gbla.catalogue import cache

    if args.action == "path":
        print(cache.folder())
    elif args.action == "clear":
        print(f"deleted {len(cache.clear(args.names))} from {cache.folder()}")
    elif args.action == "move":
        print(f"moved {len(cache.move(Path(args.folder)))} to {args.folder}")
        if os.environ.get("GBLA_CACHE"):
            print(f"GBLA_CACHE chooses the cache: set it to {Path(args.folder).resolve()}")
    else:
        _list_cache()


def add_commands(subparsers: Any) -> None:
    """Add the three commands to the main parser's."""
    about = "make a matrix of F4 or F5 by its name, and cache it"
    more = "The flags of a reduction apply to the steps before it; by default they use every core."
    parser = subparsers.add_parser("generate", help=about, description=f"{about}. {more}")
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument(
        "name", nargs="?", metavar="NAME", help="such as F4-kat11-mat9 or paper:F4-kat13-mat9"
    )
    what.add_argument("--list", action="store_true", help="show the paper's matrices beside ours")
    parser.add_argument("-o", "--output", metavar="FILE", help="also write it here; - is stdout")
    parser.add_argument("--exact", action="store_true", help="reduce no step probabilistically")
    add_format_option(parser)
    add_prime_option(parser)
    add_run_options(parser)
    parser.set_defaults(run=_generate)

    about = "compute a reduced Gröbner basis in grevlex, with F4"
    parser = subparsers.add_parser("groebner", help=about, description=about)
    parser.add_argument("system", metavar="SYSTEM", help="a .ms file, -, or a name such as kat9")
    parser.add_argument("-o", "--output", metavar="FILE", help="the basis (default: stdout)")
    parser.add_argument("--save-matrices", metavar="DIR", help="write each step's matrix here")
    parser.add_argument(
        "--json", action="store_true", help="print its size and times, not the basis"
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    add_prime_option(parser)
    add_run_options(parser)
    parser.set_defaults(run=_groebner)

    about = "list, clear or move the cache of generated matrices"
    parser = subparsers.add_parser("cache", help=about, description=about)
    actions = parser.add_subparsers(dest="action", metavar="ACTION")
    actions.add_parser("list", help="show the matrices (the default)")
    actions.add_parser("path", help="print the folder")
    clear = actions.add_parser("clear", help="delete the named matrices, or all")
    clear.add_argument("names", nargs="*", metavar="NAME")
    move = actions.add_parser("move", help="move the cache to another folder, for good")
    move.add_argument("folder", metavar="DIR")
    parser.set_defaults(run=_cache)

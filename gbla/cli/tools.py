"""`gbla convert`, `gbla info` and `gbla spy`."""

import argparse
import json
import os
from typing import TYPE_CHECKING, Any

from gbla.catalogue.names import note_on
from gbla.cli.options import add_format_option, add_input, add_memory_option
from gbla.formats.names import describe_input

if TYPE_CHECKING:
    from gbla.formats.recognise import Reading

_ROW_BYTES = 144  # in the tables by which a matrix is described or written


def add_commands(subparsers: Any) -> None:
    def add(name: str, run: Any, summary: str, metavar: str = "FILE") -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        parser = subparsers.add_parser(name, help=summary, description=description)
        add_input(parser, metavar)
        add_memory_option(parser)
        parser.set_defaults(run=run)
        return parser

    parser = add("convert", _convert, "write a matrix in another format", "IN")
    parser.add_argument(
        "output",
        metavar="OUT",
        help="its suffix names the format, and may be followed by .gz, .bz2 or .xz; "
        "- is standard output",
    )
    add_format_option(parser)
    parser = add("info", _info, "show the size of a matrix and of its parts A, B, C and D")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser = add("spy", _spy, "draw a matrix before and after splicing")
    parser.add_argument("output", metavar="OUT.png", help="the picture: .png, .pdf or .svg")


def _read(args: argparse.Namespace) -> "Reading":
    """Return the input. A refusal advises a bound that allows for the rest of the command too."""
    from gbla.files import obtain_input
    from schedulers.support.memory import TooLargeError

    try:
        return obtain_input(args.input, args.prime, args.input_format)
    except TooLargeError as error:
        if error.facts is not None and error.least is not None:
            rows, columns, nonzeros, _ = error.facts
            error.least += _ROW_BYTES * rows + 200 * min(rows, nonzeros) + columns
            error.least += min(8 * nonzeros, error.least / 3)  # entries that are then held
        raise


def _convert(args: argparse.Namespace) -> None:
    from gbla.files import save
    from gbla.formats.io import check_output

    check_output(args.output, args.prime, args.format)
    save(_read(args).matrix, args.output, args.format)


def format_info(figures: dict[str, Any]) -> str:
    """Return what `gbla.inspection.info.info` gives, as a table."""
    lines = [f"{'':<6}{'rows':>12}{'columns':>12}{'nonzeros':>15}{'density':>10}"]
    for name, part in {"matrix": figures, **figures["parts"]}.items():
        size = "{rows:>12}{columns:>12}{nonzeros:>15}{density:>10.2%}".format(**part)
        lines.append(f"{name:<6}{size}")
    lines += [
        "",
        f"prime         {figures['prime']}",
        f"known pivots  {figures['known_pivots']}",
        f"empty rows    {figures['empty_rows']}",
        f"in memory     {figures['bytes'] / 2**20:.1f} MiB"
        + ", and rows are made on demand" * figures["on_demand"],
    ]
    if figures.get("input_format"):
        lines.append(f"format        {describe_input(figures)}")
    if figures.get("note"):
        lines.append(f"note          {figures['note']}")
    return "\n".join(lines)


def _info(args: argparse.Namespace) -> None:
    from gbla.inspection.info import info

    reading = _read(args)
    figures = info(reading.matrix) | reading.origin()
    if note := note_on(args.input):
        figures["note"] = note
    print(json.dumps(figures) if args.json else format_info(figures))


def _spy(args: argparse.Namespace) -> None:
    from gbla.inspection.spy import check_picture, save_picture, spy
    from schedulers.support.streams import input_name

    check_picture(args.output)
    title = note_on(args.input) or os.path.basename(input_name(args.input))
    save_picture(spy(_read(args).matrix, title), args.output)

"""`gbla-bench machine`."""

import json
import textwrap
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

ABOUT = "describe and measure this machine, and warn of what spoils a run"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    about = "describe the machine whose sys/ and proc/ are in DIR, and measure nothing"
    parser.add_argument("--root", metavar="DIR", help=about)
    about = "also measure the runtimes' costs, and write a profile for `simulate --machine`"
    parser.add_argument("--out", "--profile", metavar="FILE", help=about)
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def _refuse_to_replace_another_file(path: Path) -> None:
    """A suite is a TOML file too, and may well have the name that one would give a profile."""
    from schedulers import Machine

    if path.is_file() and path.stat().st_size:
        try:
            Machine.load(path.absolute())
        except ValueError:
            why = "exists and is not a machine's profile. Choose another --out, or delete it"
            raise ValueError(f"{path} {why}") from None


def _write_profile(machine: dict[str, Any], args: Namespace) -> None:
    from experiments.simulation import here

    profile = here.profile(machine["measurements"], Path(args.out).stem, not args.quiet)
    profile.save(args.out)


def execute(args: Namespace) -> int:
    from experiments.machine.hardware import tree_at
    from experiments.machine.survey import survey
    from experiments.show.machine import headlines, machine_grids
    from experiments.show.text import print_grid
    from schedulers.support.safe_write import check_writable

    if args.out is not None:
        if args.root is not None:
            raise ValueError("--out measures this machine, and so does not go with --root")
        check_writable(args.out)
        _refuse_to_replace_another_file(Path(args.out).expanduser())
    machine = survey(None if args.root is None else tree_at(args.root))
    if args.out is not None:
        _write_profile(machine, args)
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
    if args.out is not None:
        print(f"\nProfile: {args.out}")
    return 0

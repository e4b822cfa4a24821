"""`gbla-bench machine`."""

import json
import textwrap
from argparse import ArgumentParser, Namespace

ABOUT = "describe and measure this machine, and warn of what spoils a run"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    about = "describe the machine whose sys/ and proc/ are in DIR, and measure nothing"
    parser.add_argument("--root", metavar="DIR", help=about)


def execute(args: Namespace) -> int:
    from experiments.machine.hardware import tree_at
    from experiments.machine.survey import survey
    from experiments.show.machine import headlines, machine_grids
    from experiments.show.text import print_grid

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

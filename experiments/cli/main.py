"""The entry point of `gbla-bench`.

Each command is a module with `ABOUT`, `add_arguments(parser)` and `execute(args)`, which returns 1
if a run failed and else 0. It imports what is slow within `execute`, so that `--help` is quick.
"""

import argparse
import importlib
from collections.abc import Sequence
from typing import Any

from gbla.cli.shell import print_in_any_locale, run_command

COMMANDS = ("run", "report", "compare", "simulate", "overhead", "machine", "peers")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"gbla-bench {version('gbla')}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    about = "Compare schedulers on any workload, and reproduce the tables of the GBLA paper."
    parser = argparse.ArgumentParser(prog="gbla-bench", description=about)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"experiments.cli.{name}")
        command = commands.add_parser(name, help=module.ABOUT, description=module.ABOUT)
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    print_in_any_locale()
    args = build_parser().parse_args(argv)
    return run_command(lambda: args.execute(args), "gbla-bench")


if __name__ == "__main__":
    raise SystemExit(main())

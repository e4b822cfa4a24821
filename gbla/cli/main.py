"""The entry point of `gbla`."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import Any

from gbla.catalogue.names import is_name
from gbla.cli import classic, groebner, reduce, tools
from gbla.cli.options import run_keywords
from gbla.cli.shell import print_in_any_locale, run_command
from schedulers.environment import environment_for


class _Version(argparse.Action):
    """As argparse's own, but looks the version up only when asked: that is slow."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"gbla {version('gbla')}")
        parser.exit()


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="gbla",
        description="Exact echelon forms of Gröbner basis matrices over prime fields.",
        epilog="`gbla COMMAND --help` describes a command. "
        f"The command line of the C GBLA works too:\n  {classic.USAGE}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (reduce, tools, groebner):
        module.add_commands(commands)
    if not words or words[0] in (*commands.choices, "-h") or words[0].startswith("--"):
        return parser.parse_args(words)
    if not (words[0].startswith("-") or os.path.exists(words[0]) or is_name(words[0])):
        choices = ", ".join(commands.choices)
        parser.error(f"{words[0]}: no such file or command; the commands are {choices}")
    return classic.build_parser().parse_intermixed_args(words)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    print_in_any_locale()
    args = _parse(list(sys.argv[1:] if argv is None else argv))
    keywords = run_keywords(args)

    def prepare() -> None:
        wanted = (keywords.get(name) for name in ("scheduler", "threads", "scheduler_options"))
        os.environ.update(environment_for(*wanted))

    def run() -> Any:
        from schedulers.support.memory import memory_bound

        with memory_bound(keywords.get("memory")):
            return args.run(args)

    return run_command(run, prepare=prepare)

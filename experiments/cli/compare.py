"""`gbla-bench compare`."""

from argparse import ArgumentParser, Namespace

ABOUT = "compare two results directories, such as before and after a change"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("before", metavar="A", help="a results directory")
    parser.add_argument("after", metavar="B", help="another, whose times are divided by A's")


def execute(args: Namespace) -> int:
    raise NotImplementedError

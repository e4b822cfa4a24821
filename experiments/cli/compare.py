"""`gbla-bench compare`."""

from argparse import ArgumentParser, Namespace

ABOUT = "compare two results directories, such as before and after a change"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("before", metavar="A", help="a results directory")
    parser.add_argument("after", metavar="B", help="another, whose times are divided by A's")
    parser.add_argument(
        "--margin",
        type=float,
        default=0.05,
        metavar="SHARE",
        help="times within this share of each other are equivalent (default: 0.05)",
    )


def execute(args: Namespace) -> int:
    from experiments.analysis.changes import changes, changes_grid
    from experiments.show.text import print_grid, print_paragraph

    table, cautions = changes(args.before, args.after, args.margin)
    print_grid(changes_grid(table, f"B ({args.after}) against A ({args.before})", args.margin))
    for sentence in cautions:
        print_paragraph(sentence)
    return 0

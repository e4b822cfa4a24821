"""`gbla-bench report`."""

from argparse import ArgumentParser, Namespace

ABOUT = "write tables, plots and report.html"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "directories", nargs="+", metavar="DIR", help="several are set side by side"
    )
    parser.add_argument("--out", metavar="DIR", help="where to write (default: the first DIR)")


def write_report(*directories: str, out: str | None = None) -> None:
    from experiments.show.report import report  # Matplotlib is slow to import

    page = report(*directories, out=out)
    for pattern in ("granularity.png", "scaling*.png"):
        for plot in sorted((page.parent / "plots").glob(pattern)):
            print(f"Plot:   {plot}")
    print(f"Report: {page}")


def execute(args: Namespace) -> int:
    write_report(*args.directories, out=args.out)
    return 0

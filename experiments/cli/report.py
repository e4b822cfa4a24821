"""`gbla-bench report`."""

from argparse import ArgumentParser, Namespace

ABOUT = "write tables, plots and report.html"
_NAMED = ("ranking", "scaling", "scaling-weak", "granularity", "rows")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "directories", nargs="+", metavar="DIR", help="several are set side by side"
    )
    parser.add_argument("--out", metavar="DIR", help="where to write (default: the first DIR)")


def write_report(*directories: str, out: str | None = None, progress: bool = True) -> None:
    from experiments.show.report.page import report  # Matplotlib is slow to import

    page = report(*directories, out=out, progress=progress)
    plots = (page.parent / "plots" / f"{name}.png" for name in _NAMED)
    if found := [str(plot) for plot in plots if plot.exists()]:
        print(f"Plots:  {'  '.join(found)}")
    print(f"Tables: {page.parent / 'tables'}")
    print(f"Report: {page}")


def execute(args: Namespace) -> int:
    write_report(*args.directories, out=args.out)
    return 0

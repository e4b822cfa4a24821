"""`gbla-bench run`."""

from argparse import ArgumentParser, Namespace

from experiments.cli.arguments import add_suite, suite_of

ABOUT = "measure a suite, or resume it"


def add_arguments(parser: ArgumentParser) -> None:
    add_suite(parser, "the suite's, or powers")
    parser.add_argument("--extend", action="store_true", help="add to another suite's results")
    parser.add_argument("--dry-run", action="store_true", help="list the runs, with forecasts")
    about = "with --dry-run: plan for the machine whose sys/ and proc/ are in DIR"
    parser.add_argument("--root", metavar="DIR", help=about)


def execute(args: Namespace) -> int:
    from experiments.cli.conclusion import conclude
    from experiments.cli.dry_run import dry_run_grid
    from experiments.machine.hardware import tree_at
    from experiments.measure.runner import run_plan
    from experiments.show.text import print_grid
    from experiments.store.resuming import plan_for, rounds_taken
    from experiments.suites.plan import make_plan
    from schedulers.machine.topology import read_topology

    if args.root is not None and not args.dry_run:
        raise ValueError("--root only plans for another machine: add --dry-run")
    suite, root = suite_of(args), None if args.root is None else tree_at(args.root)
    whole = (
        make_plan(suite, read_topology(root)) if root else plan_for(suite, args.out, args.extend)
    )
    part = whole.select(args.table, args.only)
    if args.dry_run:
        print_grid(dry_run_grid(part, root, {} if root else rounds_taken(args.out)))
        return 0
    runs = run_plan(whole, part, args.out, args.extend, args.retry, not args.quiet)
    return conclude(args, part, runs, simulated=False)

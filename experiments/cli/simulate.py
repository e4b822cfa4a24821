"""`gbla-bench simulate`."""

from argparse import ArgumentParser, Namespace

from experiments.cli.arguments import add_suite, suite_of

ABOUT = "estimate runs on any number of workers, from one thread"
_SIMULATED_THREADS = [16, 32]  # the paper's


def add_arguments(parser: ArgumentParser) -> None:
    add_suite(parser, "the suite's, or 16,32")


def execute(args: Namespace) -> int:
    from experiments.cli.conclusion import conclude
    from experiments.explain.simulate import simulate
    from experiments.store.directory import topology_for
    from experiments.store.resuming import is_paired_by_size
    from experiments.suites.plan import make_plan

    if args.suite is None:  # the default suite's own threads are meant for measuring
        args.threads = args.threads or _SIMULATED_THREADS
    suite = suite_of(args)
    for table in suite.tables.values():
        table.setdefault("threads", _SIMULATED_THREADS)
    plan = make_plan(suite, topology_for(args.out), is_paired_by_size(args.out))
    plan = plan.select(args.table, args.only)
    return conclude(args, plan, simulate(plan, args.out, args.retry, not args.quiet), True)

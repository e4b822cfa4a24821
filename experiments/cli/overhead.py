"""`gbla-bench overhead`."""

import sys
from argparse import ArgumentParser, Namespace

from experiments.cli.arguments import add_output, add_schedulers, scheduler_options

ABOUT = "measure each scheduler's cost per task, and its METG"


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "results/overhead")
    add_schedulers(parser.add_argument, "cores")


def execute(args: Namespace) -> int:
    from experiments.configuration import SERIAL, Configuration
    from experiments.explain import overhead
    from experiments.show.text import print_grid
    from experiments.store.directory import open_directory, topology_for, warn
    from experiments.store.results import load_side_file
    from experiments.store.schemas import OVERHEAD
    from experiments.suites.plan import schedulers_of, thread_counts
    from schedulers import registry

    table = {
        "schedulers": [{"name": args.schedulers or ["all"]}],
        "options": scheduler_options(args),
    }
    wanted, out = [], args.out or "results/overhead"
    asked = thread_counts(args.threads or ["cores"], topology_for(out))
    for name, options in schedulers_of(table | ({"address": args.address} if args.address else {})):
        if reason := registry.unavailable(name, **dict(options)):
            warn(f"{name} is unavailable: {reason}")
            continue
        counts = [1] if name == SERIAL else asked
        wanted += [Configuration("", name, threads, options) for threads in counts]
    with open_directory(out) as directory:
        repeat = args.repeat or overhead.REPEAT
        failures = overhead.measure_overheads(directory, wanted, repeat, progress=not args.quiet)
    print_grid(overhead.overhead_grid(load_side_file([directory.path], OVERHEAD)))
    print(f"\nSamples: {directory.path / OVERHEAD.file}")
    for failure in failures:
        print(f"gbla-bench: {failure}", file=sys.stderr)
    return int(bool(failures))

"""`gbla-bench simulate`."""

from argparse import ArgumentParser, Namespace

from experiments.cli.arguments import add_suite, suite_of

ABOUT = "simulate runs on any number of workers, on this machine or on a described one"


def add_arguments(parser: ArgumentParser) -> None:
    add_suite(parser, "the suite's, or 16,32; on a --machine, powers")
    about = (
        "paper, cori-haswell, or a file from `gbla-bench machine --out`; change or sweep values "
        "as in paper:remote_bandwidth=2,4,8 (default: this machine, with more cores as needed)"
    )
    parser.add_argument("--machine", action="append", metavar="PROFILE", help=about)
    about = (
        "test the simulator instead: against the suite's runs on this machine's cores, or against "
        "Task Bench's on 32; `calibration` fits the costs of cori-haswell again"
    )
    parser.add_argument("--check", choices=("cores", "task-bench", "calibration"), help=about)
    about = "with --check task-bench: other measurements, in the columns of the shipped ones"
    parser.add_argument("--rows", metavar="FILE", help=about)


def _check_task_bench(args: Namespace) -> None:
    from experiments.show.text import print_grid
    from experiments.simulation import task_bench
    from schedulers.simulation.profile import Machine

    rows = task_bench.read_rows(args.rows)
    if args.check == "calibration":
        machine = task_bench.calibrate(rows)
        rows = task_bench.with_errors(rows[rows["calibrates"]], machine)
        print(machine.dumps())
        print(f"# On the rows that were fitted, the error is {task_bench.summary(rows['error'])}.")
        return
    machine = Machine.load(args.machine[-1] if args.machine else task_bench.PROFILE)
    rows = rows[~rows["calibrates"] & (rows["task_us"] >= task_bench.SHORTEST)]
    if rows.empty:
        raise ValueError(f"no row to check has tasks of {task_bench.SHORTEST} µs or more")
    rows = task_bench.with_errors(rows, machine)
    print(f"The error in time of {machine.name} is {task_bench.summary(rows['error'])}.")
    title = f"Rows that were not fitted, with tasks of {task_bench.SHORTEST} µs or more"
    print_grid(task_bench.errors_grid(rows, title))


def _check_cores(args: Namespace) -> None:
    from experiments.show.text import print_grid
    from experiments.simulation import own_times

    if args.machine:
        raise ValueError("--check cores is about this machine, and takes no --machine")
    args.suite = args.suite or "simulator"
    rows = own_times.check(suite_of(args), args.out, args.table, args.only, not args.quiet)
    print(own_times.sentence(rows))
    print_grid(own_times.errors_grid(rows))


def execute(args: Namespace) -> int:
    if args.rows and args.check not in ("task-bench", "calibration"):
        raise ValueError("--rows goes with --check task-bench or --check calibration")
    if args.check:
        (_check_cores if args.check == "cores" else _check_task_bench)(args)
        return 0

    from experiments.cli.conclusion import conclude
    from experiments.simulation.suite import default_threads, simulate_suite
    from experiments.store.results import load

    if args.suite is None:
        args.threads = args.threads or default_threads(args.machine)
    suite = suite_of(args)
    chosen = args.machine, args.table, args.only
    plan = simulate_suite(suite, args.out, *chosen, args.retry, not args.quiet)
    return conclude(args, plan, load(args.out), True)

"""`gbla-bench peers`."""

import importlib.util
import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from experiments.cli.arguments import add_list, add_output
from gbla.cli.options import (
    add_prime_option,
    add_run_options,
    check_run_keywords,
    positive,
    run_keywords,
)

if TYPE_CHECKING:
    from experiments.workloads.reduction.inputs import MatrixSubject

ABOUT = "time us beside the C GBLA, msolve and FLINT"


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "results/peers")
    add = parser.add_argument_group("peers and their inputs").add_argument
    many: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    add("--gbla", metavar="PROGRAM", help="the C GBLA, to be run on each --matrix")
    add("--matrix", metavar="FILE|NAME", **many)
    add_list(add, "--gbla-modes", int, metavar="0,1,2,3", help="the values of its -s")
    add("--msolve", metavar="PROGRAM", help="msolve, to be run on each --system")
    add("--system", metavar="FILE|NAME", help="a .ms file, or a name such as kat11", **many)
    add_list(add, "--msolve-modes", int, metavar="2,44", help="the values of its -l")
    add("--dense", type=positive, metavar="N", help="FLINT on a random N × N matrix", **many)
    add("--reduced", action="store_true", help="the reduced echelon form; -r for the C GBLA")
    add("--repeat", type=positive, default=3, metavar="N", help="repetitions (default: 3)")
    add("--timeout", type=positive, metavar="SECONDS", help="for one repetition")
    add_prime_option(parser)
    add_run_options(parser)


def _peer_inputs(args: Namespace) -> list[tuple[str, "MatrixSubject"]]:
    from experiments.peers.ratios import DENSE, MATRIX, SYSTEM
    from experiments.workloads.reduction.inputs import Matrices, file_subject, matrix_subject
    from gbla.groebner.systems.families import is_system_name

    for program, given in (("gbla", "matrix"), ("msolve", "system")):
        if bool(getattr(args, program)) != bool(getattr(args, given)):
            raise ValueError(f"--{program} PROGRAM and --{given} go together: give both")
    if args.dense and importlib.util.find_spec("flint") is None:
        raise ValueError("--dense needs FLINT: install the package python-flint")
    matrices = Matrices()
    for text in args.matrix:
        matrices.add(text, Path(), "", {"prime": args.prime} if args.prime else {})
    inputs = [(MATRIX, subject) for subject in matrices.found.values()]
    modulus = f" mod {args.prime}" if args.prime else ""
    for text in args.system:
        named = is_system_name(text) and not Path(text).is_file()
        subject = (
            matrix_subject(text, text, args.prime)
            if named
            else file_subject(Path(text), args.prime)
        )
        subject.label += modulus
        inputs.append((SYSTEM, subject))
    inputs += [
        (DENSE, matrix_subject(f"dense {n}{modulus}", str(n), args.prime)) for n in args.dense
    ]
    if not inputs:
        raise ValueError("no peer: give --gbla with --matrix, --msolve with --system, or --dense")
    return inputs


def execute(args: Namespace) -> int:
    from experiments.peers.contest import Contest, run_contest
    from experiments.peers.programs import find_program
    from experiments.peers.ratios import OURS, peers_grid
    from experiments.show.text import print_grid
    from experiments.store.directory import open_directory
    from experiments.store.results import load_side_file
    from experiments.store.schemas import OK, PEERS

    keywords = {"threads": 1, **run_keywords(args)} | ({"reduced": True} if args.reduced else {})
    check_run_keywords(keywords)
    peers: dict[str, Any] = {}
    for name in ("gbla", "msolve"):
        if program := getattr(args, name):
            peers[name] = find_program(program, f"--{name}")
        if modes := getattr(args, f"{name}_modes"):
            peers[f"{name}_modes"] = list(dict.fromkeys(modes))
    contest = Contest(keywords, repeat=args.repeat, timeout=args.timeout or math.inf, **peers)
    inputs = _peer_inputs(args)
    with open_directory(args.out or "results/peers") as directory:
        run_contest(contest, inputs, directory, not args.quiet)
    samples = load_side_file([directory.path], PEERS)
    samples = samples[samples["input"].isin([subject.label for _, subject in inputs])]
    samples = samples[samples["against"] == contest.our_mode]
    print_grid(peers_grid(samples))
    print(f"\nSamples: {directory.path / PEERS.file}")
    return int(((samples["program"] == OURS) & (samples["status"] != OK)).any())

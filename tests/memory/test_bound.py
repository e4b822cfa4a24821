"""A run stays within its bound, or is refused in time with a bound that works.

Each run is a process of its own, whose peak the kernel reports. `GBLA_DRAWS=300` makes that many
seeded draws, and `GBLA_DRAWS=100:200` some of them.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse

import gbla
from schedulers.support.sizes import parse_size

PRIME, MIB = 65521, 1 << 20
FLOOR = 170 * MIB  # Python, the libraries and the kernels: no smaller bound can be kept
DRAWS = range(*map(int, os.environ.get("GBLA_DRAWS", "3").split(":")))


class Run(NamedTuple):
    code: int
    peak: int
    arithmetic: bool
    report: dict | None
    errors: str


def run(path, flags, bound):
    command = [sys.executable, Path(__file__).with_name("measured.py"), "reduce", path, "--json"]
    for _ in range(2):  # compiling takes memory of its own, once
        done = subprocess.run(
            [*command, *flags, f"--memory={bound}"], capture_output=True, text=True
        )
        if "compiling" not in done.stderr:
            break
    assert done.returncode == 0, done.stderr
    *reports, measured = map(json.loads, done.stdout.splitlines())
    return Run(**measured, report=next(iter(reports), None), errors=done.stderr)


def check(path, flags, bound, rank):
    """Assert the promise for one command, and return its last run."""
    outcome = run(path, flags, bound)
    if outcome.code:
        assert outcome.code == 2 and not outcome.arithmetic, outcome
        assert outcome.peak <= (bound if bound >= FLOOR else FLOOR + 128 * MIB), outcome
        advice = re.search(r"the least that would do is (\S+)$", outcome.errors)
        assert advice, outcome
        print(f"{bound // MIB} MiB refused at {outcome.peak // MIB}: {outcome.errors}")
        outcome = run(path, flags, bound := parse_size(advice[1]))
    print(f"{outcome.peak // MIB} of {bound // MIB} MiB")
    assert outcome.code == 0 and outcome.peak <= bound, outcome
    assert outcome.report["rank"] == rank
    return outcome


def scattered(random, shape, count):
    return shape, random.integers(shape[0], size=count), random.integers(shape[1], size=count)


def between(random, least, most):
    return int(np.exp(random.uniform(np.log(least), np.log(most))))


def tall(random):
    rows = between(random, 20_000, 600_000)
    return scattered(random, (rows, between(random, 8, 200)), 3 * rows)


def wide(random):
    shape = between(random, 20, 300), between(random, 50_000, 50_000_000)
    return scattered(random, shape, between(random, 1000, 600_000))


def mostly_empty(random):
    shape = between(random, 10**5, 10**7), between(random, 10, 10**7)
    return scattered(random, shape, between(random, 3, 3000))


def filling_in(random):
    size = between(random, 1000, 9000)
    return scattered(random, (size, size), 5 * size)


def nearly_triangular(random):
    """As from F4: each of the first columns has a pivot row, and D is dense."""
    pivots, lower, free = (between(random, *span) for span in [(2000, 9000), (10, 600), (50, 1500)])
    leads = np.concatenate([np.arange(pivots), random.integers(pivots, size=lower)])
    rows = np.repeat(np.arange(len(leads)), length := between(random, 20, 300))
    columns = random.integers(leads[rows], pivots + free)
    columns[::length] = leads
    return (len(leads), pivots + free), rows, columns


def written(folder, entries, format, random):
    shape, rows, columns = entries
    array = scipy.sparse.coo_array((random.integers(1, PRIME, len(rows)), (rows, columns)), shape)
    matrix, path = gbla.Matrix.from_scipy(array, PRIME), folder / f"input.{format}"
    if format == "npz":
        scipy.sparse.save_npz(path, array, compressed=False)
    else:
        gbla.save(matrix, path)
    return path, gbla.rank(matrix)


@pytest.mark.parametrize("seed", DRAWS)
def test_a_drawn_run_keeps_its_bound_or_names_one_that_works(tmp_path, seed):
    random = np.random.default_rng([seed, 1])
    family = random.choice([tall, wide, mostly_empty, filling_in, nearly_triangular])
    format = random.choice(["f1", "gbm", "f1.gz", "sms", "mtx", "schreyer", "npz"])
    path, rank = written(tmp_path, entries := family(random), format, random)
    flags = [f"--prime={PRIME}", f"--threads={random.choice([1, 1, 2, 4])}"]
    ways = [f"--path={name}" for name in ("auto", "auto", "packed", "sparse", "narrow")]
    flags.append(random.choice([*ways, "--order=standard", "--order=new", "--variant=v0.1"]))
    extras = ["--reduced", "--verify", f"--output={tmp_path}/output.gbm", "--placement=replicate"]
    flags += [flag for flag in extras if random.random() < 0.3]
    print(family.__name__, entries[0], len(entries[1]), format, *flags)
    check(path, flags, between(random, 130 * MIB, 450 * MIB), rank)


def test_empty_rows_take_next_to_no_memory(tmp_path):
    (tmp_path / "a.sms").write_text("10000000 5 M\n1 1 1\n70 2 1\n9999999 1 2\n0 0 0\n")
    assert run(tmp_path / "a.sms", ["--prime=7"], 800 * MIB).peak < 450 * MIB


def test_the_advice_allows_for_an_input_that_it_would_bring_into_memory(tmp_path):
    """The first bound leaves the matrix in its file. Under the second it is read."""
    random = np.random.default_rng(1)
    rows = np.repeat(np.arange(6000), 800)
    columns = random.integers(rows, 9000)
    columns[::800] = np.arange(6000)
    path, _ = written(tmp_path, ((6000, 9000), rows, columns), "f1", random)
    check(path, ["--reduced", "--path=packed"], 170 * MIB, 6000)

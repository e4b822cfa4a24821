"""A seeded mutation fuzzer for the parsers.

    python tests/formats/fuzz.py binary|text [--seconds 600] [--seed 0] [--gibibytes 3]

Every input must be refused with a ValueError that names the file, or give a sound matrix that
survives being written and read again. The run has a memory cap, bounds checks in compiled code and
a watchdog. Failing inputs are kept in a temporary folder; after a crash, so is the last one.
"""

import argparse
import bz2
import collections
import faulthandler
import gzip
import lzma
import os
import random
import re
import resource
import sys
import tempfile
import time
import traceback
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))

from formats import samples

EDGES = [0, 1, 2, 3, 5, 7, 255, 256, 65521, 65535, 65536, 2**31 - 1, 2**31, 2**31 + 1, 2**32 - 5]
EDGES += [2**32 - 1, 2**32, 2**40, 2**63 - 1, 2**63, 2**64 - 1]
WORDS = [*map(str, EDGES), "-1", "9" * 17, "9" * 18, "9" * 5000, "1e9", "1e99999999999", "1.5"]
WORDS += ["1.", ".", "e", "-", "+", "nan", "inf", "M", "0 0 0", "\n", "\r", "\t", "\0", "\x1a"]
WORDS += ["#", "%", "% modulus 5\n", "array", "pattern", "symmetric", "skew-symmetric", "²", "٣"]
WORDS += ["\ufeff", "\xa0", "\u2028", "\x1c", "^", "**", "*", "/", ",", "x", "[", "]", "{", "}"]
WORDS += ["[" * 2000, '"', "=", "true", "[[tables]]", "[tables.a]\n", "1979-05-27", "[]", "{}"]

SYSTEM = "x, y, z\n65521\nx^2 - 3/4*y*z + 1,\n# a comment\ny**3 - x*x + 2*x,\n0,\nz^2\n-1,"
SUITE = """version = 1
budget = 60
matrices = ["F4-kat7-mat4"]
schedulers = ["serial", { name = "threads", pinning = ["none", "compact"] }]
threads = [1, "cores"]
[tables.orders]
repeat = 3
order = ["standard", "new"]
seed = 1
options = { placement = "local" }
cases = [{ variant = "v0.1", lines = 2 }]
"""


def binary_seeds():
    yield from (samples.format1(), b"\x02\x00\xff\xff" + samples.format1())
    yield samples.format1(values=(1, 0, 9, 1, 6, 3, 6), columns=(2, 1, 0, 2, 2, 3, 4))
    yield from (samples.format2(kind=kind) for kind in "BbHhIiQq")
    yield samples.format2(codes=(1, 2, 0, 1, 3, 0, 2, 3, samples.SINGLE), values=(1, 7, 3, 6))
    yield samples.format2((0, 0), 2, 0, (), (), (), (), ())


def text_seeds():
    yield from samples.TEXTS.values()
    yield samples.SMS.replace("4 5 M", "4\n5").replace(" 6\n", " -60.0e-1 # six\n")
    for symmetry, count in (("general", 9), ("symmetric", 6), ("skew-symmetric", 3)):
        yield f"%%MatrixMarket matrix array real {symmetry}\n3 3\n" + "2.0e+01\n" * count
        yield f"%%MatrixMarket matrix coordinate pattern {symmetry}\n3 3 2\n2 1\n3 2\n"


def mutate_bytes(data, dice):
    at, size = dice.randint(0, len(data)), dice.choice([1, 2, 4, 4, 4, 8])
    old = int.from_bytes(data[at : at + size], "little")
    number = dice.choice(
        [dice.choice(EDGES), old + 1, old - 1, old ^ 1 << dice.randrange(8 * size)]
    )
    field = (number % 256**size).to_bytes(size, "little")
    replaced = data[:at] + field + data[at + size :]
    others = [data[:at], data[:at] + field + data[at:], data[:at] + data[at + size :]]
    return replaced if dice.random() < 0.85 else dice.choice(others)


def mutate_words(text, dice):
    words = re.findall(r"\w+|.", text, re.DOTALL) or [""]
    at, other = dice.randrange(len(words)), dice.randrange(len(words))
    choices = [dice.choice(WORDS), str(dice.randrange(6)), "", words[other]]
    choices += [words[at] + dice.choice(WORDS), "".join(words[at : other + 1])]
    words[at] = dice.choice(choices)
    return "".join(words)


def mutant(seed, dice):
    data = seed
    for _ in range(dice.choice([1, 1, 1, 2, 2, 3, 6])):
        data = (mutate_words if isinstance(data, str) else mutate_bytes)(data, dice)
    if isinstance(data, str):
        data = data.encode(dice.choice(["utf-8"] * 8 + ["utf-16", "utf-8-sig"]))
    if dice.random() < 0.15:
        quick_xz = lambda data: lzma.compress(data, preset=0)  # noqa: E731
        quick_gzip = lambda data: gzip.compress(data, mtime=0)  # noqa: E731
        data = dice.choice([quick_gzip, quick_gzip, bz2.compress, quick_xz])(data)
    return mutate_bytes(data, dice) if dice.random() < 0.1 else data


def try_matrix(path, dice):
    from gbla.formats.io import read_matrix, write_matrix

    matrix = read_matrix(path, dice.choice([None, None, None, 7, 7, 7, 7, 2**32 - 5]))
    try:
        if matrix.shape[0] < 10**5:
            samples.assert_sound(matrix)
            if dice.random() < 0.05:
                copy = path.with_name("copy." + dice.choice(["gbm", "sms", "mtx", "schreyer"]))
                write_matrix(matrix, copy)
                assert read_matrix(copy, matrix.prime).digest() == matrix.digest()
    except ValueError as error:
        raise AssertionError("a matrix that was read does not survive a copy") from error


def try_system(path, dice):
    from gbla.groebner.systems.ms_reader import read_system

    read_system(path, dice.choice([None, 65521]))


def try_suite(path, dice):
    from experiments.suites.file import read_suite

    read_suite(path)


def targets(kind):
    if kind == "binary":
        return [(try_matrix, seed) for seed in binary_seeds()]
    matrices = [(try_matrix, seed) for seed in text_seeds()]
    return matrices + [(try_system, SYSTEM), (try_suite, SUITE)] * 3


def fuzz(kind, seed, folder, rounds):
    """Try an input for each of `rounds`. Return a count of the outcomes, and the failures."""
    dice, path, choices = random.Random(seed), folder / "input", targets(kind)
    outcomes, failures = collections.Counter(), {}
    for _ in rounds:
        attempt, original = dice.choice(choices)
        path.write_bytes(data := mutant(original, dice))
        try:
            try:
                attempt(path, dice)
                outcomes[f"{attempt.__name__}: accepted"] += 1
            except ValueError as error:
                assert str(error).startswith(f"{path}: "), f"no file is named in: {error}"
                cause = re.sub(r"'.*'|\".*\"|-?\w*\d\w*", "_", str(error).removeprefix(str(path)))
                outcomes[attempt.__name__ + cause[:90]] += 1
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            key = f"{type(error).__name__} at {place.filename}:{place.lineno}"
            failures.setdefault(key, (data, traceback.format_exc(limit=-6)))
    return outcomes, failures


def watched(seconds):
    """Go on for so long, ending the process if one input takes a minute."""
    stop = time.monotonic() + seconds
    while time.monotonic() < stop:
        faulthandler.dump_traceback_later(60, exit=True)
        yield
    faulthandler.cancel_dump_traceback_later()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=["binary", "text"])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--gibibytes", type=float, default=3)
    args = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="gbla-fuzz-"))
    os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(folder / "code"))
    resource.setrlimit(resource.RLIMIT_AS, (int(args.gibibytes * 2**30),) * 2)
    faulthandler.enable()
    print(f"working in {folder}", flush=True)
    outcomes, failures = fuzz(args.kind, args.seed, folder, watched(args.seconds))
    for outcome, count in outcomes.most_common():
        print(f"{count:>8} {outcome}")
    for number, (data, report) in enumerate(failures.values()):
        (folder / f"failure{number}").write_bytes(data)
        print(f"\nfailure{number}: {data[:300]!r}\n{report}")
    print(f"{outcomes.total()} inputs, {time.process_time():.0f} CPU s, {len(failures)} failures")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())

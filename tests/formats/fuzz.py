"""A seeded mutation fuzzer for the parsers.

    python tests/formats/fuzz.py binary|text|all [--seconds 600] [--seed 0] [--gibibytes 3]

Every input must be refused with a ValueError that names the file, or give a sound matrix that
survives being written and read again, and is the same when it stays in its file. The run has a
memory cap, bounds checks in compiled code and a watchdog. Failing inputs are kept in a temporary
folder; after a crash, so is the last one. `--folder` names it, and so keeps the compiled code.
"""

import argparse
import bz2
import collections
import contextlib
import faulthandler
import gzip
import io
import lzma
import os
import random
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))

from formats import foreign, samples

EDGES = [0, 1, 2, 3, 5, 7, 255, 256, 65521, 65535, 65536, 2**31 - 1, 2**31, 2**31 + 1, 2**32 - 5]
EDGES += [2**32 - 1, 2**32, 2**40, 2**63 - 1, 2**63, 2**64 - 1]
WORDS = [*map(str, EDGES), "-1", "9" * 17, "9" * 18, "9" * 5000, "1e9", "1e99999999999", "1.5"]
WORDS += ["1.", ".", "e", "-", "+", "nan", "inf", "M", "0 0 0", "\n", "\r", "\t", "\0", "\x1a"]
WORDS += ["#", "%", "% modulus 5\n", "array", "pattern", "symmetric", "skew-symmetric", "²", "٣"]
WORDS += ["\ufeff", "\xa0", "\u2028", "\x1c", "^", "**", "*", "/", ",", "x", "[", "]", "{", "}"]
WORDS += ["[" * 2000, '"', "=", "true", "[[tables]]", "[tables.a]\n", "1979-05-27", "[]", "{}"]
WORDS += [
    "(",
    ")",
    "(" * 99,
    "(x+y+1)",
    "^60",
    "^65535",
    "'",
    "(1)",
    ";",
    "S",
    "Q",
    "1/7",
    "hermitian",
]

BRACKETS = (
    "x(1), x[1,2], y'\n7\n[(x(1) + y')^3*(1/2) - 2(x[1, 2] - (y'^(2))/(-3))(y' + 1)\n-1,\ny'];"
)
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
    dense = np.array(samples.DENSE)
    yield foreign.qmat(dense, 7, 3, 2)
    yield from (foreign.npy(dense.astype(kind)) for kind in ("i1", ">f4"))
    for layout in ("coo", "csr", "csc", "bsr", "dia"):
        with zipfile.ZipFile(
            io.BytesIO(foreign.npz(scipy.sparse.coo_array(dense).asformat(layout)))
        ) as npz:
            yield {name: npz.read(name) for name in npz.namelist()}
    yield {"m/m_b.mtx": samples.MTX, "m/m.mtx": samples.MTX, "link": None}
    yield {"README": "A matrix.", "a": samples.format2()}


def text_seeds():
    yield from samples.TEXTS.values()
    yield samples.SMS.replace("4 5 M", "4\n5").replace(" 6\n", " -60.0e-1 # six\n")
    for symmetry, count in (("general", 9), ("symmetric", 6), ("skew-symmetric", 3)):
        yield f"%%MatrixMarket matrix array real {symmetry}\n3 3\n" + "2.0e+01\n" * count
        yield f"%%MatrixMarket matrix coordinate pattern {symmetry}\n3 3 2\n2 1\n3 2\n"
    dense = np.array(samples.DENSE)
    yield from (foreign.no_banner(dense), foreign.dense_rows(dense), foreign.linbox(dense))
    yield from (foreign.fractions(dense, 7), "7 2 2\n1 1 5\n1 1 3\n", "2 3\n1 1 1\n0 0 0\n")
    yield "%%MatrixMarket matrix coordinate integer hermitian\n2 2 3\n1 1 1\n2 1 3\n1 2 3\n"
    yield "%%MatrixMarket matrix array integer skew-symmetric\n2 2\n0\n3\n-3\n0\n"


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


def mutate_archive(members, dice):
    """Change a member, so that the checksums hold, or else the archive around it."""
    name, inside = dice.choice(list(members)), dice.random() < 0.6
    members = members | ({name: mutant(members[name] or b"", dice)} if inside else {})
    if "format.npy" in members or dice.random() < 0.5:
        data = foreign.zipped(members, dice.choice([zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED]))
        return data if inside else mutant(data, dice)
    data = foreign.tar(members, "w")[:4096]
    if not inside:
        header = mutate_bytes(data[100:160], dice).ljust(60)[:60]
        header = data[:100] + header[:48] + b" " * 8 + header[56:] + data[160:512]
        data = header[:148] + b"%06o\0 " % sum(header) + header[156:] + data[512:]
    return data if dice.random() < 0.8 else mutant(data, dice)


def mutant(seed, dice):
    if isinstance(seed, dict):
        return mutate_archive(seed, dice)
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

    prime, in_place = dice.choice([None, None, None, 7, 7, 7, 7, 2**32 - 5]), dice.random() < 0.3
    with mock.patch("gbla.formats.spill._MOST_HELD", -1) if in_place else contextlib.nullcontext():
        matrix = read_matrix(path, prime)
    try:
        if matrix.shape[0] < 10**5 and matrix.nonzeros < 10**6:
            assert not in_place or matrix.digest() == read_matrix(path, prime).digest()
            samples.assert_sound(matrix)
            if dice.random() < 0.05:
                copy = path.with_name("copy." + dice.choice(["gbm", "sms", "mtx", "schreyer"]))
                write_matrix(matrix, copy)
                assert read_matrix(copy, matrix.prime).digest() == matrix.digest()
    except ValueError as error:
        raise AssertionError("a matrix that was read does not survive a copy") from error


def try_system(path, dice):
    from gbla.groebner.systems.ms_reader import read_system

    read_system(path, dice.choice([None, None, 65521]))


def try_suite(path, dice):
    from experiments.suites.file import read_suite

    read_suite(path)


def targets(kind):
    if kind == "all":
        return targets("binary") + targets("text")
    if kind == "binary":
        return [(try_matrix, seed) for seed in binary_seeds()]
    matrices = [(try_matrix, seed) for seed in text_seeds()]
    return matrices + [(try_system, SYSTEM), (try_system, BRACKETS), (try_suite, SUITE)] * 3


def fuzz(kind, seed, folder, rounds):
    """Try an input for each of `rounds`. Return a count of the outcomes, and the failures."""
    from schedulers.support.streams import InputWarning

    dice, path, choices = random.Random(seed), folder / "input", targets(kind)
    outcomes, failures = collections.Counter(), {}
    for _ in rounds:
        attempt, original = dice.choice(choices)
        path.write_bytes(data := mutant(original, dice))
        try:
            try:
                with warnings.catch_warnings(action="ignore", category=InputWarning):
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
    """Go on for so long, ending the process if one input takes a minute of the processor.

    An input during which the process was stopped does not count towards the time.
    """
    stops = []
    signal.signal(signal.SIGCONT, lambda *_: stops.append(True))
    faulthandler.register(signal.SIGPROF, chain=True)
    while seconds > 0:
        signal.setitimer(signal.ITIMER_PROF, 60)
        began, before = time.monotonic(), len(stops)
        yield
        seconds -= (time.monotonic() - began) * (len(stops) == before)
    signal.setitimer(signal.ITIMER_PROF, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=["binary", "text", "all"])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--gibibytes", type=float, default=3)
    parser.add_argument("--folder", type=Path)
    args = parser.parse_args()
    folder = args.folder or Path(tempfile.mkdtemp(prefix="gbla-fuzz-"))
    folder.mkdir(exist_ok=True)
    os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(folder / "code"))
    resource.setrlimit(resource.RLIMIT_AS, (int(args.gibibytes * 2**30),) * 2)
    faulthandler.enable()
    print(f"working in {folder}", flush=True)
    fuzz(args.kind, -1, folder, range(1500))  # compiles, which is not counted
    began = time.process_time()
    outcomes, failures = fuzz(args.kind, args.seed, folder, watched(args.seconds))
    seconds = time.process_time() - began
    for outcome, count in outcomes.most_common():
        print(f"{count:>8} {outcome}")
    for number, (data, report) in enumerate(failures.values()):
        (folder / f"failure{number}").write_bytes(data)
        print(f"\nfailure{number}: {data[:300]!r}\n{report}")
    print(f"{outcomes.total()} inputs, {seconds:.0f} CPU s, {len(failures)} failures")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())

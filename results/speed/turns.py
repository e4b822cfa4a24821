"""Time several checkouts or settings in turn, and print each one's ratio to the first.

    python turns.py LABEL --side old=../old --side new=. --matrix NAME_OR_FILE ...

A side is `NAME=CHECKOUT`, optionally followed by `,key=value`: `prime`, or a keyword of
`gbla.echelon`. In each round every side gets a new process, and the processes take turns in a
random order, as in `gbla-bench run`. Every sample is added to `turns.csv`, from which the command
resumes. Without `--side`, it prints what is stored under the label.

A side with `verify=1` also times the check of its result, as the side `NAME verify`.
"""

import argparse
import ast
import csv
import json
import math
import os
import random
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import stats

SAMPLES = Path(__file__).with_name("turns.csv")
COLUMNS = ["label", "matrix", "side", "round", "turn", "seconds", "splice", "eliminate", "path"]
COLUMNS += ["digest", "settings", "commit", "processor"]
SERVER = """
import json, sys, time, numpy, gbla
from gbla.inspection.verify import verify
name, settings, warms = json.loads(sys.argv[1])
verifies = bool(settings.pop("verify", False))
matrix = gbla.load(name, settings.pop("prime", None))
small = gbla.load("F4-kat9-mat5", matrix.prime)
for path in ("narrow", "packed"):
    gbla.echelon(small, **settings | {"path": path}, verify=verifies)
if warms:
    gbla.echelon(matrix, **settings)
print(flush=True)
for line in sys.stdin:
    numpy.ones(int(line), numpy.uint8)  # a virtual machine is slow to hand out idle pages
    result = gbla.echelon(matrix, **settings)
    row = {phase: result.timings[phase] for phase in ("splice", "eliminate")}
    row |= {"seconds": result.seconds, "path": result.details["path"]}
    if verifies:
        began = time.perf_counter()
        verify(matrix, result.matrix, threads=settings.get("threads", 1))
        row["verify"] = time.perf_counter() - began
    print(json.dumps(row | {"digest": result.digest()[:12]}), flush=True)
    del result
"""


def stored(label):
    if not SAMPLES.exists():
        return []
    with SAMPLES.open(encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if row["label"] == label]


def store(rows):
    is_new = not SAMPLES.exists()
    with SAMPLES.open("a", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        if is_new:
            writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.6f}" if type(v) is float else v for k, v in row.items()})


def processor():
    """Return the processor's family and model, and the one that Numba compiles for if another."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    info = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    name = f"{info.get('model name')} {info.get('cpu family')}/{info.get('model')}"
    return name + (f" as {target}" if (target := os.environ.get("NUMBA_CPU_NAME")) else "")


def commit_of(checkout):
    return subprocess.check_output(["git", "-C", checkout, "describe", "--always"]).decode().strip()


def start(side, matrix, given):
    """Return a side's process, once it is ready, and the columns that describe it."""
    (name, checkout), *pairs = (part.split("=") for part in side.split(","))
    settings = {k: ast.literal_eval(v) if v[0].isdigit() else v for k, v in pairs}
    order = json.dumps([matrix, settings, given.turns > 1])
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", SERVER, order],
        env=os.environ | {"PYTHONPATH": checkout},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    columns = {"side": name, "settings": " ".join(map("=".join, pairs))}
    return process, columns | {"commit": commit_of(checkout), "processor": processor()}


def one_round(matrix, number, given):
    sides, rows = [start(side, matrix, given) for side in given.side], []
    for process, columns in sides:
        if not process.stdout.readline():
            sys.exit(f"the side {columns['side']} failed on {matrix}")
    for turn in range(given.turns):
        for process, columns in random.sample(sides, len(sides)):
            print(given.touch << 20, file=process.stdin, flush=True)
            found = json.loads(process.stdout.readline())
            row = {"label": given.label, "matrix": Path(matrix).name, "round": number, "turn": turn}
            row |= columns
            if checking := found.pop("verify", None):
                rows.append(row | {"side": f"{columns['side']} verify", "seconds": checking})
            rows.insert(len(rows) - bool(checking), row | found)
    for process, _ in sides:
        process.communicate()
    store(rows)


def interval(values):
    """Return the geometric mean of some logarithms, with Student's 95% interval if there is one."""
    text = f"{math.exp(np.mean(values)):.2f}"
    if len(values) < 3:
        return text
    low, high = np.exp(stats.t.interval(0.95, len(values) - 1, np.mean(values), stats.sem(values)))
    return f"{text} ({low:.2f} to {high:.2f})"


def report(rows, first):
    """Print each side's ratio to `first`. A round gives the median of its turns' ratios."""
    times, digests = defaultdict(dict), defaultdict(set)
    for row in rows:
        times[row["matrix"], row["side"]][row["round"], row["turn"]] = float(row["seconds"])
        if row["digest"]:
            prime = [word for word in row["settings"].split() if word.startswith("prime=")]
            digests[row["matrix"], *prime].add(row["digest"])
    means = defaultdict(lambda: defaultdict(list))
    for (matrix, side), own in times.items():
        if side == first:
            continue
        base, rounds = times[matrix, first], defaultdict(list)
        for turn, seconds in own.items():
            rounds[turn[0]].append(math.log(seconds / base[turn]))
        for number, logarithms in rounds.items():
            means[side][number].append(np.median(logarithms))
        ratio = interval([np.median(logarithms) for logarithms in rounds.values()])
        both = f"{np.median(list(own.values())):.3g} s and {np.median(list(base.values())):.3g} s"
        print(f"{matrix:34} {side} / {first}: {ratio}, from {both}")
    for side, rounds in means.items():
        if len(next(iter(rounds.values()))) > 1:
            ratio = interval([np.mean(own) for own in rounds.values()])
            print(f"{'geometric mean':34} {side} / {first}: {ratio}")
    if differing := [key[0] for key, own in digests.items() if len(own) > 1]:
        sys.exit(f"the digests differ on {', '.join(differing)}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("label")
    parser.add_argument("--side", action="append", default=[])
    parser.add_argument("--matrix", nargs="+", default=[])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--touch", type=int, default=512, help="MiB, before each run")
    parser.add_argument("--over", help="the side to divide by; by default the first")
    given = parser.parse_args()
    for number in range(given.rounds):
        for matrix in given.matrix:
            done = {(row["matrix"], int(row["round"])) for row in stored(given.label)}
            if (Path(matrix).name, number) not in done:
                one_round(matrix, number, given)
    if not (rows := stored(given.label)):
        sys.exit(f"there are no samples labelled {given.label}")
    first = given.over or (given.side[0].split("=")[0] if given.side else rows[0]["side"])
    report(rows, first)


if __name__ == "__main__":
    main()

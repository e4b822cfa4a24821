"""Hold real contests of 30 s whose right answer is known: python contests.py KIND COUNT

equal    `threads` against a copy of itself
slowed   `threads` against a copy that busies itself for a further tenth of each graph's time

Each contest adds a line to `contests.csv`, until that has COUNT of this kind.
"""

import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import experiments
import schedulers

OUTCOMES = Path(__file__).with_name("contests.csv")
KEPT = ["threads", "scheduler", "ratio", "low", "high", "verdict", "rounds", "runs"]


class Equal(type(schedulers.create("threads"))):
    name = "equal"


class Slowed(Equal):
    name = "slowed"

    def execute(self, job):
        began = time.perf_counter()
        super().execute(job)
        until = began + 1.1 * (time.perf_counter() - began)
        while time.perf_counter() < until:
            pass


def contest(kind):
    """Return the row of the rival that is not the best."""
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        runs = experiments.run(
            out=folder,
            matrices=["paper:F4-kat13-mat2"],
            schedulers=["threads", f"{__file__}:{kind.capitalize()}"],
            threads=["cores"],
            budget=30,
            trace=False,
            progress=False,
        )
    row = experiments.table(runs, "ranking").query("verdict != 'best'")[KEPT].round(4)
    row["scheduler"] = row["scheduler"].where(row["scheduler"] == "threads", "copy")
    return row.assign(kind=kind, seconds=round(time.monotonic() - began, 1))


def outcomes(kind):
    rows = pd.read_csv(OUTCOMES) if OUTCOMES.exists() else pd.DataFrame(columns=["kind"])
    return rows[rows["kind"] == kind]


if __name__ == "__main__":
    kind, count = sys.argv[1], int(sys.argv[2])
    while len(outcomes(kind)) < count:
        contest(kind).to_csv(OUTCOMES, mode="a", header=not OUTCOMES.exists(), index=False)
    print(outcomes(kind).value_counts(["threads", "verdict", "scheduler"]).to_string())

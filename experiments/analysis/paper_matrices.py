"""The paper's tables of matrix characteristics, densities and storage, beside ours."""

from typing import Any

import pandas as pd

from experiments.analysis.grid import Cell, Grid, absent, formatted
from experiments.store.schemas import PARTS, STORAGE
from experiments.suites.inputs import known_size, paired_with, paper_size
from gbla.paper.tables import read

_PAPER_DENSITIES = (Cell(2.0, "< 2"), Cell(12.0, "12"), Cell(15.0, "15"), Cell(35.0, "35"))


def facts(runs: pd.DataFrame, column: str = "rows") -> list[dict[str, Any]]:
    """Return a row for each matrix of each directory of which this fact is known."""
    known = runs[runs[column].notna()].drop_duplicates(["source", "matrix"])
    return list(known.to_dict("records"))


def _characteristics(size: dict[str, Any]) -> list[float | None]:
    if not size:
        return [None] * 4
    rows, columns, nonzeros = size["rows"], size["columns"], size["nonzeros"]
    return [rows / 1e3, columns / 1e3, nonzeros / 1e6, 100 * nonzeros / max(1, rows * columns)]


def matrices_grid(runs: pd.DataFrame) -> Grid:
    """Pair every matrix of the paper with ours; without any such among the runs, list theirs."""
    sizes = ("Rows (10³)", "Columns (10³)", "Nonzeros (10⁶)", "Density (%)")
    ours = {row["matrix"]: row for row in facts(runs)}
    if not runs["paper"].any():
        grid = Grid("Matrix characteristics", ["Matrix", *sizes, "Rank"])
        for name, row in ours.items():
            grid.add(name, *_characteristics(row), int(row["reference_rank"]))
        return grid
    columns = [(side, name) for side in ("Paper's", "Ours") for name in ("Matrix", *sizes)]
    note = (
        "Ours is the matrix of the same system that is nearest in size. Sizes that were not "
        "taken in this run come from the generator's catalogue. The paper's are as printed."
    )
    grid = Grid("Matrix characteristics", [*columns, "Note"], note)
    paired = {name: run.matrix for run in runs.itertuples() for name in run.paper.split()}
    for row in read("matrices"):
        name, reason = paired_with(row["matrix"])
        if not paired.get(row["matrix"], "paper:").startswith("paper:"):
            name = paired[row["matrix"]]
        size = (ours.get(name) or known_size(name)) if name else {}
        remark = "" if name in ours else "from the catalogue" if name else reason
        theirs = _characteristics(paper_size(row["matrix"]))[:3]
        printed = float(row["density_percent"])
        grid.add(row["matrix"], *theirs, printed, name, *_characteristics(size), remark)
    for name in [name for name in ours if name not in paired.values()]:
        grid.add(*[None] * 5, name, *_characteristics(ours[name]), "stand-in, or not in the paper")
    return grid


def densities_grid(runs: pd.DataFrame) -> Grid:
    densities = [("Density (%)", part.upper()) for part in PARTS]
    grid = Grid(
        "Densities of the splices",
        ["Matrix", "Known pivots", "Rows of C, D", "Columns of B, D", *densities],
        "A is known pivots × known pivots. The paper gives one approximate row for all matrices.",
    )
    ours = {row["matrix"]: row for row in facts(runs)}
    if ours:
        grid.add("paper, typical", None, None, None, *_PAPER_DENSITIES, quoted=True)
    for name, row in ours.items():
        pivots = int(row["known_pivots"])
        rest = int(row["rows"]) - pivots, int(row["columns"]) - pivots
        grid.add(name, pivots, *rest, *(100 * row[f"density_{part}"] for part in PARTS))
    return grid


def storage_grid(runs: pd.DataFrame) -> Grid:
    names = ("Size (MB)", "Gzipped (MB)", "Time (s)")
    columns = [(f"Format {number}", name) for number in "12" for name in names]
    note = (
        "The time is that of gzip at its default level, taken once. The paper's sizes are read as "
        "gigabytes, as its row and nonzero counts imply, although its text says gigabits."
    )
    grid = Grid("Storage", ["Matrix", "Source", *columns, "Format 2 / Format 1"], note)
    ours = facts(runs, "format2_bytes")
    theirs: dict[str, list[float]] = {}
    for row in read("storage") if ours else []:
        sizes = 1e3 * float(row["size_gb"]), 1e3 * float(row["gzip_size_gb"])
        theirs.setdefault(row["matrix"], []).extend([*sizes, float(row["gzip_seconds"])])
    for name, values in theirs.items():
        grid.add(name, "paper", *values, formatted(values[3] / values[0], "{:.2f}"), quoted=True)
    for fact in ours:
        values = [fact[key] / (1e6 if key.endswith("bytes") else 1) for key in STORAGE]
        ratio = None if absent(values[0]) else formatted(values[3] / values[0], "{:.2f}")
        grid.add(fact["matrix"], fact["source"], *values, ratio)
    return grid

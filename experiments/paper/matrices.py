"""The paper's tables of matrix characteristics, densities and storage, beside ours."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from experiments.analysis.grid import Cell, Grid, absent, formatted
from experiments.store.schemas import PARTS, STORAGE
from experiments.workloads.reduction.inputs import known_size, nearest_pairs, paper_size
from gbla.catalogue.names import PAPER, PRUNED, note_on
from gbla.catalogue.recorded import Shape, difference, paper_rows
from gbla.paper.tables import read

_PAPER_DENSITIES = (Cell(2.0, "< 2"), Cell(12.0, "12"), Cell(15.0, "15"), Cell(35.0, "35"))


def has_paper(runs: pd.DataFrame) -> bool:
    """Return whether any run is on one of the paper's matrices, or on one that stands in for it."""
    return bool(runs["paper"].any())


def facts(runs: pd.DataFrame, column: str = "rows") -> list[dict[str, Any]]:
    """Return a row for each matrix of each directory of which this fact is known."""
    known = runs[runs[column].notna() & (runs["matrix"] != "")].drop_duplicates(
        ["source", "matrix"]
    )
    return list(known.to_dict("records"))


def _characteristics(size: dict[str, Any]) -> list[float | None]:
    if not size:
        return [None] * 4
    rows, columns, nonzeros = size["rows"], size["columns"], size["nonzeros"]
    return [rows / 1e3, columns / 1e3, nonzeros / 1e6, 100 * nonzeros / max(1, rows * columns)]


def pruning_note(matrices: Iterable[str]) -> str:
    """Return the sentence that must accompany these matrices, after a space, or nothing."""
    pruned = any(note_on(label.split()[0]) for label in matrices if label)
    return f" Each matrix named {PAPER}F5-… is {PRUNED}." if pruned else ""


def matrices_grid(runs: pd.DataFrame) -> Grid:
    """Put ours beside every matrix of the paper; without any such among the runs, list theirs."""
    sizes = ("Rows (10³)", "Columns (10³)", "Nonzeros (10⁶)", "Density (%)")
    ours = {row["matrix"]: row for row in facts(runs)}
    if not runs["paper"].any():
        grid = Grid(
            "Matrix characteristics", ["Matrix", *sizes, "Rank"], pruning_note(ours).strip()
        )
        for name, row in ours.items():
            grid.add(name, *_characteristics(row), formatted(row["reference_rank"], "{:,.0f}"))
        return grid
    columns = [(side, name) for side in ("Paper's", "Ours") for name in ("Matrix", *sizes)]
    grid = Grid("Matrix characteristics", [*columns, "Difference", "Note"])
    records = runs[["matrix", "paper"]].drop_duplicates().to_dict("records")
    nearest, shown = any(r["paper"] and not r["matrix"].startswith(PAPER) for r in records), []
    for line in read("matrices"):
        entry = paper_rows()[line["matrix"]]
        paired = [run["matrix"] for run in records if entry.name in run["paper"].split()]
        for name in paired or [(nearest and nearest_pairs().get(entry.name)) or PAPER + entry.name]:
            size = ours.get(name) or known_size(name)
            remarks = [
                "" if name in ours else "from the catalogue" if size else "not yet generated",
                entry.note if name.startswith(PAPER) else "paired by nearest size",
            ]
            shape = Shape(*(size[key] for key in Shape._fields)) if size else None
            theirs = *_characteristics(paper_size(entry.name))[:3], float(line["density_percent"])
            gap, remark = difference(shape, entry.printed), "; ".join(filter(None, remarks))
            grid.add(entry.name, *theirs, name, *_characteristics(size), gap, remark)
            shown.append(name)
    for name in [name for name in ours if name not in shown]:
        remark = "stand-in, or not in the paper" if nearest else "not in the paper's table"
        grid.add(*[None] * 5, name, *_characteristics(ours[name]), "", remark)
    grid.note = (
        "The paper's sizes are as printed, and the difference is ours against them in rows, "
        "columns and nonzeros. Sizes that were not taken in this run come from the catalogue."
    ) + pruning_note([*shown, *ours])
    return grid


def densities_grid(runs: pd.DataFrame) -> Grid:
    densities = [("Density (%)", part.upper()) for part in PARTS]
    grid = Grid(
        "Densities of the splices",
        ["Matrix", "Known pivots", "Rows of C, D", "Columns of B, D", *densities],
        "A is known pivots × known pivots.",
    )
    ours = {row["matrix"]: row for row in facts(runs)}
    grid.note += pruning_note(ours)
    if ours and has_paper(runs):
        grid.note += " The paper gives one approximate row for all matrices."
        grid.add("paper, typical", None, None, None, *_PAPER_DENSITIES, quoted=True)
    for name, row in ours.items():
        pivots = int(row["known_pivots"])
        rest = int(row["rows"]) - pivots, int(row["columns"]) - pivots
        grid.add(name, pivots, *rest, *(100 * row[f"density_{part}"] for part in PARTS))
    return grid


def storage_grid(runs: pd.DataFrame) -> Grid:
    names = ("Size (MB)", "Gzipped (MB)", "Time (s)")
    columns = [(f"Format {number}", name) for number in "12" for name in names]
    note = "The time is that of gzip at its default level, taken once." + has_paper(runs) * (
        " The paper's sizes are read as gigabytes, as its row and nonzero counts imply, although "
        "its text says gigabits."
    )
    grid = Grid("Storage", ["Matrix", "Source", *columns, "Format 2 / Format 1"], note)
    ours = facts(runs, "format2_bytes")
    grid.note += pruning_note(fact["matrix"] for fact in ours)
    theirs: dict[str, list[float]] = {}
    for row in read("storage") if ours and has_paper(runs) else []:
        sizes = 1e3 * float(row["size_gb"]), 1e3 * float(row["gzip_size_gb"])
        theirs.setdefault(row["matrix"], []).extend([*sizes, float(row["gzip_seconds"])])
    for name, values in theirs.items():
        grid.add(name, "paper", *values, formatted(values[3] / values[0], "{:.2f}"), quoted=True)
    for fact in ours:
        values = [fact[key] / (1e6 if key.endswith("bytes") else 1) for key in STORAGE]
        ratio = None if absent(values[0]) else formatted(values[3] / values[0], "{:.2f}")
        grid.add(fact["matrix"], fact["source"], *values, ratio)
    return grid

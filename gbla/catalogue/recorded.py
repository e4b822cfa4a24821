"""The two tables of the catalogue: the rows of the paper, and the sizes of some other steps.

All figures are modulo 65521. Times serve only for forecasts. This module is quick to import.
"""

import csv
import functools
from importlib import resources
from typing import NamedTuple

from gbla.paper.tables import read


class Size(NamedTuple):
    """A matrix that has been generated, and the CPU time of generating it from an empty cache."""

    name: str
    rows: int
    columns: int
    nonzeros: int
    known_pivots: int
    generation_seconds: float


class Shape(NamedTuple):
    rows: int
    columns: int
    nonzeros: int

    def __str__(self) -> str:
        figures = (self.rows / 1e3, self.columns / 1e3, self.nonzeros / 1e6)
        rows, columns, nonzeros = (
            f"{each:.{max(0, 3 - len(str(int(each))))}f}" for each in figures
        )
        return f"{rows}k × {columns}k, {nonzeros}M"


class PaperRow(NamedTuple):
    """A matrix of the paper: which step it is, its size there, and ours."""

    name: str  # as the paper prints it
    system: str
    step: int
    degree: int
    printed: Shape | None  # None for a matrix that is not in the paper's table of sizes
    size: Size | None  # None until it has been generated
    expected: Size  # `size`, or else an estimate, for forecasts
    note: str

    @property
    def ours(self) -> Shape | None:
        return Shape(*self.size[1:4]) if self.size else None


def difference(ours: Shape | None, printed: Shape | None) -> str:
    """Return ours less the paper's, in rows, columns and nonzeros, as percentages of the latter."""
    if ours is None or printed is None:
        return ""
    return " ".join(f"{a / b - 1:+.1%}" for a, b in zip(ours, printed, strict=True))


def _lines(table: str) -> list[dict[str, str]]:
    text = resources.files("gbla.catalogue").joinpath(table).read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


def _size(name: str, line: dict[str, str]) -> Size:
    rows, columns, nonzeros, known = (int(line[key]) for key in Size._fields[1:5])
    return Size(name, rows, columns, nonzeros, known, float(line["generation_seconds"]))


@functools.cache
def sizes() -> dict[str, Size]:
    """Return by name the steps in sizes.csv."""
    return {line["name"]: _size(line["name"], line) for line in _lines("sizes.csv")}


@functools.cache
def paper_rows() -> dict[str, PaperRow]:
    """Return by the paper's name the rows of paper_rows.csv."""
    printed = {
        line["matrix"]: Shape(
            round(float(line["rows_thousands"]) * 1e3),
            round(float(line["columns_thousands"]) * 1e3),
            round(float(line["nonzeros_millions"]) * 1e6),
        )
        for line in read("matrices")
    }
    rows = {}
    for line in _lines("paper_rows.csv"):
        name, where = line["row"], (line["system"], int(line["step"]), int(line["degree"]))
        expected = _size(name, line)
        size = expected if line["sizes"] == "generated" else None
        rows[name] = PaperRow(name, *where, printed.get(name), size, expected, line["note"])
    return rows

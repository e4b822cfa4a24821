"""A table before it is written in any format."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

from experiments.store.schemas import OK, OVERSUBSCRIBED

MARKS = (
    "† oversubscribed: the threads had no CPU each. ~ noisy: the samples spread over 10%. "
    "‡ other work disturbed every sample. § workers shared physical cores."
)


class Cell(NamedTuple):
    value: Any  # for a frame or a CSV file: a number where there is one
    text: str  # for a reader
    bold: bool = False


@dataclass
class Grid:
    title: str
    columns: Sequence[str | tuple[str, str]]  # a heading, or a group's heading and one's own
    note: str = ""
    rows: list[list[Cell]] = field(default_factory=list)
    quoted: set[int] = field(default_factory=set)  # the rows that are the paper's
    breaks: set[int] = field(default_factory=set)  # the rows that begin a group
    folded: set[int] = field(default_factory=set)  # the rows that were not run, shown on request
    data: pd.DataFrame | None = None  # what `frame` gives, if that is more than a reader is shown

    def add(
        self, *cells: Any, quoted: bool = False, new_group: bool = False, folded: bool = False
    ) -> None:
        """Add a row of cells, or of plain values."""
        if folded:
            self.folded.add(len(self.rows))
        if quoted:
            self.quoted.add(len(self.rows))
        if new_group and self.rows:
            self.breaks.add(len(self.rows))
        self.rows.append([cell if isinstance(cell, Cell) else plain(cell) for cell in cells])

    @property
    def headings(self) -> list[tuple[str, str]]:
        return [("", name) if isinstance(name, str) else name for name in self.columns]

    def numeric(self, column: int) -> bool:
        return any(isinstance(row[column].value, int | float) for row in self.rows)

    def without(self, *headings: str) -> "Grid":
        """Return the table less those of the named columns that hold one value throughout."""
        return self.only(
            name
            for index, name in enumerate(self.columns)
            if name not in headings or len({row[index].text for row in self.rows} - {""}) > 1
        )

    def only(self, columns: Iterable[str | tuple[str, str]]) -> "Grid":
        """Return the table cut down to those of the given columns that it has."""
        wanted = set(columns)
        kept = [index for index, name in enumerate(self.columns) if name in wanted]
        rows = [[row[index] for index in kept] for row in self.rows]
        headings = [self.columns[index] for index in kept]
        return replace(self, columns=headings, rows=rows)

    def parts(self) -> tuple["Grid", "Grid"]:
        """Return the rows to show and the folded ones, each without its empty columns."""
        shown = Grid(self.title, self.columns, self.note)
        folded = Grid("Rows not run", self.columns)
        for index, row in enumerate(self.rows):
            part = folded if index in self.folded else shown
            part.add(*row, quoted=index in self.quoted, new_group=index in self.breaks)
        return shown.filled(), folded.filled()

    def filled(self) -> "Grid":
        """Return the table without its empty columns."""
        used = (any(row[index].text for row in self.rows) for index in range(len(self.columns)))
        return self.only(itertools.compress(self.columns, used)) if self.rows else self

    def frame(self) -> pd.DataFrame:
        if self.data is not None:
            return self.data.copy()
        columns = [" ".join(filter(None, heading)) for heading in self.headings]
        return pd.DataFrame([[cell.value for cell in row] for row in self.rows], columns=columns)


def absent(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def figures(value: float) -> str:
    """Write a number with three significant figures, or all those before the point."""
    if not math.isfinite(value) or value == 0:
        return "0" if value == 0 else ""
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(float(f'{value:.3g}')))))}f}"


def plain(value: Any) -> Cell:
    if absent(value):
        return Cell(None, "")
    if isinstance(value, float):
        return Cell(value, figures(value))
    return Cell(value, f"{value:,}" if isinstance(value, int) else str(value))


def formatted(value: float, form: str) -> Cell:
    return plain(None) if absent(value) else Cell(float(value), form.format(value))


def time_cell(run: Any, bold: bool = False) -> Cell:
    """Return a configuration's median with its marks, or its status if it has none."""
    if not run.count:
        return plain(run.status)
    marks = "†" * (run.kind == OVERSUBSCRIBED) + "~" * bool(run.noisy)
    marks += "‡" * bool(run.all_disturbed) + "§" * bool(run.shares_cores)
    failure = "" if run.status == OK else f" (once {run.status})"
    return Cell(float(run.median), figures(run.median) + marks + failure, bold)


def machine_name(run: Any) -> str:
    """Name the machine of a row of a summary in a few words, or failing that its directory."""
    words = re.sub(r"\((R|TM)\)| CPU| Processor| @ \S+| \d+-Core", "", run.processor)
    words = re.sub(r"\(family (\d+), model (\d+)\)", r"\1/\2", words)
    return f"{words}, {run.cores:.0f} CPUs" if words and run.cores > 0 else str(run.source)

"""Which of our matrices goes with each of the paper's, by the sizes recorded in sizes.csv.

The paper's matrices came from another program, so equal step numbers mean nothing.
"""

import csv
import math
from importlib import resources
from typing import NamedTuple

from gbla.catalogue.names import parse_name
from gbla.paper.tables import read

TOLERANCE = 3  # the factor within which paired matrices agree, in rows and in columns
STAND_INS = {  # for each family whose matrices take hours on a small machine, one that does not
    "F4-mr-9-8-8-5-mat8": "F4-mr-9-7-7-4-mat8",
    "F4-rand16-d2-2-mat6": "F4-rand12-d2-2-mat6",
    "F4-rand16-d2-3-mat9": "F4-rand12-d2-3-mat6",
    "F4-rand18-d2-9-mat6": "F4-rand14-d2-7-mat5",
    "F5-cyc10-mat19": "F5-cyc9-mat12",
    "F5-mr-9-10-7-mat3": "F5-mr-9-6-3-mat3",
    "F5-rand16-d2-2-mat11": "F5-rand12-d2-2-mat6",
    "F5-rand16-d2-3-mat8": "F5-rand12-d2-3-mat6",
    "F5-rand18-d2-9-mat5": "F5-rand14-d2-7-mat5",
}


class Size(NamedTuple):
    """One of our matrices, modulo 65521, and the CPU time of generating it on one thread."""

    name: str
    rows: int
    columns: int
    nonzeros: int
    known_pivots: int
    generation_seconds: float


class Pair(NamedTuple):
    """A matrix of the paper and ours. `reason` says why ours is missing, or is a stand-in."""

    paper: str
    paper_rows: int
    paper_columns: int
    paper_nonzeros: int
    ours: str | None = None
    rows: int | None = None
    columns: int | None = None
    nonzeros: int | None = None
    known_pivots: int | None = None
    generation_seconds: float | None = None
    reason: str = ""


def sizes() -> dict[str, Size]:
    """Return by name the matrices that have been generated and measured."""
    text = resources.files("gbla.catalogue").joinpath("sizes.csv").read_text(encoding="utf-8")
    return {
        name: Size(name, int(rows), int(columns), int(nonzeros), int(known), float(seconds))
        for name, rows, columns, nonzeros, known, seconds in csv.reader(text.splitlines()[1:])
    }


def _paper_matrices() -> list[Pair]:
    return [
        Pair(
            row["matrix"],
            round(float(row["rows_thousands"]) * 1e3),
            round(float(row["columns_thousands"]) * 1e3),
            round(float(row["nonzeros_millions"]) * 1e6),
        )
        for row in read("matrices")
    ]


def _with_ours(paper: Pair, size: Size, reason: str = "") -> Pair:
    fields = size._asdict()
    return paper._replace(ours=fields.pop("name"), reason=reason, **fields)


def _nearest(paper: Pair, ours: list[Size]) -> Pair:
    def gaps(size: Size) -> list[float]:
        return [abs(math.log(a / b)) for a, b in zip(size[1:4], paper[1:4], strict=True)]

    computation = parse_name(paper.paper)[:2]
    steps = [size for size in ours if parse_name(size.name)[:2] == computation and size.nonzeros]
    close = [size for size in steps if max(gaps(size)[:2]) <= math.log(TOLERANCE)]
    if close:
        return _with_ours(paper, min(close, key=lambda size: math.hypot(*gaps(size))))
    return paper._replace(reason="larger than any of our steps on record")


def pairs() -> list[Pair]:
    """Return every matrix of the paper, with our nearest step of the same computation, if any.

    Nearness is the distance between the logarithms of rows, columns and nonzeros.
    """
    ours = list(sizes().values())
    return [_nearest(paper, ours) for paper in _paper_matrices()]


def stand_ins() -> list[Pair]:
    """Return a smaller matrix for each family whose matrices in the paper are very large."""
    ours, papers = sizes(), {paper.paper: paper for paper in _paper_matrices()}
    reason = "stand-in: a smaller matrix of the same family"
    return [_with_ours(papers[paper], ours[name], reason) for paper, name in STAND_INS.items()]

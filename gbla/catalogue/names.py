"""Names of generated matrices. This module is quick to import.

F4-kat11-mat9            a step of our F4 or F5 on a system
paper:F4-kat11-step9     a step in the paper's style
paper:F4-kat13-mat9      a row of the paper's tables, which stands for one of those
"""

import re
from typing import NamedTuple

PAPER = "paper:"
COMPACT = ".gbp"  # the suffix of a cached matrix that is kept as multiples of polynomials
CHECKSUM = ".crc"  # the checksum of a cached matrix in Format 2
PRUNED = "an F4 step without the rows that reduce to zero, not a matrix of the F5 algorithm"
_NAME = re.compile(rf"({PAPER})?(F[45])-([a-z][a-z0-9-]*)-(mat|(?(1)step|mat))([0-9]{{1,9}})")


class MatrixName(NamedTuple):
    """The matrix that `algorithm` (F4 or F5) builds on `system` at `step`, counted from 1.

    In the `paper`'s style the system is written as the paper had it, and F5 means a pruned F4 step.
    """

    algorithm: str
    system: str
    step: int
    paper: bool = False

    def __str__(self) -> str:
        return f"{self.title}-{'step' if self.paper else 'mat'}{self.step}"

    @property
    def title(self) -> str:
        return f"{PAPER * self.paper}{self.algorithm}-{self.system}"

    @property
    def pruned(self) -> bool:
        return self.paper and self.algorithm == "F5"

    @property
    def computation(self) -> "MatrixName":
        """What all matrices that come from the same run have in common."""
        return self._replace(algorithm="F4" if self.paper else self.algorithm, step=0)


def is_name(text: str) -> bool:
    """Return whether the text has the form of a name. Its system or step may yet not exist."""
    return _NAME.fullmatch(text) is not None


def rows_by_name() -> dict[str, MatrixName]:
    """Return the step that each `paper:ROW` stands for."""
    from gbla.catalogue.recorded import paper_rows

    return {
        PAPER + row.name: MatrixName(row.name[:2], row.system, row.step, paper=True)
        for row in paper_rows().values()
    }


def parse_name(text: str) -> MatrixName:
    """Return the step that a name stands for, or raise ValueError."""
    match = _NAME.fullmatch(text)
    if match is None:
        raise ValueError(
            f"{text!r} is not a matrix name, such as F4-kat11-mat9, F5-cyc7-mat5 "
            "or paper:F4-kat13-mat9"
        )
    name = MatrixName(match[2], match[3], int(match[5]), paper=bool(match[1]))
    if not name.paper or match[4] == "step":
        return name
    if text not in (rows := rows_by_name()):
        raise ValueError(
            f"{text} is not a row of the paper, which `gbla generate --list` shows; "
            f"any step in the paper's style has a name such as {name}"
        )
    return rows[text]


def note_on(text: str) -> str | None:
    """Return what must be said wherever the matrix of this name is shown, if anything."""
    pruned = is_name(text) and text.startswith(f"{PAPER}F5")
    return f"{text} is {PRUNED}" if pruned else None

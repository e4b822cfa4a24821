"""Names of generated matrices, such as F4-kat11-mat9. Quick to import."""

import re
from typing import NamedTuple

_NAME = re.compile(r"(F[45])-([a-z][a-z0-9-]*)-mat([0-9]{1,9})")


class MatrixName(NamedTuple):
    """The matrix that `algorithm` (F4 or F5) builds on `system` at `step`, counted from 1."""

    algorithm: str
    system: str
    step: int

    def __str__(self) -> str:
        return f"{self.algorithm}-{self.system}-mat{self.step}"


def is_name(text: str) -> bool:
    """Return whether the text has the form of a name. Its system or step may yet not exist."""
    return _NAME.fullmatch(text) is not None


def parse_name(text: str) -> MatrixName:
    """Split a name into its parts, or raise ValueError."""
    match = _NAME.fullmatch(text)
    if match is None:
        raise ValueError(f"{text!r} is not a matrix name, such as F4-kat11-mat9 or F5-cyc7-mat5")
    return MatrixName(match[1], match[2], int(match[3]))

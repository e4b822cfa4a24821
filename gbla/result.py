"""What a reduction returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gbla.matrix.matrix import Matrix
from schedulers.tasks.trace import Trace


@dataclass(frozen=True, eq=False)
class Echelon:
    """An echelon form, and how it was obtained."""

    matrix: Matrix  # monic rows by leading column, none of them zero, in the input's columns
    pivots: np.ndarray = field(repr=False)  # the leading columns
    seconds: float  # from the loaded matrix to the echelon form
    timings: dict[str, float]  # the seconds of each phase
    setup: dict[str, float]  # the seconds, not among those, to "compile" and to "start" workers
    details: dict[str, Any]  # the settings as they were resolved, sizes and counters
    trace: Trace | None = field(repr=False)
    _digest: Callable[[], str] = field(repr=False)

    @property
    def rank(self) -> int:
        return len(self.pivots)

    def digest(self) -> str:
        """Return a hash that all correct reductions of one matrix share.

        An echelon form is not unique, so this covers its pivot columns and the reduced echelon
        form of the reduced D.
        """
        return self._digest()

"""The input matrix, where tasks can read it."""

from typing import NamedTuple

import numpy as np

from gbla.matrix.matrix import Matrix
from gbla.reduction.context import Context
from gbla.reduction.shapes import whole
from schedulers.tasks.graph import Region

_SLABS = 64  # a cluster gets the parts of an array that a task's rows touch, out of this many


class Source(NamedTuple):
    """The arrays of a `Matrix`, which open every named tuple of a kernel that reads rows."""

    row_start: np.ndarray
    columns: np.ndarray
    value_start: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, context: Context, matrix: Matrix) -> "Source":
        values = matrix.values.astype(context.value, copy=False)
        arrays = (matrix.row_start, matrix.columns, matrix.value_start, values)
        return cls(*map(context.scheduler.share, arrays))

    def lengths(self, rows: np.ndarray) -> np.ndarray:
        """Return the lengths of these rows, of which -1 is empty."""
        return np.where(rows < 0, 0, self.row_start[rows + 1] - self.row_start[rows])

    def regions(self, rows: np.ndarray) -> list[Region]:
        """Return regions that cover these rows."""
        rows = rows[rows >= 0]
        lengths, regions = self.lengths(rows), whole(self, "row_start", "value_start")
        for name, start in (("columns", self.row_start[rows]), ("values", self.value_start[rows])):
            size = len(getattr(self, name))
            slab = size // _SLABS + 1
            opened, closed = (
                np.bincount(ends, minlength=_SLABS + 1)
                for ends in (start // slab, -(-(start + lengths) // slab))
            )
            for index in np.flatnonzero(np.cumsum(opened - closed)).tolist():
                regions.append(Region(name, index * slab, min(size, (index + 1) * slab)))
        return regions

"""The linear algebra of a computation: our own reduction, on one scheduler throughout."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from gbla.api import choose_scheduler, new_rows
from gbla.groebner.algebra.polynomial_store import SparseRow
from gbla.matrix.matrix import Matrix, value_type
from gbla.support.memory import require_memory
from schedulers.base import Scheduler


class LinearAlgebra:
    """A context that reduces matrices with the keywords of `echelon`, and adds up the time."""

    def __init__(
        self,
        scheduler: str | Scheduler | None = None,
        threads: int | None = None,
        scheduler_options: dict[str, Any] | None = None,
        address: str | None = None,
        **keywords: Any,
    ) -> None:
        self.seconds = 0.0  # reducing
        self.setup_seconds = 0.0  # compiling or loading kernels
        self._keywords = keywords
        self._scheduler = choose_scheduler(scheduler, threads, scheduler_options, address)
        self._owned = self._scheduler is not scheduler

    def __enter__(self) -> Self:
        self._scheduler.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._owned:
            self._scheduler.close()

    def new_rows(self, matrix: Matrix, **overrides: Any) -> list[SparseRow]:
        """Return the rows of the reduced echelon form that begin where no row of `matrix` does."""
        result = new_rows(matrix, scheduler=self._scheduler, **self._keywords | overrides)
        self.seconds += result.seconds
        self.setup_seconds += sum(result.setup.values())
        return [result.matrix.row(index) for index in range(result.rank)]

    def remainders(
        self, rows: Sequence[SparseRow], pivots: Sequence[SparseRow], width: int, prime: int
    ) -> list[SparseRow]:
        """Return each of `rows` reduced by `pivots`, whose leading columns differ, and no further.

        The reduction would mix the rows and scale them. So each gets a column of its own in front,
        and in front of those a shared one, which keeps it from being taken as a pivot row:

            1 | . . | .                  new rows:
            1 | 1 . | rows[0]            . | 1 . | remainder 0
            1 | . 1 | rows[1]            . | . 1 | remainder 1
            . | . . | pivots
        """
        shift = 1 + len(rows)
        ones = np.ones(2, value_type(prime))
        stacked = [(np.array([-shift]), ones[:1])]
        for index, (columns, values) in enumerate(rows):
            tags = [-shift, index + 1 - shift]
            stacked.append((np.concatenate((tags, columns)), np.concatenate((ones, values))))
        stacked += pivots
        start = np.cumsum([0, *(len(columns) for columns, _ in stacked)])
        require_memory(int(start[-1]) * (4 + ones.itemsize), "a matrix of reducers")
        columns = np.concatenate([row[0] for row in stacked], dtype=np.uint32, casting="unsafe")
        columns += shift  # the tags wrap round to 0, 1, ...
        values = np.concatenate([row[1] for row in stacked])
        matrix = Matrix(prime, (len(stacked), width + shift), start, columns, start[:-1], values)
        tagged = self.new_rows(matrix, probabilistic=False)  # no row vanishes: nothing to save
        return [(columns[1:] - np.uint32(shift), values[1:]) for columns, values in tagged]

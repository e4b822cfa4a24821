"""The linear algebra of a computation: our own reduction, on one scheduler throughout."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from gbla.api import choose_scheduler, echelon, new_rows
from gbla.groebner.algebra.polynomial_store import SparseRow
from gbla.matrix.matrix import Matrix, value_type
from gbla.reduction.context import Context
from gbla.reduction.direct.small import Unnamed
from gbla.reduction.schur import reduced_lower_rows
from gbla.reduction.splicing.splice import Splice
from gbla.settings import Settings
from schedulers.base import Scheduler
from schedulers.machine.topology import usable_cores
from schedulers.support.memory import available_memory, require_memory

_PROFILE_ENTRIES = 2**25  # of the remainders, at most, in one elimination
_BYTES_PER_PROFILE_ENTRY = 40


def _from_dense(array: np.ndarray, prime: int) -> Matrix:
    """Return the matrix of an array of residues, which may be centred."""
    kind = value_type(prime)
    require_memory(array.size * (4 + np.dtype(kind).itemsize), "choosing independent rows")
    start = np.concatenate(([0], np.cumsum(np.count_nonzero(array, axis=1))))
    columns, values = np.empty(start[-1], np.uint32), np.empty(start[-1], kind)
    for row, first, last in zip(array, start, start[1:], strict=False):
        columns[first:last] = used = np.flatnonzero(row)
        values[first:last] = row[used].astype(np.int64) % prime
    return Matrix(prime, (array.shape[0], array.shape[1]), start, columns, start[:-1], values)


class LinearAlgebra:
    """A context that reduces matrices with the keywords of `echelon`, and adds up the time.

    A matrix with fewer nonzeros than `serial_below` is reduced by the caller's thread alone.
    """

    def __init__(
        self,
        scheduler: str | Scheduler | None = None,
        threads: int | None = None,
        scheduler_options: dict[str, Any] | None = None,
        address: str | None = None,
        serial_below: int = 0,
        **keywords: Any,
    ) -> None:
        self.seconds = 0.0  # reducing
        self.setup_seconds = 0.0  # compiling or loading kernels
        self._keywords, self._serial_below, self._serial = keywords, serial_below, Unnamed()
        self._scheduler = choose_scheduler(scheduler, threads, scheduler_options, address)
        self._owned = self._scheduler is not scheduler
        self.threads = min(self._scheduler.threads, usable_cores())  # for other work, done here

    def __enter__(self) -> Self:
        if not self._serial_below:  # otherwise the workers may never be needed
            self._scheduler.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._serial.close()
        if self._owned:
            self._scheduler.close()

    def _scheduler_for(self, matrix: Matrix) -> Scheduler:
        return self._serial if matrix.nonzeros < self._serial_below else self._scheduler

    def new_rows(self, matrix: Matrix, **overrides: Any) -> list[SparseRow]:
        """Return the rows of the reduced echelon form that begin where no row of `matrix` does."""
        result = new_rows(
            matrix, scheduler=self._scheduler_for(matrix), **self._keywords | overrides
        )
        self.seconds += result.seconds
        self.setup_seconds += sum(result.setup.values())
        return [result.matrix.row(index) for index in range(result.rank)]

    def independent_lower_rows(
        self, matrix: Matrix, parts: Splice, order: np.ndarray
    ) -> np.ndarray:
        """Return the lower rows whose remainders are independent of those before them in `order`.

        The reduced D should have few columns. The rows are read off as the pivot columns of its
        transpose, of which as much is eliminated at a time as the memory suits.
        """
        context = Context(self._scheduler_for(matrix), Settings(), matrix.prime)
        remainders = reduced_lower_rows(context, matrix, parts)
        waiting, width = order[np.asarray(remainders.any(axis=1))[order]], remainders.shape[1]
        entries = min(_PROFILE_ENTRIES, available_memory() // _BYTES_PER_PROFILE_ENTRY)
        chosen, more = waiting[:0], max(width // 4 + 1, entries // width - width)
        while len(waiting) and len(chosen) < width:
            tried, waiting = np.append(chosen, waiting[:more]), waiting[more:]
            transposed = _from_dense(remainders[tried].T, matrix.prime)
            chosen = tried[echelon(transposed, scheduler=self._scheduler_for(transposed)).pivots]
        return parts.lower_rows[chosen]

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

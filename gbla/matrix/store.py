"""Gathering the rows of a matrix in memory or, if that runs short, in a temporary file."""

import weakref
from collections.abc import Callable
from typing import IO

import numpy as np

from gbla.matrix.mapped import MappedFile, from_file
from gbla.matrix.matrix import Matrix, value_type
from gbla.support.temporary import append, temporary_file

SPILLING = "a matrix too large to hold in memory"
HELD_SHARE = 1 / 4  # of the available memory, that a matrix from a file may take


class RowStore:
    """Takes rows that keep the promises of `Matrix`, some at a time, and makes a matrix of them.

    They stay in memory for as long as `has_room` allows twice their bytes, since joining them
    takes a copy. In a file they take 32 bytes of memory a row.
    """

    def __init__(self, prime: int, width: int, has_room: Callable[[int], bool]) -> None:
        self._prime, self._width, self._has_room = prime, width, has_room
        self._lengths = [np.zeros(0, np.int64)]
        self._held: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._bytes = 0
        self._file: IO[bytes] | None = None
        self._places = [np.zeros((3, 0), np.int64)]  # of rows in the file: lead, columns, values

    def add(self, lengths: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Take rows that lie end to end. The arrays must not change afterwards."""
        self._lengths.append(lengths)
        self._held.append((lengths, columns, values))
        self._bytes += columns.nbytes + values.nbytes
        if self._file is None and not self._has_room(2 * self._bytes):
            self._file = temporary_file([], SPILLING)
            weakref.finalize(self, self._file.close)
        while self._file is not None and self._held:
            self._write(self._file, *self._held.pop(0))

    def add_matrix(self, matrix: Matrix, numbers: np.ndarray | None = None) -> None:
        """Take the rows of a matrix. `numbers`, as uint32, gives each of its columns a new one."""
        for _, part in matrix.batches():
            columns = part.columns if numbers is None else numbers[part.columns]
            self.add(np.diff(part.row_start), columns, part.row_values(0, part.shape[0]))

    def _write(
        self, file: IO[bytes], lengths: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> None:
        start, places = np.cumsum(lengths) - lengths, np.zeros((3, len(lengths)), np.int64)
        places[0] = columns.take(start, mode="clip") if len(columns) else 0
        for at, array in zip(places[1:], (columns, values), strict=True):
            at[:] = file.tell() + array.itemsize * start
            append(file, array.view(np.uint8).data, SPILLING)
        self._places.append(places)

    def matrix(self) -> Matrix:
        """Return the matrix of all the rows, in their order. That is the end of the store."""
        start = np.concatenate([[0], *self._lengths]).cumsum()
        held, self._held, self._lengths = self._held, [], []
        if self._file is not None:
            with self._file as file:
                file.flush()
                mapped = MappedFile(file.fileno(), "a temporary file")
            places, self._places = np.hstack(self._places), []
            return from_file(mapped, self._prime, self._width, start, *places)
        columns, values = np.zeros(0, np.uint32), np.zeros(0, value_type(self._prime))
        if len(held) == 1:
            _, columns, values = held[0]
        elif held:
            columns, values = (np.concatenate([piece[at] for piece in held]) for at in (1, 2))
        shape = len(start) - 1, self._width
        return Matrix(self._prime, shape, start, columns, start[:-1], values)

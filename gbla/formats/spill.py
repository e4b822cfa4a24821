"""Keeping a matrix that is too large for the memory in a temporary file."""

import os
import weakref
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from gbla.matrix.entries import Entries, Rows, residues
from gbla.matrix.mapped import MappedFile, from_file
from gbla.matrix.matrix import Matrix, value_type
from gbla.support.temporary import append, temporary_file
from schedulers.support.memory import available_memory, require_memory, surely_fits
from schedulers.support.progress import progress

_MOST_HELD = 256 << 20  # bytes
_BYTES_AN_ENTRY = 20  # at the peak, while entries are sorted into rows
_PURPOSE = "a matrix too large to hold in memory"


def is_large(size: int) -> bool:
    """Tell whether so many bytes had better stay in a file, leaving the memory to the reduction."""
    return size > _MOST_HELD or (not surely_fits(size) and size > available_memory() / 4)


def spilled(parts: Iterable[Rows], shape: tuple[int, int], prime: int) -> Matrix:
    """Return the matrix that these consecutive rows make. They are tidy and share no values."""
    require_memory(128 * shape[0], f"a matrix of {shape[0]} rows")
    lengths, leads, columns_at, values_at = np.zeros((4, shape[0]), np.int64)
    first = 0
    with temporary_file([], _PURPOSE) as file, progress("sorting the rows", shape[0]) as bar:
        for row_start, columns, _, values in parts:
            start, rows = row_start[:-1], slice(first, first + len(row_start) - 1)
            lengths[rows] = np.diff(row_start)
            leads[rows] = columns.take(start, mode="clip") if len(columns) else 0
            for places, array in ((columns_at, columns), (values_at, values)):
                places[rows] = file.tell() + array.itemsize * start
                append(file, array.view(np.uint8).data, _PURPOSE)
            bar.done = first = rows.stop
        file.flush()
        mapped = MappedFile(file.fileno(), "a temporary file")
    row_start = np.concatenate([[0], np.cumsum(lengths)])
    return from_file(mapped, prime, shape[1], row_start, leads, columns_at, values_at)


class Collector:
    """Collects entries in any order into a matrix, through a temporary file if they are many."""

    def __init__(self, shape: tuple[int, int], prime: int) -> None:
        self._shape, self._prime = shape, prime
        self._held: list[np.ndarray] = []  # uint32 [3, entries]: rows, columns and residues
        self._count = 0
        self._file: IO[bytes] | None = None
        self._stored: list[tuple[int, int, int, int]] = []  # offset, entries, first and last row
        self._lengths = np.zeros(0, np.int64)  # of the rows, once there is a file

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Copy entries whose indices, from 0, the caller has checked. Values are any integers."""
        reduced = residues(values, self._prime, np.uint32)
        batch = np.array([rows, columns, reduced], np.uint32).compress(reduced != 0, axis=1)
        if batch.size:
            self._held.append(batch)
            self._count += batch.shape[1]
        size = _BYTES_AN_ENTRY * self._count
        if self._file is None and not surely_fits(size) and size > available_memory() / 2:
            require_memory(32 * self._shape[0], f"a matrix of {self._shape[0]} rows")
            self._file = temporary_file([], _PURPOSE)
            weakref.finalize(self, self._file.close)
            self._lengths = np.zeros(self._shape[0], np.int64)
        while self._file is not None and self._held:
            batch = self._held.pop()
            np.add.at(self._lengths, batch[0], 1)
            self._stored.append((self._file.tell(), batch.shape[1], batch[0].min(), batch[0].max()))
            append(self._file, batch.data.cast("B"), _PURPOSE)

    def _parts(self, file: IO[bytes]) -> Iterator[Rows]:
        """Yield ranges of rows that fit, reading for each the batches that may have some of it."""
        (height, width), first, prime = self._shape, 0, self._prime
        ends, stored = np.cumsum(self._lengths), np.array(self._stored).reshape(-1, 4)
        most = available_memory() // 3 // _BYTES_AN_ENTRY
        while first < height:
            before = ends[first] - self._lengths[first]
            stop = max(first + 1, int(np.searchsorted(ends, before + most, "right")))
            entries = Entries((stop - first, width), prime, value_type(prime))
            for at, count, _, _ in stored[(stored[:, 2] < stop) & (stored[:, 3] >= first)].tolist():
                batch = np.frombuffer(os.pread(file.fileno(), 12 * count, at), np.uint32)
                rows, columns, values = batch.reshape(3, count)
                inside = (rows >= first) & (rows < stop)
                entries.add(rows[inside] - first, columns[inside], values[inside])
            yield entries.compress()
            first = stop

    def matrix(self) -> Matrix:
        """Return the matrix. Repeated entries add up."""
        if self._file is not None:
            with self._file as file:
                file.flush()
                return spilled(self._parts(file), self._shape, self._prime)
        entries = Entries(self._shape, self._prime, value_type(self._prime))
        self._held.reverse()
        while self._held:
            entries.add(*self._held.pop())
        return Matrix(self._prime, self._shape, *entries.compress())

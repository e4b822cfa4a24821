"""Keeping a matrix that is too large for the memory in a temporary file."""

import os
import weakref
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from gbla.matrix.entries import Entries, Rows, load_compiled_code, residues
from gbla.matrix.matrix import Matrix, Sizes, value_type
from gbla.matrix.store import HELD_SHARE, SPILLING, RowStore
from gbla.support.temporary import append, temporary_file
from schedulers.support.memory import available_memory, current_bound, require_tables, surely_fits
from schedulers.support.progress import progress

_MOST_HELD = 256 << 20  # bytes
_BYTES_AN_ENTRY = 20  # at the peak, while entries are sorted into rows
_LEAST_PART = 1 << 17  # entries that are sorted at once
ROW_IN_FILE = 128  # bytes of memory for a row, while a matrix that stays in a file is indexed


def is_large(size: int) -> bool:
    """Tell whether so many bytes had better stay in a file, leaving the memory to the reduction."""
    return size > _MOST_HELD or (not surely_fits(size) and size > HELD_SHARE * available_memory())


def require_reading(sizes: Sizes, size: int) -> None:
    """Refuse a matrix whose reading takes `size` bytes that are not there, and note its sizes."""
    if current_bound():
        load_compiled_code()
    require_tables(size, f"a matrix of {sizes.rows} rows", sizes)


def spilled(parts: Iterable[Rows], shape: tuple[int, int], prime: int) -> Matrix:
    """Return the matrix that these consecutive rows make. They are tidy and share no values."""
    store = RowStore(prime, shape[1], has_room=lambda size: False)
    with progress("sorting the rows", shape[0]) as bar:
        for row_start, columns, _, values in parts:
            store.add(np.diff(row_start), columns, values)
            bar.advance(len(row_start) - 1)
    return store.matrix()


class Collector:
    """Collects entries in any order into a matrix, through a temporary file if they are many."""

    def __init__(self, shape: tuple[int, int], prime: int) -> None:
        self._shape, self._prime = shape, prime
        self._held: list[np.ndarray] = []  # uint32 [3, entries]: rows, columns and residues
        self.count = 0
        self._file: IO[bytes] | None = None
        self._stored: list[tuple[int, int, int, int]] = []  # offset, entries, first and last row

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Copy entries whose indices, from 0, the caller has checked. Values are any integers."""
        reduced = residues(values, self._prime, np.uint32)
        batch = np.array([rows, columns, reduced], np.uint32).compress(reduced != 0, axis=1)
        if batch.size:
            self._held.append(batch)
            self.count += batch.shape[1]
        size = _BYTES_AN_ENTRY * self.count
        if self._file is None and not surely_fits(size) and size > available_memory() / 2:
            self._file = temporary_file([], SPILLING)
            weakref.finalize(self, self._file.close)
        while self._file is not None and self._held:
            batch = self._held.pop()
            self._stored.append((self._file.tell(), batch.shape[1], batch[0].min(), batch[0].max()))
            append(self._file, batch.data.cast("B"), SPILLING)

    def _parts(self, file: IO[bytes]) -> Iterator[Rows]:
        """Yield ranges of rows that fit, reading for each the batches that may have some of it."""
        (height, width), first, prime = self._shape, 0, self._prime
        lengths, stored = np.zeros(height, np.int64), np.array(self._stored).reshape(-1, 4)
        for at, count, _, _ in self._stored:
            np.add.at(lengths, np.frombuffer(os.pread(file.fileno(), 4 * count, at), np.uint32), 1)
        ends, most = (
            np.cumsum(lengths),
            max(_LEAST_PART, available_memory() // 3 // _BYTES_AN_ENTRY),
        )
        while first < height:
            stop = int(np.searchsorted(ends, ends[first] - lengths[first] + most, "right"))
            stop = min(max(first + 1, stop), first + most)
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
        sizes = Sizes(*self._shape, self.count, self._prime)
        per_row = 32 if self._file is None else 16 + ROW_IN_FILE
        require_reading(sizes, per_row * sizes.rows + (8 * self.count if self._file is None else 0))
        if self._file is not None:
            with self._file as file:
                file.flush()
                return spilled(self._parts(file), self._shape, self._prime)
        entries = Entries(self._shape, self._prime, value_type(self._prime))
        self._held.reverse()
        while self._held:
            entries.add(*self._held.pop())
        return Matrix(self._prime, self._shape, *entries.compress())

"""Leaving a large binary matrix in its file, from which rows are then read on demand.

The file is checked once, a piece at a time. If its rows are not as a `Matrix` promises (they are
unsorted, or hold zeros, repeats or values of another type), a tidy copy goes to a temporary file.
"""

import contextlib
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gbla.formats.spill import is_large, spilled
from gbla.matrix.entries import Rows, normalise, residues
from gbla.matrix.mapped import MappedFile, from_file
from gbla.matrix.matrix import Matrix, value_type
from gbla.support.temporary import has_room, pieces, temporary_file
from schedulers.support.memory import available_memory, require_tables
from schedulers.support.progress import progress
from schedulers.support.streams import PeekableStream, current_input

_PIECE = 1 << 19  # numbers


@contextlib.contextmanager
def unpacked_if_large(source: PeekableStream, size: int) -> Iterator[PeekableStream]:
    """Give a stream as a regular file, if its header says that it takes `size` bytes of memory."""
    if source.size is None and is_large(size) and (has_room(size) or size > available_memory() / 2):
        with progress("unpacking", 0):
            file = temporary_file(pieces(source), "a matrix too large to hold in memory")
        with file:
            yield PeekableStream(file, os.fstat(file.fileno()).st_size)
    else:
        yield source


def stays_in_file(source: PeekableStream, size: int) -> bool:
    """Tell whether to leave where it is a matrix that would take `size` bytes of memory."""
    return source.size is not None and is_large(size)


class Section(NamedTuple):
    """An array in a regular file."""

    descriptor: int
    dtype: np.dtype
    start: int  # in bytes
    length: int

    def read(self, first: int, stop: int) -> np.ndarray:
        array = np.empty(stop - first, self.dtype)
        view, at = array.view(np.uint8).data, self.start + first * self.dtype.itemsize
        while len(view):
            if not (count := os.preadv(self.descriptor, [view], at)):
                raise ValueError("the file was cut short while it was being read")
            view, at = view[count:], at + count
        return array

    def pieces(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index of each piece's first number, and the piece."""
        for first in range(0, self.length, _PIECE):
            yield first, self.read(first, min(first + _PIECE, self.length))


class Columns(NamedTuple):
    """Where the columns of each row are, in the terms of `from_file`. They are all in range."""

    leads: np.ndarray
    at: np.ndarray
    runs: tuple[np.ndarray, np.ndarray] | None
    ascending: bool


def index_listed(section: Section, row_start: np.ndarray, width: int) -> Columns:
    """Check and index columns that are listed one by one."""
    leads, ascending, before = np.zeros(len(row_start) - 1, np.int64), True, -1
    with progress("checking the columns", section.length) as bar:
        for first, columns in section.pieces():
            if columns.max() >= width:
                at = int(columns.argmax())
                row = np.searchsorted(row_start, first + at, "right") - 1
                raise ValueError(
                    f"row {row}: column {columns[at]} is out of range for {width} columns"
                )
            rows = slice(*np.searchsorted(row_start[:-1], [first, first + len(columns)]))
            starts = row_start[rows] - first
            descents = np.append(int(columns[0]) <= before, columns[1:] <= columns[:-1])
            leads[rows], descents[starts] = columns[starts], False
            ascending, before = ascending and not descents.any(), int(columns[-1])
            bar.advance(len(columns))
    return Columns(leads, section.start + 4 * row_start[:-1], None, ascending)


def _are_few(values: Section) -> bool:
    """Tell whether to hold the values in memory, as the shared ones of Format 2 usually are."""
    return not is_large(2 * values.length * max(2, values.dtype.itemsize))


def _are_residues(values: Section, prime: int) -> bool:
    with progress("checking the values", values.length) as bar:
        for _, piece in values.pieces():
            if piece.min() < 1 or piece.max() >= prime:
                return False
            bar.advance(len(piece))
    return True


def _tidy_parts(pattern: Matrix, values: Section, value_start: np.ndarray) -> Iterator[Rows]:
    prime, width = pattern.prime, pattern.shape[1]
    for first, part in pattern.batches():
        starts = value_start[first : first + part.shape[0]]
        spans = np.column_stack([starts, starts + np.diff(part.row_start)])
        if (spans[1:, 0] == spans[:-1, 1]).all():
            spans = np.array([[spans[0, 0], spans[-1, 1]]])
        stored = np.concatenate([values.read(*span) for span in spans.tolist()])
        reduced = residues(stored, prime, value_type(prime))
        rows = Rows(part.row_start, part.columns, part.row_start[:-1], reduced)
        yield normalise(rows, width, prime)


def matrix_in_file(
    prime: int,
    width: int,
    row_start: np.ndarray,
    columns: Columns,
    values: Section,
    value_start: np.ndarray,
) -> Matrix:
    """Return the matrix whose row i has its values from `values[value_start[i]]` on."""
    dtype, longest = np.dtype(value_type(prime)), int(np.diff(row_start).max(initial=0))
    require_tables(32 * longest, "the longest row")
    file = MappedFile(values.descriptor, current_input())

    def on_demand(values_at: np.ndarray, held: np.ndarray | None = None) -> Matrix:
        where = columns.leads, columns.at, values_at, held, columns.runs
        return from_file(file, prime, width, row_start, *where)

    if columns.ascending and _are_few(values):
        held = residues(values.read(0, values.length), prime, dtype.type)
        if held.min(initial=1) > 0:
            return on_demand(dtype.itemsize * value_start, held)
    elif (
        columns.ascending
        and values.dtype.itemsize == dtype.itemsize
        and _are_residues(values, prime)
    ):
        return on_demand(values.start + dtype.itemsize * value_start)
    pattern = on_demand(np.zeros_like(value_start), np.ones(longest, dtype))
    return spilled(_tidy_parts(pattern, values, value_start), pattern.shape, prime)

"""The source of a matrix's rows: flat arrays from which compiled code reads any row on demand.

`gbla.kernels.reading` describes the arrays. They are made here for rows in memory, by `mapped` for
a file, and by `products` for multiples of polynomials.
"""

import contextlib
import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from gbla.kernels.reading import (
    ADDED,
    ADDED_SPARSE,
    COLUMNS_AT,
    DETAIL,
    LENGTH,
    LISTED,
    PLACE,
    VALUES_AT,
    Layout,
    SourceArrays,
    copy_rows,
    reader_bytes,
)

NO_BYTES = np.zeros(0, np.uint8)
_BATCH = 1 << 24  # entries that one compiled call copies, so that Ctrl-C is seen between calls


def as_bytes(array: np.ndarray) -> np.ndarray:
    """Return a flat view of an array's bytes. It counts as writable, so that it has one type."""
    if not array.flags.writeable:  # Numba would compile once more for a read-only array
        interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
        array = np.asarray(_Writable(interface, array))
    return array.reshape(-1).view(np.uint8)


@dataclass
class _Writable:
    __array_interface__: dict[str, Any]
    owner: np.ndarray


def table_of_places(lengths: Any, columns_at: Any, values_at: Any, details: Any) -> np.ndarray:
    """Return int64 [row, PLACE] from its four columns."""
    places = np.empty((len(lengths), PLACE), np.int64)
    places[:, LENGTH], places[:, COLUMNS_AT] = lengths, columns_at
    places[:, VALUES_AT], places[:, DETAIL] = values_at, details
    return places


def plain_layout(prime: int, width: int, coding: int, longest: int, value_size: int) -> Layout:
    """Return the layout of rows in memory that need no lookup and have none added."""
    return Layout(prime, width, coding, int(longest), value_size, 0, 0, 0, 0, 0, 0)


@dataclass(frozen=True, eq=False)
class Source:
    """The members of `SourceArrays`, and what Python needs to know without reading a row."""

    layout: Layout
    places: np.ndarray  # int64 [row, PLACE]
    leads: np.ndarray  # int64 [row]: the first column, or -1 for an empty row
    column_bytes: np.ndarray
    value_bytes: np.ndarray
    lookup: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.uint64))
    added_bytes: np.ndarray = dataclasses.field(default_factory=lambda: NO_BYTES)
    added_columns: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.uint32))
    file: Any = None  # the `MappedFile` that `column_bytes` shows, if any
    # For an echelon form: the source of its input, and for each row the input's row that it is a
    # multiple of, or -1 for an added row.
    origin: "tuple[Source, np.ndarray] | None" = None

    @classmethod
    def of_arrays(cls, matrix: Any) -> "Source":
        """Return the source of a `Matrix` that holds its arrays."""
        lengths, size = np.diff(matrix.row_start), matrix.values.itemsize
        layout = plain_layout(matrix.prime, matrix.shape[1], LISTED, lengths.max(initial=0), size)
        places = table_of_places(lengths, 4 * matrix.row_start[:-1], size * matrix.value_start, 0)
        return cls(layout, places, matrix.leads, as_bytes(matrix.columns), as_bytes(matrix.values))

    @classmethod
    def empty(cls, prime: int, width: int) -> "Source":
        """Return the source of no rows."""
        layout, places = plain_layout(prime, width, LISTED, 0, 2), np.zeros((0, PLACE), np.int64)
        return cls(layout._replace(monic=1), places, np.zeros(0, np.int64), NO_BYTES, NO_BYTES)

    @property
    def lengths(self) -> np.ndarray:
        return self.places[:, LENGTH]

    @property
    def held_bytes(self) -> int:
        """The memory that the source takes, which a file's contents do not."""
        arrays = [self.places, self.leads, self.lookup, self.added_bytes, self.added_columns]
        arrays += [] if self.file else [self.column_bytes]
        arrays += [] if self.layout.values_in_file else [self.value_bytes]
        return sum(array.nbytes for array in arrays)

    def shared_values(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return `value_start` and `values` as in a `Matrix`, if they are in memory as such."""
        layout = self.layout
        if layout.values_in_file or layout.monic or layout.added_size:
            return None
        size = layout.value_size
        return self.places[:, VALUES_AT] // size, self.value_bytes.view(f"u{size}")

    def value_keys(self) -> np.ndarray:
        """Return a key for each row. Rows of one key and one length have the same values."""
        keys = 2 * self.places[:, VALUES_AT] + (self.places[:, COLUMNS_AT] == ADDED)
        return np.where(self.lengths > 0, keys, -1)

    def arrays(self, mapped: bool = False) -> SourceArrays:
        """Return the arrays for tasks. Tasks on other machines need a file's bytes `mapped`."""
        name, columns, values = NO_BYTES, self.column_bytes, self.value_bytes
        if self.file is not None:
            self.file.check_unchanged()
            if not mapped and len(name := self.file.name()):
                columns, values = NO_BYTES, NO_BYTES if self.layout.values_in_file else values
        layout, added = np.array(self.layout, np.int64), (self.added_bytes, self.added_columns)
        return SourceArrays(layout, self.places.ravel(), columns, values, self.lookup, *added, name)

    def watched(self) -> contextlib.AbstractContextManager[None]:
        """Return a context that raises ValueError if the rows' file is changed within it."""
        return contextlib.nullcontext() if self.file is None else self.file.watched()

    def select(self, rows: np.ndarray) -> "Source":
        """Return the source of these rows, in this order. The row -1 is an empty one."""
        if not len(self.leads):
            return self
        places, leads = self.places.take(rows, axis=0), self.leads.take(rows)
        empty = np.flatnonzero(rows < 0)
        places[empty], leads[empty] = 0, -1
        return dataclasses.replace(self, places=places, leads=leads, origin=None)

    def with_added(
        self, dense: np.ndarray, columns: np.ndarray, leads: np.ndarray, lengths: np.ndarray
    ) -> "Source":
        """Return the source of these rows made monic, followed by rows that are kept dense.

        dense:   residues [row, place], of which those right of the row's leading column count
        columns: the column of each place, ascending
        leads:   each row's leading column, where it has a 1
        lengths: each row's nonzeros, that 1 included
        """
        first = np.searchsorted(columns, leads, side="right")
        at = (np.arange(len(leads)) * len(columns) + first) * dense.itemsize
        added = table_of_places(lengths, ADDED, at, (len(columns) - first) << 32 | leads)
        return self._followed_by(added, leads, dense, columns)

    def with_added_sparse(self, rows: Any) -> "Source":
        """Return the source of these rows made monic, followed by a `Matrix` of monic rows.

        That matrix is in memory, and has a value for each of its columns.
        """
        start = rows.row_start[:-1]
        at = start * rows.values.itemsize
        added = table_of_places(np.diff(rows.row_start), ADDED_SPARSE, at, start)
        return self._followed_by(added, rows.leads, rows.values, rows.columns)

    def _followed_by(
        self, added: np.ndarray, leads: np.ndarray, values: np.ndarray, columns: np.ndarray
    ) -> "Source":
        layout = self.layout._replace(monic=1)
        if not len(leads):
            return dataclasses.replace(self, layout=layout)
        assert not layout.added_size, "a source has one set of added rows"
        longest = max(layout.longest, int(added[:, LENGTH].max()))
        return dataclasses.replace(
            self,
            layout=layout._replace(added_size=values.itemsize, longest=longest),
            places=np.concatenate([self.places, added]),
            leads=np.concatenate([self.leads, leads]),
            added_bytes=as_bytes(values),
            added_columns=columns.astype(np.uint32, copy=False),
        )

    def copy(self, start: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Write all rows, of which the k-th goes to start[k]. `values` may be empty."""
        arrays, scratch = self.arrays(), np.empty(reader_bytes(self.layout.longest), np.uint8)
        first = 0
        while first < len(self.leads):
            at = start[first]
            stop = max(first + 1, int(np.searchsorted(start, at + _BATCH, "right")) - 1)
            with self.watched():
                copy_rows(arrays, first, stop, scratch, columns[at:], values[at:])
            first = stop

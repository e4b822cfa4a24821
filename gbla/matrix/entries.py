"""From entries as they come to the arrays of a `Matrix`: sorted, summed, reduced and nonzero."""

from typing import NamedTuple

import numpy as np

from schedulers.compiled.jit import compiled, internal
from schedulers.support.memory import require_tables

SIZE_LIMIT = 2**31  # Format 2 keeps bit 31 of a column for itself
_PIECE = 1 << 22


class Rows(NamedTuple):
    """The four arrays of a `Matrix`, in its order."""

    row_start: np.ndarray
    columns: np.ndarray
    value_start: np.ndarray
    values: np.ndarray


def check_shape(rows: int, columns: int) -> tuple[int, int]:
    """Return the shape, or raise ValueError if no matrix can have it."""
    for count, what in ((rows, "rows"), (columns, "columns")):
        if not 0 <= count < SIZE_LIMIT:
            raise ValueError(f"the number of {what} is {count}, and must be from 0 to 2^31 - 1")
    return int(rows), int(columns)


def offsets(lengths: np.ndarray) -> np.ndarray:
    """Return where each of these lengths starts when they are laid end to end, and the total."""
    start = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, dtype=np.int64, out=start[1:])
    return start


def residues(integers: np.ndarray, prime: int, dtype: type[np.unsignedinteger]) -> np.ndarray:
    """Return integers of any width modulo the prime: the same array if they already are."""
    if integers.dtype == dtype and integers.max(initial=0) < prime:
        return integers
    wide = np.uint64 if integers.dtype.kind == "u" else np.int64
    reduced = np.empty(len(integers), dtype)
    for at in range(0, len(integers), _PIECE):
        reduced[at : at + _PIECE] = integers[at : at + _PIECE].astype(wide, copy=False) % prime
    return reduced


@compiled
def _ascending(row_start: np.ndarray, columns: np.ndarray) -> bool:
    for row in range(len(row_start) - 1):
        part = columns[row_start[row] : row_start[row + 1]]
        descents = 0
        for at in range(len(part) - 1):
            descents += part[at] >= part[at + 1]
        if descents:
            return False
    return True


@internal
def _sift(keys: np.ndarray, root: int, count: int) -> None:
    key = keys[root]
    while 2 * root + 1 < count:
        child = 2 * root + 1
        if child + 1 < count and keys[child + 1] > keys[child]:
            child += 1
        if keys[child] <= key:
            break
        keys[root] = keys[child]
        root = child
    keys[root] = key


@compiled
def _tidy(rows: Rows, prime: int, keys: np.ndarray, values: np.ndarray) -> int:
    """Heapsort each row and add up its repeats, in place but for `values`; count what is left."""
    kept = stop = 0
    for row in range(len(rows.value_start)):
        start, stop = stop, rows.row_start[row + 1]
        count, in_order = stop - start, True
        for at in range(count):
            value = rows.values[rows.value_start[row] + at]
            keys[at] = np.int64(rows.columns[start + at]) << 32 | np.int64(value)
            in_order &= at == 0 or keys[at - 1] <= keys[at]
        if not in_order:
            for root in range(count // 2 - 1, -1, -1):
                _sift(keys, root, count)
            for last in range(count - 1, 0, -1):
                keys[0], keys[last] = keys[last], keys[0]
                _sift(keys, np.int64(0), last)
        total = 0
        for at in range(count):
            total += keys[at] & 0xFFFFFFFF
            if total >= prime:
                total -= prime
            if total and (at + 1 == count or keys[at + 1] >> 32 != keys[at] >> 32):
                rows.columns[kept], values[kept] = keys[at] >> 32, total
                kept, total = kept + 1, 0
        rows.row_start[row + 1] = kept
    return kept


def load_compiled_code() -> None:
    """Make Numba start, which takes some 50 MB once, so that a check of the memory sees that."""
    _ascending(np.zeros(1, np.int64), np.zeros(0, np.uint32))


def normalise(rows: Rows, width: int, prime: int) -> Rows:
    """Return rows that keep the promises of `Matrix`. The arrays given are used up.

    The offsets must be sound and the values below the prime. Columns out of range are refused.
    Values stay shared unless some row needs sorting or holds a zero.
    """
    row_start, columns, value_start, values = rows
    if len(columns) and columns.max() >= width:
        at = int(columns.argmax())
        row = np.searchsorted(row_start, at, "right") - 1
        raise ValueError(f"row {row}: column {columns[at]} is out of range for {width} columns")
    if values.min(initial=1) > 0 and _ascending(row_start, columns):
        return rows
    longest = int(np.diff(row_start).max(initial=0))
    size = len(columns) * values.itemsize + 8 * (longest + len(row_start))
    require_tables(size, "sorting the rows")
    tidied = np.empty(len(columns), values.dtype)
    apart = rows._replace(value_start=value_start.copy())  # it may be a view of row_start
    kept = _tidy(apart, prime, np.empty(longest, np.int64), tidied)
    return Rows(row_start, columns[:kept], row_start[:-1], tidied[:kept])


@compiled
def _count(row_of: np.ndarray, counts: np.ndarray) -> None:
    for row in row_of:
        counts[row] += 1


@compiled
def _scatter(row_of: np.ndarray, columns: np.ndarray, values: np.ndarray, rows: Rows) -> None:
    """Append each entry to its row; `rows.value_start` holds the next free place of each."""
    for entry in range(len(row_of)):
        at = rows.value_start[row_of[entry]]
        rows.value_start[row_of[entry]] = at + 1
        rows.columns[at], rows.values[at] = columns[entry], values[entry]


class Entries:
    """Collects entries in any order, a batch at a time, and compresses them into rows."""

    def __init__(self, shape: tuple[int, int], prime: int, dtype: type[np.unsignedinteger]) -> None:
        self._shape, self._prime, self._dtype = shape, prime, dtype
        self._batches: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._count = 0

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Copy entries whose indices, from 0, the caller has checked. Values are any integers."""
        values = residues(values, self._prime, self._dtype)
        kept = values != 0
        batch = rows[kept].astype(np.uint32), columns[kept].astype(np.uint32), values[kept]
        self._batches.append(batch)
        self._count += len(batch[0])
        require_tables(self._count * (4 + values.itemsize), "holding the entries")

    def compress(self) -> Rows:
        """Return the normalised rows. Repeated entries add up."""
        height, width = self._shape
        require_tables(32 * height + 8 * self._count, f"a matrix of {height} rows")
        counts = np.zeros(height, np.int64)
        for batch in self._batches:
            _count(batch[0], counts)
        row_start = offsets(counts)
        counts[:] = row_start[:-1]
        columns, values = np.empty(self._count, np.uint32), np.empty(self._count, self._dtype)
        self._batches.reverse()
        while self._batches:
            _scatter(*self._batches.pop(), Rows(row_start, columns, counts, values))
        return normalise(Rows(row_start, columns, row_start[:-1], values), width, self._prime)

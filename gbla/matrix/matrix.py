"""A sparse matrix over a prime field."""

import functools
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gbla.support.primes import check_prime
from schedulers.support.memory import require_memory, surely_fits
from schedulers.support.progress import Bar, progress

if TYPE_CHECKING:
    from gbla.matrix.source import Source

_ENTRY_ARRAYS = ("columns", "value_start", "values")
_ROWS_AT_ONCE = 1 << 18


def value_type(prime: int) -> type[np.unsignedinteger]:
    """Return the type in which a matrix keeps its values."""
    return np.uint16 if prime < 2**16 else np.uint32


class Sizes(NamedTuple):
    """What is known of a matrix before its rows are."""

    rows: int
    columns: int
    nonzeros: int
    prime: int


@dataclass(frozen=True, eq=False, repr=False)
class Matrix:
    """Compressed rows, of which several may share one list of values (one polynomial).

    Row i has the columns `columns[row_start[i]:row_start[i + 1]]`, strictly ascending, and as many
    values, each in 1..prime-1, from `values[value_start[i]]` on. The arrays are contiguous and
    are never changed. Compiled code relies on all this without checking, and so does the
    constructor: get a matrix from `gbla.load` or `Matrix.from_scipy`, which make sure of it.

    A large matrix may hold only `row_start`, and make its rows on demand from a file, from
    polynomials or from another matrix. Its other three arrays are then built when one of them is
    first asked for, which needs the memory for them. `row`, `take` and `batches` need none.
    """

    prime: int
    shape: tuple[int, int]  # each below 2^31
    row_start: np.ndarray  # int64 [rows + 1]
    columns: np.ndarray  # uint32 [nonzeros]
    value_start: np.ndarray  # int64 [rows]
    values: np.ndarray  # value_type(prime)

    @classmethod
    def from_scipy(cls, array: Any, prime: int) -> "Matrix":
        """Return a SciPy sparse matrix of any format, or a dense array, modulo a prime.

        Values must be whole, of any type or size, or residues modulo this prime, as FLINT and
        `galois` have them. Repeated entries add up without overflow. The argument is neither
        changed nor kept.
        """
        from gbla.matrix.from_arrays import compress_array  # brings in Numba

        prime = check_prime(prime)
        shape, rows = compress_array(array, prime, value_type(prime))
        return cls(prime, shape, *rows)

    @classmethod
    def of_source(cls, source: "Source") -> "Matrix":
        """Return the matrix that makes its rows on demand from a source (for gbla's own use)."""
        matrix, layout = object.__new__(cls), source.layout
        shape = len(source.leads), layout.width
        row_start = np.concatenate([[0], np.cumsum(source.lengths)])
        vars(matrix).update(prime=layout.prime, shape=shape, row_start=row_start)
        vars(matrix).update(leads=source.leads, source=source)
        return matrix

    if not TYPE_CHECKING:  # type checkers would take it to allow any attribute

        def __getattr__(self, name: str) -> Any:
            if name not in _ENTRY_ARRAYS or "source" not in vars(self):
                raise AttributeError(f"'Matrix' object has no attribute {name!r}")
            whole = self.take(np.arange(self.shape[0]))
            vars(self).update({array: getattr(whole, array) for array in _ENTRY_ARRAYS})
            return vars(self)[name]

    def __reduce__(self) -> tuple[Any, ...]:
        arrays = self.row_start, self.columns, self.value_start, self.values
        return Matrix, (self.prime, self.shape, *arrays)

    @property
    def in_memory(self) -> bool:
        """Whether the matrix holds `columns`, `value_start` and `values`."""
        return "columns" in vars(self)

    @functools.cached_property
    def source(self) -> "Source":
        """The rows, in the form in which compiled tasks read them."""
        from gbla.matrix.source import Source  # brings in Numba

        return Source.of_arrays(self)

    @property
    def nonzeros(self) -> int:
        return int(self.row_start[-1])

    @functools.cached_property
    def leads(self) -> np.ndarray:
        """The first column of each row, as int64, or -1 for an empty row."""
        leads, start = np.full(self.shape[0], -1), self.row_start[:-1]
        filled = start < self.row_start[1:]
        leads[filled] = self.columns[start[filled]]
        return leads

    def without_empty_rows(self) -> "Matrix":
        """Return the rows that have entries. That takes memory for those rows alone."""
        start = self.row_start
        rows = [np.zeros(0, np.int64)]
        for first in range(0, self.shape[0], _ROWS_AT_ONCE):
            rows.append(first + np.flatnonzero(np.diff(start[first : first + _ROWS_AT_ONCE + 1])))
        filled = np.concatenate(rows)
        if not self.in_memory:
            return self.select(filled)
        arrays = np.append(start[filled], start[-1]), self.columns, self.value_start[filled]
        return Matrix(self.prime, (len(filled), self.shape[1]), *arrays, self.values)

    def to_scipy(self) -> Any:
        """Return a copy as a `scipy.sparse.csr_array` of int64 values in 1..prime-1."""
        import scipy.sparse

        values = self.row_values(0, self.shape[0]).astype(np.int64)
        arrays = values, self.columns.astype(np.int64), self.row_start.copy()
        return scipy.sparse.csr_array(arrays, shape=self.shape)

    def row(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns and the values of one row."""
        index = range(self.shape[0])[index]
        if not self.in_memory and not surely_fits(8 * self.nonzeros):
            return self.take(np.array([index])).row(0)
        start, stop = self.row_start[index], self.row_start[index + 1]
        first = self.value_start[index]
        return self.columns[start:stop], self.values[first : first + stop - start]

    def row_values(self, first: int, stop: int) -> np.ndarray:
        """Return the values of the rows first..stop-1, one for each of their nonzeros."""
        if not self.in_memory:
            return self.part(first, stop).row_values(0, stop - first)
        start = self.row_start[first : stop + 1]
        shift = self.value_start[first:stop] - start[:-1]
        if len(shift) and (shift == shift[0]).all():
            return self.values[start[0] + shift[0] : start[-1] + shift[0]]
        return self.values[np.arange(start[0], start[-1]) + np.repeat(shift, np.diff(start))]

    def take(self, rows: np.ndarray) -> "Matrix":
        """Return these rows, in this order, as a matrix in memory. Values stay shared."""
        selected, dtype = self.select(rows), np.dtype(value_type(self.prime))
        source, start = selected.source, selected.row_start
        shared = source.shared_values()
        size, shape = int(start[-1]), (len(rows), self.shape[1])
        purpose = f"holding a {shape[0]}×{shape[1]} matrix with {size} nonzeros"
        require_memory(size * (4 + (0 if shared else dtype.itemsize)), purpose)
        columns, values = np.empty(size, np.uint32), np.empty(0 if shared else size, dtype)
        source.copy(start, columns, values)
        return Matrix(self.prime, shape, start, columns, *(shared or (start[:-1], values)))

    def select(self, rows: np.ndarray) -> "Matrix":
        """Return these rows, in this order, as a matrix that makes them on demand."""
        rows = np.asarray(rows, np.int64)
        if len(rows) and not 0 <= rows.min() <= rows.max() < self.shape[0]:
            raise IndexError(f"a row is out of range for a matrix of {self.shape[0]} rows")
        return Matrix.of_source(self.source.select(rows))

    def part(self, first: int, stop: int) -> "Matrix":
        """Return the rows first..stop-1 as a matrix in memory, without copying if they are."""
        if not self.in_memory:
            return self.take(np.arange(first, stop))
        start = self.row_start[first : stop + 1]
        arrays = self.columns[start[0] : start[-1]], self.value_start[first:stop], self.values
        return Matrix(self.prime, (stop - first, self.shape[1]), start - start[0], *arrays)

    def row_batches(self, nonzeros: int = 1 << 18) -> Iterator[tuple[int, int]]:
        """Yield (first, stop) for runs of rows that hold about so many nonzeros, or one row."""
        first = 0
        while first < self.shape[0]:
            fitting = np.searchsorted(self.row_start, self.row_start[first] + nonzeros, "right") - 1
            stop = min(max(int(fitting), first + 1), first + nonzeros)
            yield first, stop
            first = stop

    def batches(
        self, nonzeros: int = 1 << 18, bar: Bar | None = None
    ) -> Iterator[tuple[int, "Matrix"]]:
        """Yield the first row and the `part` of each of `row_batches`, counting on `bar`."""
        for first, stop in self.row_batches(nonzeros):
            yield first, self.part(first, stop)
            if bar is not None:
                bar.advance(int(self.row_start[stop] - self.row_start[first]))

    def digest(self) -> str:
        """Return the SHA-256 of all row lengths, columns and values, as little-endian uint32."""
        digest = hashlib.sha256(np.diff(self.row_start).astype("<u4").data)
        with progress("hashing", 2 * self.nonzeros) as bar:
            for _, part in self.batches(bar=bar):
                digest.update(part.columns.astype("<u4", copy=False).data)
            for _, part in self.batches(bar=bar):
                digest.update(part.row_values(0, part.shape[0]).astype("<u4").data)
        return digest.hexdigest()

    def __repr__(self) -> str:
        rows, columns = self.shape
        return f"<Matrix {rows}×{columns} mod {self.prime}, {self.nonzeros} nonzeros>"

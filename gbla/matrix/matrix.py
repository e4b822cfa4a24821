"""A sparse matrix over a prime field."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gbla.support.primes import check_prime


def value_type(prime: int) -> type[np.unsignedinteger]:
    """Return the type in which a matrix keeps its values."""
    return np.uint16 if prime < 2**16 else np.uint32


@dataclass(frozen=True, eq=False, repr=False)
class Matrix:
    """Compressed rows, of which several may share one list of values (one polynomial).

    Row i has the columns `columns[row_start[i]:row_start[i + 1]]`, strictly ascending, and as many
    values, each in 1..prime-1, from `values[value_start[i]]` on. The arrays are contiguous and
    are never changed. Compiled code relies on all this without checking, and so does the
    constructor: get a matrix from `gbla.load` or `Matrix.from_scipy`, which make sure of it.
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

        Values must be whole, of any type or size. Repeated entries add up without overflow.
        The argument is neither changed nor kept.
        """
        from gbla.matrix.from_arrays import compress_array  # brings in Numba

        prime = check_prime(prime)
        shape, rows = compress_array(array, prime, value_type(prime))
        return cls(prime, shape, *rows)

    def to_scipy(self) -> Any:
        """Return a copy as a `scipy.sparse.csr_array` of int64 values in 1..prime-1."""
        import scipy.sparse

        values = self.row_values(0, self.shape[0]).astype(np.int64)
        arrays = values, self.columns.astype(np.int64), self.row_start.copy()
        return scipy.sparse.csr_array(arrays, shape=self.shape)

    @property
    def nonzeros(self) -> int:
        return len(self.columns)

    def row(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns and the values of one row."""
        index = range(self.shape[0])[index]
        start, stop = self.row_start[index], self.row_start[index + 1]
        first = self.value_start[index]
        return self.columns[start:stop], self.values[first : first + stop - start]

    def row_values(self, first: int, stop: int) -> np.ndarray:
        """Return the values of the rows first..stop-1, one for each of their nonzeros."""
        start = self.row_start[first : stop + 1]
        shift = self.value_start[first:stop] - start[:-1]
        if len(shift) and (shift == shift[0]).all():
            return self.values[start[0] + shift[0] : start[-1] + shift[0]]
        return self.values[np.arange(start[0], start[-1]) + np.repeat(shift, np.diff(start))]

    def row_batches(self, nonzeros: int = 1 << 18) -> Iterator[tuple[int, int]]:
        """Yield (first, stop) for runs of rows that hold about so many nonzeros, or one row."""
        first = 0
        while first < self.shape[0]:
            fitting = np.searchsorted(self.row_start, self.row_start[first] + nonzeros, "right") - 1
            stop = min(max(int(fitting), first + 1), first + nonzeros)
            yield first, stop
            first = stop

    def digest(self) -> str:
        """Return the SHA-256 of all row lengths, columns and values, as little-endian uint32."""
        digest = hashlib.sha256(np.diff(self.row_start).astype("<u4").data)
        digest.update(self.columns.astype("<u4", copy=False).data)
        for first, stop in self.row_batches():
            digest.update(self.row_values(first, stop).astype("<u4").data)
        return digest.hexdigest()

    def __repr__(self) -> str:
        rows, columns = self.shape
        return f"<Matrix {rows}×{columns} mod {self.prime}, {self.nonzeros} nonzeros>"

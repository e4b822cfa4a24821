"""Counting independent vectors by plain elimination, for the check of an echelon form."""

import os
import weakref
from collections.abc import Iterator
from typing import IO

import numpy as np

from gbla.matrix.entries import Rows
from gbla.matrix.matrix import value_type
from gbla.support.temporary import require_disk, temporary_file
from schedulers.compiled.jit import compiled
from schedulers.support.memory import available_memory, require_memory, surely_fits

_FOLDS = 3  # sums that each entry of a folded vector goes into
_PURPOSE = "verifying the result"


@compiled
def _add_rows(rows: Rows, factors: np.ndarray, sums: np.ndarray, p: int, cancel: bool) -> None:
    """Add multiples of each row in turn to the vectors `sums[:, lane]`, kept modulo p in uint64.

    The multiple is `factors[row, lane]`; with `cancel` it is `factors[row, 0]` times the vector's
    entry in the row's leading column. A sum that wraps is less than the product just added, so
    there is room to add 2^64 mod p to it.
    """
    lanes, carry = sums.shape[1], (np.uint64(0) - p) % p
    multiples = np.empty(lanes, np.uint32)
    for row in range(len(rows.value_start)):
        start, active = rows.row_start[row], False
        for lane in range(lanes):
            if cancel:
                entry = sums[rows.columns[start], lane] % p
                multiples[lane] = entry * np.uint64(factors[row, 0]) % p
            else:
                multiples[lane] = factors[row, lane]
            active |= multiples[lane] != 0
        for at in range(start, rows.row_start[row + 1] if active else start):
            column, value = rows.columns[at], np.uint64(rows.values[at])
            for lane in range(lanes):
                product = np.uint64(multiples[lane]) * value
                total = sums[column, lane] + product
                sums[column, lane] = total + (carry if total < product else np.uint64(0))


def _basis(sums: np.ndarray, prime: int) -> Rows:
    """Return a basis of the span of sums[:, lane], each row zero in the earlier rows' leads."""
    sums %= np.uint64(prime)
    support = np.flatnonzero(sums.any(axis=1))
    vectors = np.ascontiguousarray(sums[support].T)
    for index, vector in enumerate(vectors):
        if vector.any():
            lead, later = (vector != 0).argmax(), vectors[index + 1 :]
            multiples = later[:, lead] * pow(-int(vector[lead]), -1, prime) % prime
            later += np.outer(multiples, vector)
            later -= later // prime * prime
    basis = vectors[vectors.any(axis=1)]
    rows, places = np.nonzero(basis)
    start = np.searchsorted(rows, np.arange(len(basis) + 1))
    values = basis[rows, places].astype(value_type(prime))
    return Rows(start, support[places].astype(np.uint32), start[:-1], values)


class _Bases:
    """Bases with their factors, in order. Those that find no room lie in a temporary file."""

    def __init__(self) -> None:
        self._held: list[tuple[Rows, np.ndarray]] = []
        self._bytes = self._stored = 0
        self._file: IO[bytes] | None = None

    def append(self, basis: Rows, factors: np.ndarray) -> None:
        size = basis.columns.nbytes + basis.values.nbytes
        self._bytes += size
        if self._file is None and (
            surely_fits(self._bytes) or self._bytes < available_memory() / 2
        ):
            self._held.append((basis, factors))
            return
        if self._file is None:
            self._file = temporary_file([], _PURPOSE)
            weakref.finalize(self, self._file.close)
        require_disk(size, _PURPOSE)
        self._file.seek(0, os.SEEK_END)
        for array in (*basis, factors):
            np.save(self._file, array)
        self._stored += 1

    def __iter__(self) -> Iterator[tuple[Rows, np.ndarray]]:
        yield from self._held
        if (file := self._file) is not None:
            file.seek(0)
            for _ in range(self._stored):
                yield Rows(*(np.load(file) for _ in Rows._fields)), np.load(file)


class RankCounter:
    """A certain lower bound, `rank`, on the rank of vectors of one length that come in batches.

    Vectors longer than `most` are first folded to that length by a random sparse matrix. That can
    only lower their rank, and seldom does if `most` is twice the rank or more.
    """

    def __init__(self, length: int, most: int, prime: int, random: np.random.Generator) -> None:
        self.rank, self.is_exact = 0, length <= most
        self._prime, self._length = prime, min(length, most)
        self._bases = _Bases()
        if not self.is_exact:
            require_memory(48 * _FOLDS * length, _PURPOSE)
            share, start = most // _FOLDS, _FOLDS * np.arange(length + 1)
            places = random.integers(share, size=(length, _FOLDS)) + share * np.arange(_FOLDS)
            values = random.integers(1, prime, places.size, value_type(prime))
            self._fold = Rows(start, places.astype(np.uint32).ravel(), start[:-1], values)

    def add(self, vectors: np.ndarray) -> None:
        """Take in the vectors `vectors[:, lane]`, of residues."""
        prime, lanes = np.uint64(self._prime), vectors.shape[1]
        size = lanes * (64 * self._length + 4 * len(vectors))
        if lanes > 1 and not surely_fits(size) and size > available_memory():
            for half in np.array_split(vectors, 2, axis=1):
                self.add(half)
            return
        require_memory(size, _PURPOSE)
        if self.is_exact:
            sums = vectors.astype(np.uint64, order="C")
        else:
            sums = np.zeros((self._length, lanes), np.uint64)
            _add_rows(self._fold, vectors.astype(np.uint32, order="C"), sums, prime, False)
        for basis, factors in self._bases:
            _add_rows(basis, factors, sums, prime, True)
        found = _basis(sums, self._prime)
        inverses = [
            pow(-lead, -1, self._prime) for lead in found.values[found.value_start].tolist()
        ]
        self._bases.append(found, np.array(inverses, np.uint32).reshape(-1, 1))
        self.rank += len(inverses)

"""Completing a symmetric or skew-symmetric matrix from the entries that its file stores.

A file should store one entry of each mirrored pair, and it may take that from either triangle. Some
store both. Such a file is read if the two triangles agree in full, and is refused otherwise.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from gbla.matrix.entries import residues
from gbla.matrix.matrix import value_type
from schedulers.support.memory import require_memory, require_tables
from schedulers.support.streams import warn

Batch = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows and columns from 0, and values


def _summed(triangle: list[Batch], prime: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the places that are stored, as row × 2^32 + column, and the sum at each."""
    rows, columns, values = (np.concatenate(parts) for parts in zip(*triangle, strict=True))
    places, which = np.unique(rows.astype(np.int64) << 32 | columns, return_inverse=True)
    sums = np.zeros(len(places), np.int64)
    np.add.at(sums, which, values.astype(np.int64))
    return places, sums % prime


def _stored_twice(lower: list[Batch], upper: list[Batch], prime: int, symmetry: str) -> bool:
    """Tell whether the triangles, both given as lower ones, overlap. If so they must be equal."""
    require_memory(80 * sum(len(batch[0]) for batch in lower + upper), "comparing the triangles")
    sides = _summed(lower, prime), _summed(upper, prime)
    places = np.union1d(sides[0][0], sides[1][0])
    if len(places) == len(sides[0][0]) + len(sides[1][0]):
        return False
    values = np.zeros((2, len(places)), np.int64)
    for side, (stored, sums) in zip(values, sides, strict=True):
        side[np.searchsorted(places, stored)] = sums
    if (wrong := values[0] != values[1]).any():
        row, column = (index + 1 for index in divmod(int(places[wrong.argmax()]), 2**32))
        raise ValueError(
            f"the matrix is called {symmetry} but stores both triangles, and they disagree at "
            f"({row}, {column}) and ({column}, {row}): if it is not {symmetry}, call it general"
        )
    return True


def mirrored(batches: Iterable[Batch], prime: int, symmetry: str) -> Iterator[Batch]:
    """Yield all entries of the matrix. `symmetry` is the banner's word; values are int64."""
    sign = -1 if symmetry == "skew-symmetric" else 1
    lower: list[Batch] = []
    upper: list[Batch] = []  # mirrored into the lower triangle
    count = 0
    for rows, columns, values in batches:
        require_tables(8 * (count := count + len(rows)), "holding the entries")
        on = rows == columns
        yield rows[on], columns[on], values[on]
        for side, down, across, factor in ((lower, rows, columns, 1), (upper, columns, rows, sign)):
            if (off := down > across).any():
                reduced = residues(factor * values[off], prime, value_type(prime))
                side.append((down[off].astype(np.uint32), across[off].astype(np.uint32), reduced))
    if lower and upper and _stored_twice(lower, upper, prime, symmetry):
        warn(f"the {symmetry} matrix stores both triangles; they agree, and are read once")
        upper.clear()
    for side in (lower, upper):
        side.reverse()
        while side:
            rows, columns, values = side.pop()
            yield rows, columns, values
            yield columns, rows, sign * values.astype(np.int64)

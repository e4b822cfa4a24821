"""The paper's structured Gaussian elimination of D, one multiline at a time.

A multiline (a single row, outside that layout) is reduced by every earlier pivot, not only at its
head as Algorithm 3 is printed, and then becomes a pivot itself.
"""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import STRIP, carve, carved_bytes, inverse, is_zero, kernel
from gbla.kernels.simd.axpy import axpy, fold, sum_limit


class StructuredSizes(NamedTuple):
    prime: int
    lines: int
    columns: int  # a multiple of STRIP
    multilines: int
    sorted: int  # whether pivots are applied by column, or as they were found; if so, lines is 1
    trigger: int  # t: additions to the waiting list after which a worker must take from it


class StructuredArrays(NamedTuple):
    sizes: np.ndarray
    dense: np.ndarray  # D, with a multiline for a panel
    pivots: np.ndarray  # element [multiline, column, line]: the pivots, as dense multilines
    leads: np.ndarray  # int64 [row]: 1 + its pivot column, or 0
    owners: np.ndarray  # int64 [column]: 1 + the row that is its pivot, or 0
    status: np.ndarray  # these three are the waiting list's
    applied: np.ndarray
    shared: np.ndarray


def structured_scratch(sizes: StructuredSizes) -> int:
    return carved_bytes(4 * sizes.lines**2, 8 * sizes.lines * sizes.columns)


@kernel
def _exchange(rows: np.ndarray, sums: np.ndarray, n: int, store: bool) -> None:
    """Copy a panel of D to the sums, or back."""
    for start in range(0, len(rows), STRIP * n):
        side_by_side = sums[start:]
        for line in range(n):
            piece = rows[start + line * STRIP :]
            for lane in range(STRIP):
                if store:
                    piece[lane] = side_by_side[np.uint64(lane * n + line)]
                else:
                    side_by_side[np.uint64(lane * n + line)] = piece[lane]


@kernel
def _subtract(
    a: StructuredArrays, s: StructuredSizes, source: int, sums: np.ndarray, scalars: np.ndarray
) -> None:
    """Clear the pivot columns of a pivot multiline, whose lines are reduced by each other."""
    n, first = s.lines, s.columns
    for line in range(n):
        column = a.leads[source * n + line] - 1
        for row in range(n):
            scalars[line * n + row] = fold(sums[column * n + row], s.prime) if column >= 0 else 0
        if column >= 0:
            first = min(first, column - column % STRIP)
    no_positions, _ = carve(scalars, 0, 0, np.uint32)
    values = a.pivots[(source * s.columns + first) * n :]
    axpy(sums[first * n :], scalars, n, no_positions, values, s.columns - first, sum_limit(s.prime))


@kernel
def _make_pivot(a: StructuredArrays, s: StructuredSizes, target: int, sums: np.ndarray) -> None:
    """Bring the lines of a fully reduced multiline to their reduced form, and record them."""
    n = s.lines
    for line in range(n):
        start = 0
        while start < len(sums) and sums[start + line] == 0:
            start += n
        if start == len(sums):
            continue
        factor = inverse(sums[start + line], s.prime)
        for place in range(start + line, len(sums), n):
            sums[place] = fold(sums[place] * factor, s.prime)
        for other in range(n):
            factor = sums[start + other]
            if other != line and factor != 0:
                for place in range(start, len(sums), n):
                    total = sums[place + other] - factor * sums[place + line]
                    sums[place + other] = fold(total, s.prime)
        a.leads[target * n + line] = 1 + start // n
        a.owners[start // n] = 1 + target * n + line
    pivot = a.pivots[target * len(sums) :]
    for index in range(len(sums)):
        pivot[index] = sums[index]


@kernel
def reduce_multiline(
    a: StructuredArrays, s: StructuredSizes, target: int, first: int, last: int, scratch: np.ndarray
) -> bool:
    """Reduce a multiline by the pivots first..last, and make it one if those are all before it.

    Return whether it is finished: a pivot, or zero.
    """
    n = s.lines
    if first > 0 and last < target and is_zero(a.leads[first * n : last * n]):
        return False  # as it was when it last went back to the waiting list
    scalars, free = carve(scratch, 0, n * n, np.int32)
    sums, _ = carve(scratch, free, n * s.columns, np.int64)
    rows = a.dense[target * len(sums) : (target + 1) * len(sums)]
    _exchange(rows, sums, n, False)
    if s.sorted:
        for column in range(s.columns):
            if first < a.owners[column] <= last:
                _subtract(a, s, a.owners[column] - 1, sums, scalars)
    else:
        for source in range(first, last):
            if not is_zero(a.leads[source * n : (source + 1) * n]):
                _subtract(a, s, source, sums, scalars)
    for index in range(len(sums)):
        sums[index] = fold(sums[index], s.prime)
    if is_zero(sums):
        return True
    if last == target:
        _make_pivot(a, s, target, sums)
    _exchange(rows, sums, n, True)
    return last == target

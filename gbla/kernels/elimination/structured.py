"""The paper's structured Gaussian elimination of D, one multiline at a time.

A multiline (a single row, outside that layout) is reduced by every earlier pivot, not only at its
head as Algorithm 3 is printed, and then becomes a pivot itself.

Throughout, n is the number of lines in a multiline, and `sums` is int64 [column, line]: the
multiline that is being reduced. `gbla.kernels.simd.axpy` shows why those cannot overflow; every
other product here is of two elements, and is folded at once.
"""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import STRIP, carve, carved_bytes, inverse, is_zero, kernel
from gbla.kernels.simd.axpy import axpy, fold, sum_limit


class StructuredSizes(NamedTuple):
    prime: int
    lines: int  # 1, 2 or 4
    columns: int  # a multiple of STRIP
    multilines: int
    sorted: int  # 1 to apply the pivots by column, which needs lines = 1; 0 in the order found
    trigger: int  # the paper's t: after so many additions in a row, a worker takes from the list


class StructuredArrays(NamedTuple):
    sizes: np.ndarray
    dense: np.ndarray  # D, with a multiline for a panel
    pivots: np.ndarray  # element [multiline, column, line]: the pivots, as dense multilines
    leads: np.ndarray  # int64 [row]: 1 + its pivot column, or 0
    owners: np.ndarray  # int64 [column]: 1 + the row that is its pivot, or 0
    # The state of the waiting list (see `waiting`).
    status: np.ndarray  # int64 [multiline]: taken, listed or finished
    applied: np.ndarray  # int64 [multiline]: it has been reduced by the multilines before this one
    shared: np.ndarray  # int64: the lock and the counters


def structured_scratch(sizes: StructuredSizes) -> int:
    """Return the bytes of scratch space that `reduce_multiline` needs."""
    return carved_bytes(4 * sizes.lines**2, 8 * sizes.lines * sizes.columns)


@kernel
def _exchange(rows: np.ndarray, sums: np.ndarray, n: int, store: bool) -> None:
    """Copy a panel of D to the sums, or with `store` copy the centred sums back to the panel."""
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
    """Subtract the multiple of the pivot multiline `source` that clears its pivot columns.

    At least one of its lines is nonzero. Each is monic, and zero in the others' pivot columns, so
    the multipliers can be read off the sums. `scalars` is room for n × n int32.
    """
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
    """Bring the n lines in the sums to reduced form, and record them as the pivot `target`.

    The sums must be centred, and zero in all earlier pivot columns. Lines may turn out to be zero.
    This writes the multiline's `pivots` and `leads`, and the `owners` of its pivot columns.
    """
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
    """Reduce the multiline `target` of D, in place, by the pivot multilines first..last.

    Those must be finished, and the ones before `first` must have been applied already. If `last`
    equals `target`, no earlier pivot remains, and the multiline becomes a pivot itself. Return
    whether it is finished, which it is as a pivot or when it has become zero.
    """
    n = s.lines
    if first > 0 and last < target and is_zero(a.leads[first * n : last * n]):
        return False  # there is no new pivot since it was last put on the waiting list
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

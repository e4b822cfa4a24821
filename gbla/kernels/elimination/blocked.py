"""The steps of a blocked, rank-revealing elimination of D, in the layout of `arrange`.

FACTOR  finds rows R that span a panel, and the matrix T that brings them to reduced echelon form.
        It looks at no more columns than it must: a strip or two if the panel has full rank.
APPLY   replaces the panel by E = T·R, and packs the rows of E in pairs.
GATHER  copies the entries L that a later panel Q has in the pivot columns of E.
UPDATE  replaces Q by Q − L·E.
SCAN    notes whether a panel has become zero.

APPLY and UPDATE are matrix products, whose inner dimension is the panel's rank, and can be divided
among tasks by columns. Where they are not divided, PIVOT is FACTOR and APPLY in one task, and
ELIMINATE is GATHER and UPDATE in one.

A *tile* is one strip of columns of one panel: element [height, STRIP]. *Packed* rows are
interleaved in pairs, as `subtract_dense` takes its sources. A rank is at most MAX_HEIGHT, so a
product has at most 64 terms, which is within what `subtract_dense` can sum without overflow.
"""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import (
    PAIR,
    STRIP,
    carve,
    carved_bytes,
    copy,
    fill,
    inverse,
    is_zero,
    kernel,
    multiply,
    named,
)
from gbla.kernels.simd.products import subtract_dense

KINDS = ("factor", "apply", "gather", "update", "pivot", "eliminate", "scan")
FACTOR, APPLY, GATHER, UPDATE, PIVOT, ELIMINATE, SCAN = range(len(KINDS))
MAX_HEIGHT = 128


class BlockedSizes(NamedTuple):
    prime: int
    height: int  # rows in a panel: even, and at most MAX_HEIGHT
    width: int  # of D, in strips


class BlockedArrays(NamedTuple):
    sizes: np.ndarray
    dense: np.ndarray  # D; of a panel that has become E, only the first `rank` rows count
    packed: np.ndarray  # element [panel, strip, pair of rows, STRIP, 2]: E
    factors: np.ndarray  # element [panel, height, height]: L, or -T once the panel is factored
    leads: np.ndarray  # int64 [panel, height]: 1 + each pivot column, ascending, then zeros
    spanning: np.ndarray  # int64 [panel, height]: the rows R, numbered within their panel
    nonzero: np.ndarray  # uint8 [panel]: what SCAN found


def blocked_scratch(sizes: BlockedSizes, itemsize: int) -> int:
    """Return the bytes of scratch space that `blocked_task` needs."""
    tile, height = sizes.height * STRIP * itemsize, sizes.height
    return carved_bytes(tile, 3 * tile, PAIR * itemsize, 2 * height * itemsize, height)


@kernel
def _interleave(first: np.ndarray, second: np.ndarray, pair: np.ndarray) -> None:
    """Write the first STRIP elements of two rows to a pair, element [STRIP, 2]."""
    for lane in range(STRIP):
        pair[2 * lane], pair[2 * lane + 1] = first[lane], second[lane]


@kernel
def _pack_rows(tile: np.ndarray, rows: np.ndarray, packed: np.ndarray) -> None:
    """Pack the listed rows of a tile.

    If their number is odd, the last is paired with a copy of itself, whose coefficient must be
    zero.
    """
    for index in range(0, len(rows), 2):
        first, second = rows[index], rows[min(index + 1, len(rows) - 1)]
        _interleave(tile[first * STRIP :], tile[second * STRIP :], packed[index * STRIP :])


@kernel
def _subtract_product(
    tile: np.ndarray, left: np.ndarray, stride: int, right: np.ndarray, inner: int, prime: int
) -> None:
    """Set tile -= left · right, skipping what is plainly zero.

    tile:  element [an even number of rows, STRIP]
    left:  element [row, stride], of which `inner` columns count; if that is odd, the next is zero
    right: `inner` packed rows
    """
    pairs = (inner + 1) // 2
    if pairs == 0 or (right[0] == 0 and is_zero(right[: pairs * PAIR])):
        return
    for row in range(0, len(tile) // STRIP, 2):
        first, second = left[row * stride :], left[(row + 1) * stride :]
        if first[0] != 0 or not (is_zero(first[:inner]) and is_zero(second[:inner])):
            subtract_dense(tile[row * STRIP :], right, first, second, pairs, prime)


@kernel
def _clear_column(
    work: np.ndarray, row: int, lane: int, s: BlockedSizes, pivot: np.ndarray, left: np.ndarray
) -> None:
    """Do one Gauss-Jordan step on the nonzero entry (row, lane) of the first tile of `work`.

    The entry becomes 1, and the rest of its column zero. The other tiles of `work` undergo the same
    row operations. `pivot` [STRIP, 2] and `left` [height, 2] are scratch space whose odd entries
    are zero.
    """
    size = s.height * STRIP
    factor = inverse(np.int64(work[row * STRIP + lane]), s.prime)
    for other in range(s.height):
        left[2 * other] = 0 if other == row else work[other * STRIP + lane]
    for start in range(0, len(work), size):
        tile = work[start : start + size]
        piece = tile[row * STRIP : (row + 1) * STRIP]
        if not is_zero(piece):
            for index in range(STRIP):
                piece[index] = pivot[2 * index] = multiply(np.int64(piece[index]), factor, s.prime)
            _subtract_product(tile, left, np.int64(2), pivot, np.int64(1), s.prime)


@kernel
def _negate_row(work: np.ndarray, row: int, height: int, rank: int, target: np.ndarray) -> None:
    """Write minus the `rank` weights of a row of `work` (see `_factor`) to `target`.

    For p = 2 the result, -1, is not centred. A coefficient need not be, as long as it is no larger.
    """
    for first in range(0, rank, STRIP):
        piece = work[(height * (1 + first // STRIP) + row) * STRIP :]
        for index in range(min(STRIP, rank - first)):
            target[first + index] = -piece[index]


@kernel
def _factor(
    a: BlockedArrays, s: BlockedSizes, panel: int, scratch: np.ndarray, cancelled: np.ndarray
) -> None:
    """Find a panel's rows R, its pivot columns and -T: write `spanning`, `leads` and `factors`.

    This is Gauss-Jordan elimination on a copy of one tile at a time, which leaves the panel as it
    is. The row operations so far are recorded as *weights*: each row now stands for a weighted sum
    of the rows R, plus its original self unless it is one of them. One product with the weights
    therefore brings the next tile up to date. The panel's `leads` must be zero to begin with.
    """
    height, size = s.height, s.height * STRIP
    packed, free = carve(scratch, 0, size, a.dense.dtype)
    # The copy of the tile, and then the weights, as tiles that the same row operations act on.
    work, free = carve(scratch, free, size * (2 + (height - 1) // STRIP), a.dense.dtype)
    pivot, free = carve(scratch, free, PAIR, a.dense.dtype)
    left, free = carve(scratch, free, 2 * height, a.dense.dtype)
    is_pivot, _ = carve(scratch, free, height, np.uint8)
    negated = a.factors[panel * height * height : (panel + 1) * height * height]
    spanning = a.spanning[panel * height :]
    for array in (work, pivot, left, negated):
        fill(array, 0)
    fill(is_pivot, 0)
    rank = np.int64(0)
    for strip in range(s.width):
        tile = a.dense[(panel * s.width + strip) * size : (panel * s.width + strip + 1) * size]
        if rank == height or cancelled[0]:
            break
        if is_zero(tile):
            continue
        copy(tile, work)
        for row in spanning[:rank]:
            fill(work[row * STRIP : (row + 1) * STRIP], 0)
        _pack_rows(tile, spanning[:rank], packed)
        _subtract_product(work[:size], negated, height, packed, rank, s.prime)
        has_new_pivot = False
        for row in range(height):
            piece = work[row * STRIP : (row + 1) * STRIP]
            has_new_pivot |= not is_pivot[row] and not is_zero(piece)
        if not has_new_pivot:
            continue
        for lane in range(STRIP):
            for row in range(height):
                if not is_pivot[row] and work[row * STRIP + lane] != 0:
                    work[size * (1 + rank // STRIP) + row * STRIP + rank % STRIP] = 1
                    _clear_column(work, row, lane, s, pivot, left)
                    a.leads[panel * height + rank] = 1 + strip * STRIP + lane
                    spanning[rank], is_pivot[row] = row, 1
                    rank += 1
                    break
        for row in range(height):
            _negate_row(work, row, height, rank, negated[row * height :])
    fill(negated, 0)
    for index in range(rank):
        _negate_row(work, spanning[index], height, rank, negated[index * height :])


@kernel
def blocked_task(
    a: BlockedArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray
) -> int:
    """Run the task (kind, pivot panel, target panel, first strip, last strip + 1).

    The target is the panel that is changed or scanned: Q for GATHER, UPDATE and ELIMINATE, and
    otherwise the pivot panel itself. FACTOR and GATHER have an empty range of strips.
    """
    s = named(a.sizes, BlockedSizes)
    kind, panel, target = task[0], task[1], task[2]
    height, size = s.height, s.height * STRIP
    rows = a.dense[target * s.width * size : (target + 1) * s.width * size]
    factors = a.factors[target * height * height : (target + 1) * height * height]
    if kind == SCAN:
        for start in range(len(rows) - size, -1, -size):
            if not is_zero(rows[start : start + size]):
                a.nonzero[target] = 1
                return 0
        a.nonzero[target] = 0
        return 0
    if kind in (FACTOR, PIVOT):
        _factor(a, s, panel, scratch, cancelled)
    leads, rank = a.leads[panel * height :], np.int64(0)
    while rank < height and leads[rank]:
        rank += 1
    if rank == 0:
        return 0
    if kind in (GATHER, ELIMINATE):
        fill(factors, 0)
        for index in range(rank):
            column = rows[(leads[index] - 1) // STRIP * size + (leads[index] - 1) % STRIP :]
            for row in range(height):
                factors[row * height + index] = column[row * STRIP]
        if is_zero(factors):
            return 0
    spare, _ = carve(scratch, 0, size, a.dense.dtype)
    for strip in range(max(task[3], (leads[0] - 1) // STRIP), task[4]):
        if cancelled[0]:
            break
        tile = rows[strip * size : (strip + 1) * size]
        packed = a.packed[(panel * s.width + strip) * size :]
        if kind in (APPLY, PIVOT):
            _pack_rows(tile, a.spanning[panel * height : panel * height + rank], spare)
            tile = tile[: (rank + 1) // 2 * PAIR]
            fill(tile, 0)
            _subtract_product(tile, factors, height, spare, rank, s.prime)
            for start in range(0, len(tile), PAIR):
                _interleave(tile[start:], tile[start + STRIP :], packed[start:])
        else:
            _subtract_product(tile, factors, height, packed, rank, s.prime)
    return 0

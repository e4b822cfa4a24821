"""Reducing by the known pivots in the multiline layout, as the paper's GBLA-v0.1 does.

In the standard order
    TRSM    makes one block of columns of X = A⁻¹·B, and
    UPDATE  makes one block of D − C·X.
In the new order
    STORE   reduces multilines of C by A and keeps the coefficients, C' = C·A⁻¹,
    BLOCK   copies one block of columns out of B, and
    UPDATE  makes one block of D − C'·B.

The input comes from `gbla.kernels.splicing.merge`. A has an implicit unit diagonal. The standard
order numbers the pivots backwards, which makes A lower triangular; in the new order it is upper
triangular. Either way the work goes from the first multiline to the last.

A multiline of a block of X or B is stored dense if at least half of its positions are nonzero, and
otherwise sparse. Throughout, n is the number of lines in a multiline, `sums` is an int64
[position, line] accumulator, and `scalars` is room for n × n int32. `gbla.kernels.simd.axpy` shows
why the sums cannot overflow; every other product here is of two elements, and is folded at once.
"""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import PAIR, STRIP, carve, carved_bytes, fill, is_zero, kernel, named
from gbla.kernels.simd.axpy import axpy, fold, sum_limit

KINDS = ("trsm", "block", "store", "update")
TRSM, BLOCK, STORE, UPDATE = range(len(KINDS))


class MultilineSizes(NamedTuple):
    prime: int
    lines: int  # 1, 2 or 4
    unknowns: int  # the number of pivot rows, padded to a multiple of STRIP
    width: int  # of a block of columns, a multiple of STRIP
    new_order: int  # 0 or 1
    first_kept: int  # the first row that goes to `strips`: 0 to keep X, or `unknowns` to keep D
    stride: int  # the number of rows in `strips`


class MultilineArrays(NamedTuple):
    sizes: np.ndarray
    # The input, as in MergeArrays.
    start: np.ndarray
    ends: np.ndarray
    positions: np.ndarray
    elements: np.ndarray
    # The blocks of X or B. A dense multiline has elements and no positions.
    block_ends: np.ndarray  # int64 [block, pivot multiline + 1, 2]: offsets into the next two
    block_positions: np.ndarray  # uint32, counted from the block's first column
    block_elements: np.ndarray  # element [position, line]
    # C', which only the new order has.
    stored_ends: np.ndarray  # int64 [lower multiline, 2]: its start and end in the next two
    stored_positions: np.ndarray  # uint32, ascending
    stored_elements: np.ndarray  # element [position, line]
    # The result.
    strips: np.ndarray  # element [strip of non-pivot columns, pair of rows, STRIP, 2]


def multiline_scratch(sizes: MultilineSizes) -> int:
    """Return the bytes of scratch space that `multiline_task` needs."""
    length = max(sizes.width, sizes.unknowns if sizes.new_order else 0)
    return carved_bytes(4 * sizes.lines**2, 8 * sizes.lines * length)


@kernel
def _load(a: MultilineArrays, n: int, first: int, last: int, column: int, sums: np.ndarray) -> None:
    """Set the sums to a window of the multiline part whose entries are first..last.

    The window starts at position `column`, and is as wide as the sums.
    """
    fill(sums, 0)
    high = last
    while first < high:  # bisect for the first entry in the window
        middle = (first + high) // 2
        first, high = (middle + 1, high) if a.positions[middle] < column else (first, middle)
    for index in range(first, last):
        place = (a.positions[index] - column) * n
        if place >= len(sums):
            break
        for line in range(n):
            sums[place + line] = a.elements[index * n + line]


@kernel
def _combine(
    a: MultilineArrays,
    s: MultilineSizes,
    block: int,
    positions: np.ndarray,
    elements: np.ndarray,
    before: int,
    sums: np.ndarray,
    scalars: np.ndarray,
) -> int:
    """Subtract from the sums a multiline of coefficients times a block of X or B.

    The coefficients are `elements` [index, line] at the ascending `positions`, which name rows of
    the block. Only the positions below `before`, a multiple of n, are used, and the block must be
    finished up to there. Return how many those are. The sums are left unreduced.
    """
    n, limit, index = s.lines, sum_limit(s.prime), 0
    shift = n >> 1  # the logarithm of 1, 2 or 4
    ends = a.block_ends[2 * block * (s.unknowns // n + 1) :]
    while index < len(positions) and positions[index] < before:
        source = positions[index] >> shift
        fill(scalars, 0)
        while index < len(positions) and positions[index] >> shift == source:
            line = positions[index] & (n - 1)
            for row in range(n):
                scalars[line * n + row] = elements[np.uint64(index * n + row)]
            index += 1
        first, last = ends[2 * source + 1], ends[2 * source + 3]
        if first < last:
            places = a.block_positions[ends[2 * source] : ends[2 * source + 2]]
            axpy(sums, scalars, n, places, a.block_elements[first:], (last - first) >> shift, limit)
    return index


@kernel
def _fold_all(sums: np.ndarray, prime: int) -> None:
    """Reduce every sum to a centred element."""
    for index in range(len(sums)):
        sums[index] = fold(sums[index], prime)


@kernel
def _append(
    sums: np.ndarray, n: int, first: int, positions: np.ndarray, elements: np.ndarray
) -> int:
    """Write the nonzero positions of the sums as a sparse multiline, and return their number.

    The sums must be centred elements already. Their positions are numbered from `first`.
    """
    count = 0
    for position in range(len(sums) // n):
        if not is_zero(sums[position * n : (position + 1) * n]):
            positions[count] = first + position
            for line in range(n):
                elements[count * n + line] = sums[position * n + line]
            count += 1
    return count


@kernel
def _keep(
    a: MultilineArrays, s: MultilineSizes, multiline: int, block: int, sums: np.ndarray
) -> None:
    """Copy the centred sums, which are one block of columns of a multiline, to `strips`."""
    for line in range(s.lines):
        row = multiline * s.lines + line - s.first_kept
        for column in range(0, s.width, STRIP):
            strip = (block * s.width + column) // STRIP
            target = a.strips[(strip * s.stride + row) // 2 * PAIR + row % 2 :]
            for lane in range(STRIP):
                target[2 * lane] = sums[(column + lane) * s.lines + line]


@kernel
def _make_block(
    a: MultilineArrays,
    s: MultilineSizes,
    block: int,
    sums: np.ndarray,
    scalars: np.ndarray,
    cancelled: np.ndarray,
) -> None:
    """Write one block of columns of X = A⁻¹·B, or in the new order of B itself.

    This is forward substitution: a multiline of X is that of B, minus its part of A times the
    earlier multilines of X. It writes the block's own share of the `block_` arrays, which has room
    for every multiline to be dense, or sparse and half full. If X is kept, it also goes to
    `strips`.
    """
    n, multilines = s.lines, s.unknowns // s.lines
    ends = a.block_ends[2 * block * (multilines + 1) :]
    ends[0], ends[1] = block * multilines * s.width // 2, block * s.unknowns * s.width
    for target in range(multilines):
        if cancelled[0]:
            return
        first, last = a.start[target], a.ends[2 * target]
        _load(a, n, last, a.ends[2 * target + 1], block * s.width, sums)
        if not s.new_order:
            positions, elements = a.positions[first:last], a.elements[first * n :]
            used = _combine(a, s, block, positions, elements, target * n, sums, scalars)
            _fold_all(sums, s.prime)
            # What remains of A's part says how each line depends on the lines before it.
            for index in range(used, len(positions)):
                source = positions[index] - target * n
                for line in range(source + 1, n):
                    factor = np.int64(elements[index * n + line])
                    for place in range(0, len(sums), n):
                        total = sums[place + line] - factor * sums[place + source]
                        sums[place + line] = fold(total, s.prime)
        if s.first_kept == 0:
            _keep(a, s, target, block, sums)
        filled = 0
        for place in range(0, len(sums), n):
            filled += not is_zero(sums[place : place + n])
        places, values = ends[2 * target], ends[2 * target + 1]
        if 2 * filled < s.width:
            _append(sums, n, 0, a.block_positions[places:], a.block_elements[values:])
            ends[2 * target + 2], ends[2 * target + 3] = places + filled, values + filled * n
        else:
            for index in range(len(sums)):
                a.block_elements[np.uint64(values + index)] = sums[index]
            ends[2 * target + 2], ends[2 * target + 3] = places, values + len(sums)


@kernel
def _store(
    a: MultilineArrays,
    s: MultilineSizes,
    target: int,
    end: int,
    sums: np.ndarray,
    scalars: np.ndarray,
) -> int:
    """Solve y·A = c for the multiline `target` of C, and append y to C'.

    y goes to `stored_positions` and `stored_elements` from the entry `end` on, where there must be
    room for `unknowns` positions. Return the entry after its last. The sums have `unknowns`
    positions.
    """
    n, limit = s.lines, sum_limit(s.prime)
    _load(a, n, a.start[target], a.ends[2 * target], 0, sums)
    for source in range(s.unknowns // n):
        own = sums[source * n * n : (source + 1) * n * n]
        if is_zero(own):
            continue
        _fold_all(own, s.prime)
        first, last = a.start[source], a.ends[2 * source]
        # First solve for this multiline's own n unknowns, with its n × n triangle of A.
        while first < last and a.positions[first] < (source + 1) * n:
            later = a.positions[first] - source * n
            for line in range(later):
                for row in range(n):
                    product = np.int64(a.elements[first * n + line]) * own[line * n + row]
                    own[later * n + row] = fold(own[later * n + row] - product, s.prime)
            first += 1
        for index in range(n * n):
            scalars[index] = own[index]
        if first < last:
            positions = a.positions[first:last]
            axpy(sums, scalars, n, positions, a.elements[first * n :], last - first, limit)
        end += _append(own, n, source * n, a.stored_positions[end:], a.stored_elements[end * n :])
    return end


@kernel
def multiline_task(
    a: MultilineArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray
) -> int:
    """Run the task (kind, block of columns, first lower multiline, last + 1).

    TRSM and BLOCK have an empty range of multilines, and STORE ignores the block. UPDATE needs its
    block to be made and, in the new order, its multilines to be stored.
    """
    s = named(a.sizes, MultilineSizes)
    kind, block, n = task[0], task[1], s.lines
    scalars, free = carve(scratch, 0, n * n, np.int32)
    sums, _ = carve(scratch, free, n * (s.unknowns if kind == STORE else s.width), np.int64)
    if kind in (TRSM, BLOCK):
        _make_block(a, s, block, sums, scalars, cancelled)
    end = task[2] * s.unknowns  # where this task's room in C' starts
    for lower in range(task[2], task[3]):
        if cancelled[0]:
            break
        target = s.unknowns // n + lower
        if kind == STORE:
            a.stored_ends[2 * lower] = end
            a.stored_ends[2 * lower + 1] = end = _store(a, s, target, end, sums, scalars)
            continue
        if s.new_order:
            first, last = a.stored_ends[2 * lower], a.stored_ends[2 * lower + 1]
            positions, elements = a.stored_positions[first:last], a.stored_elements[first * n :]
        else:
            first, last = a.start[target], a.ends[2 * target]
            positions, elements = a.positions[first:last], a.elements[first * n :]
        _load(a, n, a.ends[2 * target], a.ends[2 * target + 1], block * s.width, sums)
        _combine(a, s, block, positions, elements, s.unknowns, sums, scalars)
        _fold_all(sums, s.prime)
        _keep(a, s, target, block, sums)
    return 0

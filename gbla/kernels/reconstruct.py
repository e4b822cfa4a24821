"""Writing the rows of an echelon form, in the columns of the input.

A row is copied from the input, or read from D, or (for the reduced form) read from solved strips.
Rows are first counted, and written once the offsets are known.
"""

from typing import Any, NamedTuple

import numpy as np

from gbla.kernels.elimination.arrange import piece_start
from gbla.kernels.primitives import PAIR, STRIP, copy, inlined, kernel, named, residue, scaled
from gbla.kernels.rows import row_span

KINDS = ("count", "write")
COUNT, WRITE = range(len(KINDS))


class ReconstructSizes(NamedTuple):
    prime: int
    solved: int  # whether `elements` holds solved strips, not D
    height: int  # of a panel of D, or nodes in a solved strip
    width: int  # in strips


class ReconstructArrays(NamedTuple):
    sizes: np.ndarray
    row_start: np.ndarray
    columns: np.ndarray
    value_start: np.ndarray
    values: np.ndarray
    elements: np.ndarray
    free_columns: np.ndarray  # uint32 [width * STRIP]: the input's column for each of `elements`
    origins: np.ndarray  # int64 [row]: a row or node of `elements`, or ~(a row of the input)
    leads: np.ndarray  # int64 [row]: its pivot column
    lengths: np.ndarray  # int64 [row], written by COUNT for the rows of `elements`
    new_start: np.ndarray  # these three as in a Matrix, for WRITE
    new_columns: np.ndarray
    new_values: np.ndarray


@inlined
def _count(piece: np.ndarray, step: Any) -> int:
    count = 0
    for lane in range(STRIP):
        count += piece[lane * step] != 0
    return count


@kernel
def _piece(s: ReconstructSizes, origin: int, strip: int) -> int:
    if s.solved:
        return (strip * s.height + origin) // 2 * PAIR + origin % 2
    return piece_start(origin, strip, s.height, s.width)


@kernel
def _copy_row(a: ReconstructArrays, row: int, end: int, prime: int) -> None:
    start, value_start, length, factor = row_span(a, row, True, prime)
    copy(a.columns[start - 1 : start + length], a.new_columns[end:])
    values, target = a.values[value_start : value_start + length], a.new_values[end + 1 :]
    a.new_values[end] = 1
    if factor == 1:
        copy(values, target)
    else:
        for index in range(length):
            target[index] = residue(scaled(values[index], factor, prime), prime)


@inlined
def _write_piece(
    a: ReconstructArrays, piece: np.ndarray, step: Any, columns: np.ndarray, end: int, prime: int
) -> int:
    """Append the nonzeros of a piece, and return the new end."""
    count = _count(piece, step)
    new_columns, new_values = a.new_columns[end:], a.new_values[end:]
    if count == STRIP:
        copy(columns[:STRIP], new_columns)
        for lane in range(STRIP):
            new_values[lane] = residue(piece[lane * step], prime)
    else:
        index = place = np.uint64(0)
        while place < count:  # written whether or not it is zero: a branch would be unpredictable
            value = residue(piece[index * np.uint64(step)], prime)
            new_columns[place], new_values[place] = columns[index], value
            place += np.uint64(value != 0)
            index += np.uint64(1)
    return end + count


@kernel
def _write_row(a: ReconstructArrays, s: ReconstructSizes, row: int) -> None:
    end = a.new_start[row]
    if s.solved:
        a.new_columns[end], a.new_values[end] = a.leads[row], 1
        end += 1
    for strip in range(s.width):
        columns = a.free_columns[strip * STRIP :]
        if columns[STRIP - 1] < a.leads[row]:
            continue
        piece = a.elements[_piece(s, a.origins[row], strip) :]
        if s.solved:
            end = _write_piece(a, piece, 2, columns, end, s.prime)
        else:
            end = _write_piece(a, piece, 1, columns, end, s.prime)


@kernel
def reconstruct_task(
    a: ReconstructArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray
) -> int:
    """Task: (kind, first row, last row + 1)."""
    s = named(a.sizes, ReconstructSizes)
    for row in range(task[1], task[2]):
        origin = a.origins[row]
        if task[0] == WRITE:
            if origin < 0:
                _copy_row(a, ~origin, a.new_start[row], s.prime)
            else:
                _write_row(a, s, row)
        elif origin >= 0:
            length = s.solved
            for strip in range(s.width):
                piece = a.elements[_piece(s, origin, strip) :]
                length += _count(piece, 2) if s.solved else _count(piece, 1)
            a.lengths[row] = length
    return 0

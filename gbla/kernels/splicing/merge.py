"""Merging neighbouring rows into multilines, each split into its two parts.

The left part of a multiline lies in the pivot columns (A or C), and the right part in the others (B
or D). A pivot row is made monic, and its leading 1 is left out. The columns are renumbered by their
*keys*: the pivot columns have keys below `unknowns`, and the others have keys from there on.
"""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import NOWHERE, carve, carved_bytes, centre, copy, kernel, named
from gbla.kernels.reading import close_reader, open_reader, read_row


class MergeSizes(NamedTuple):
    prime: int
    lines: int  # rows in a multiline: 1, 2 or 4
    unknowns: int  # the number of pivot rows, and of pivot columns, padded to a multiple of STRIP
    descending: int  # 1 if the keys of the pivot columns go down from left to right, else 0
    longest: int  # the most entries in the rows of one multiline


class MergeArrays(NamedTuple):
    sizes: np.ndarray
    # SourceArrays, whose rows are [multiline, line]: pivot rows, and then lower rows.
    layout: np.ndarray
    places: np.ndarray
    column_bytes: np.ndarray
    value_bytes: np.ndarray
    lookup: np.ndarray
    added_bytes: np.ndarray
    added_columns: np.ndarray
    file_name: np.ndarray
    key_of_column: np.ndarray  # uint32 [column]
    start: np.ndarray  # int64 [multiline + 1]: where each starts in `positions`
    ends: np.ndarray  # int64 [multiline, 2]: where its left part ends, and its right part
    positions: np.ndarray  # uint32: ascending in each part, and counted from the part's first key
    elements: np.ndarray  # element [entry of `positions`, line]


class _Lines(NamedTuple):
    """The rows of one multiline, end to end. Each ends with the column NOWHERE."""

    columns: np.ndarray  # uint32
    values: np.ndarray  # uint32
    unread: np.ndarray  # int64 [line]: its first entry that has not been merged


def merge_scratch(sizes: MergeSizes, itemsize: int) -> int:
    """Return the bytes of scratch space that `merge_task` needs, beside those of a reader."""
    lines = *[4 * (sizes.longest + sizes.lines)] * 2, 8 * sizes.lines
    return carved_bytes(*lines, 4 * sizes.longest, itemsize * sizes.lines * sizes.longest)


@kernel
def _merge(
    a: MergeArrays, s: MergeSizes, lines: _Lines, keys: np.ndarray, merged: np.ndarray
) -> tuple[int, int]:
    """Merge the lines by column. Return the number of columns, and of pivot columns.

    keys:   uint32 [longest], set to the key of each column in which any of the rows has an entry
    merged: element [longest, line], set to the rows' values in those columns
    """
    count = left = 0
    while True:
        column = NOWHERE
        for line in range(s.lines):
            column = min(column, lines.columns[lines.unread[line]])
        if column == NOWHERE:
            return count, left
        for line in range(s.lines):
            at, value = lines.unread[line], 0
            if lines.columns[at] == column:
                value, lines.unread[line] = centre(np.int64(lines.values[at]), s.prime), at + 1
            merged[count * s.lines + line] = value
        keys[count] = a.key_of_column[column]
        left += keys[count] < s.unknowns
        count += 1


@kernel
def merge_task(a: MergeArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray) -> int:
    """Write `ends`, `positions` and `elements` for a range of multilines.

    The task is (kind, first multiline, last + 1). `start` must leave each multiline room for all
    the entries of its rows.
    """
    s = named(a.sizes, MergeSizes)
    reader, free = open_reader(a, scratch)
    columns, free = carve(scratch, free, s.longest + s.lines, np.uint32)
    values, free = carve(scratch, free, s.longest + s.lines, np.uint32)
    unread, free = carve(scratch, free, s.lines, np.int64)
    keys, free = carve(scratch, free, s.longest, np.uint32)
    merged, _ = carve(scratch, free, s.lines * s.longest, a.elements.dtype)
    for multiline in range(task[1], task[2]):
        if cancelled[0]:
            break
        end = 0
        for line in range(s.lines):
            is_pivot = multiline * s.lines + line < s.unknowns
            length = read_row(a, reader, multiline * s.lines + line, is_pivot)
            copy(reader.columns[:length], columns[end:])
            copy(reader.values[:length], values[end:])
            unread[line], columns[end + length] = end + (is_pivot and length > 0), NOWHERE
            end += length + 1
        count, left = _merge(a, s, _Lines(columns, values, unread), keys, merged)
        start = a.start[multiline]
        a.ends[2 * multiline], a.ends[2 * multiline + 1] = start + left, start + count
        next_left, next_right = start + (left - 1 if s.descending else 0), start + left
        for index in range(count):
            if keys[index] < s.unknowns:
                place, a.positions[next_left] = next_left, keys[index]
                next_left += -1 if s.descending else 1
            else:
                place, a.positions[next_right] = next_right, keys[index] - s.unknowns
                next_right += 1
            copy(merged[index * s.lines : (index + 1) * s.lines], a.elements[place * s.lines :])
    close_reader(reader)
    return 0

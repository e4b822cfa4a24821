"""Merging neighbouring rows into multilines, each split into its two parts.

The left part of a multiline lies in the pivot columns (A or C), and the right part in the others (B
or D). A pivot row is made monic, and its leading 1 is left out. The columns are renumbered by their
*keys*: the pivot columns have keys below `unknowns`, and the others have keys from there on.
"""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import NOWHERE, carve, carved_bytes, copy, kernel, named, scaled
from gbla.kernels.rows import row_span

# The unread rest of a row, as `row_span` gives it: four words for each line.
_COLUMN, _VALUE, _REMAINING, _FACTOR = range(4)


class MergeSizes(NamedTuple):
    prime: int
    lines: int  # rows in a multiline: 1, 2 or 4
    unknowns: int  # the number of pivot rows, and of pivot columns, padded to a multiple of STRIP
    descending: int  # 1 if the keys of the pivot columns go down from left to right, else 0
    longest: int  # the most entries in the rows of one multiline


class MergeArrays(NamedTuple):
    sizes: np.ndarray
    row_start: np.ndarray  # these four are the input matrix's
    columns: np.ndarray
    value_start: np.ndarray
    values: np.ndarray
    rows: np.ndarray  # int64 [multiline, line]: pivot rows, then lower rows; -1 is an empty row
    key_of_column: np.ndarray  # uint32 [column]
    start: np.ndarray  # int64 [multiline + 1]: where each starts in `positions`
    ends: np.ndarray  # int64 [multiline, 2]: where its left part ends, and its right part
    positions: np.ndarray  # uint32: ascending in each part, and counted from the part's first key
    elements: np.ndarray  # element [entry of `positions`, line]


def merge_scratch(sizes: MergeSizes, itemsize: int) -> int:
    """Return the bytes of scratch space that `merge_task` needs."""
    return carved_bytes(32 * sizes.lines, 4 * sizes.longest, itemsize * sizes.lines * sizes.longest)


@kernel
def _merge(
    a: MergeArrays, s: MergeSizes, spans: np.ndarray, keys: np.ndarray, merged: np.ndarray
) -> tuple[int, int]:
    """Merge the rows in `spans` by column. Return the number of columns, and of pivot columns.

    spans:  int64 [line, 4], which are used up
    keys:   uint32 [longest], set to the key of each column in which any of the rows has an entry
    merged: element [longest, line], set to the rows' scaled values in those columns
    """
    count = left = 0
    while True:
        column = NOWHERE
        for line in range(s.lines):
            if spans[4 * line + _REMAINING]:
                column = min(column, a.columns[spans[4 * line + _COLUMN]])
        if column == NOWHERE:
            return count, left
        for line in range(s.lines):
            span, value = spans[4 * line :], 0
            if span[_REMAINING] and a.columns[span[_COLUMN]] == column:
                value = scaled(a.values[span[_VALUE]], span[_FACTOR], s.prime)
                span[_COLUMN] += 1
                span[_VALUE] += 1
                span[_REMAINING] -= 1
            merged[count * s.lines + line] = value
        keys[count] = a.key_of_column[column]
        left += keys[count] < s.unknowns
        count += 1


@kernel
def merge_task(a: MergeArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray) -> int:
    """Write `ends`, `positions` and `elements` for a range of multilines.

    The task is (kind, first multiline, last + 1). `start` must leave each multiline room for all
    the entries of its rows. The only arithmetic is one product for each entry, which fits an int64.
    """
    s = named(a.sizes, MergeSizes)
    spans, free = carve(scratch, 0, 4 * s.lines, np.int64)
    keys, free = carve(scratch, free, s.longest, np.uint32)
    merged, _ = carve(scratch, free, s.lines * s.longest, a.elements.dtype)
    for multiline in range(task[1], task[2]):
        for line in range(s.lines):
            node, span = multiline * s.lines + line, spans[4 * line :]
            span[_COLUMN], span[_VALUE], span[_REMAINING], span[_FACTOR] = row_span(
                a, a.rows[node], node < s.unknowns, s.prime
            )
        count, left = _merge(a, s, spans, keys, merged)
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
    return 0

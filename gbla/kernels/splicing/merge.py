"""Merging neighbouring rows into multilines, and splitting those at the last pivot column."""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import NOWHERE, carve, carved_bytes, copy, kernel, named, scaled
from gbla.kernels.rows import row_span


class MergeSizes(NamedTuple):
    prime: int
    lines: int
    unknowns: int  # the rows before this one are pivot rows, and the keys before it pivot columns
    descending: int  # whether the pivot columns' keys go down
    longest: int  # the most entries in the rows of one multiline


class MergeArrays(NamedTuple):
    sizes: np.ndarray
    row_start: np.ndarray
    columns: np.ndarray
    value_start: np.ndarray
    values: np.ndarray
    rows: np.ndarray  # int64: the rows of the matrix, or -1
    key_of_column: np.ndarray  # uint32
    start: np.ndarray  # int64 [multiline + 1]: where its room starts
    ends: np.ndarray  # int64 [multiline, 2]: of its part in A or C, and of its part in B or D
    positions: np.ndarray  # uint32, ascending in each part, and from 0 in each
    elements: np.ndarray  # element [position, line]


def merge_scratch(sizes: MergeSizes, itemsize: int) -> int:
    return carved_bytes(32 * sizes.lines, 4 * sizes.longest, itemsize * sizes.lines * sizes.longest)


@kernel
def _merge(
    a: MergeArrays, s: MergeSizes, spans: np.ndarray, keys: np.ndarray, merged: np.ndarray
) -> tuple[int, int]:
    """Merge the rows in `spans`; return the number of positions, and of those in pivot columns."""
    count = left = 0
    while True:
        column = NOWHERE
        for line in range(s.lines):
            if spans[4 * line + 2]:
                column = min(column, a.columns[spans[4 * line]])
        if column == NOWHERE:
            return count, left
        for line in range(s.lines):
            span, value = spans[4 * line :], 0
            if span[2] and a.columns[span[0]] == column:
                value = scaled(a.values[span[1]], span[3], s.prime)
                span[0], span[1], span[2] = span[0] + 1, span[1] + 1, span[2] - 1
            merged[count * s.lines + line] = value
        keys[count] = a.key_of_column[column]
        left += keys[count] < s.unknowns
        count += 1


@kernel
def merge_task(a: MergeArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray) -> int:
    """Task: (kind, first multiline, last + 1)."""
    s = named(a.sizes, MergeSizes)
    spans, free = carve(scratch, 0, 4 * s.lines, np.int64)
    keys, free = carve(scratch, free, s.longest, np.uint32)
    merged, _ = carve(scratch, free, s.lines * s.longest, a.elements.dtype)
    for multiline in range(task[1], task[2]):
        for line in range(s.lines):
            node, span = multiline * s.lines + line, spans[4 * line :]
            span[0], span[1], span[2], span[3] = row_span(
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

"""Reducing one sparse row, in time that depends only on the entries that it meets.

The row is scattered into a dense array of sums. Its nonzero columns are marked in a tree of bit
sets, which yields them in ascending order while pivot rows mark further ones to their right.
"""

from typing import Any

import numpy as np

from gbla.kernels.direct.workspace import (
    END,
    FILLED,
    LONG_ROWS,
    PRODUCTS,
    WORK,
    WRITTEN,
    DirectArrays,
    Workspace,
    modulo,
    pivot_row,
    prefetch_pivot,
)
from gbla.kernels.primitives import carve, inlined, kernel, lowest_bit, without_lowest_bit
from gbla.kernels.reading import make_monic
from gbla.kernels.simd.scatter import WORD, subtract_multiple

_LONG = 16  # a row is long if it has an entry in one of so many columns that have no pivot


@inlined
def _mark(w: Workspace, column: Any) -> None:
    """Note that the sum of a column may be nonzero."""
    place, one, low = np.uint64(column), np.uint64(1), np.uint64(63)
    w.marks[place >> np.uint64(6)] |= np.int64(one << (place & low))
    w.words[place >> np.uint64(12)] |= np.int64(one << (place >> np.uint64(6) & low))
    w.pages[place >> np.uint64(18)] |= np.int64(one << (place >> np.uint64(12) & low))


@inlined
def subtract_row(
    a: DirectArrays, w: Workspace, columns: np.ndarray, values: np.ndarray, factor: Any
) -> None:
    """Subtract from the sums a sparse row times a uint64 in 1..p-1."""
    for first in range(0, len(columns), WORD):
        count = min(WORD, len(columns) - first)
        some, _ = carve(columns, 4 * first, count, np.uint32)
        entries, _ = carve(values, values.itemsize * first, count, values.dtype)
        fresh = subtract_multiple(w.sums, factor, some, entries, count, w.sizes.prime)
        while fresh:
            column = some[np.uint64(lowest_bit(fresh))]
            fresh = without_lowest_bit(fresh)
            _mark(w, column)
            prefetch_pivot(a, column)
    w.report[PRODUCTS] += len(columns)


@inlined
def _visit(a: DirectArrays, w: Workspace, column: Any, end: Any) -> Any:
    """Eliminate the entry in a column, or write it out. Return the output's new end."""
    prime, written = w.sizes.prime, False
    value = modulo(w.sums[column], prime, w.reciprocal)
    w.sums[column] = 0
    if value:
        columns, values, scale = pivot_row(a, w, column)
        if len(columns):
            factor = value if scale == 1 else modulo(value * scale, prime, w.reciprocal)
            subtract_row(a, w, columns[1:], values[1:], factor)
        else:
            a.columns[end], a.values[end], written = column, value, True
    return end + np.uint64(written)


@kernel
def keep_row(a: DirectArrays, w: Workspace, stop: Any) -> None:
    """Take what has been written up to `stop` as a row: a monic pivot row, unless D has FILLED."""
    start, number = w.report[END], w.report[WRITTEN]
    if stop > start:
        w.spans[2 * number], w.spans[2 * number + 1] = start, stop
        w.report[WRITTEN], w.report[END] = number + 1, stop
        if not w.report[FILLED]:
            make_monic(a.values[start:stop], w.sizes.prime)
            w.notes[a.columns[start]] = number + 1
            w.report[LONG_ROWS] += (stop - start) * _LONG > w.sizes.free - number


@kernel
def finish_row(a: DirectArrays, w: Workspace) -> None:
    """Reduce the row in the sums. Unless it vanishes, write it out as a monic pivot row.

    The output must have room for `free` entries. If the task's work passes its limit, the row is
    abandoned, and the workspace is of no further use.
    """
    end = np.uint64(w.report[END])
    for page in range(len(w.pages)):
        while w.pages[page]:
            group = np.uint64(64 * page + lowest_bit(w.pages[page]))
            while w.words[group]:
                word = np.uint64(64 * np.int64(group) + lowest_bit(w.words[group]))
                while w.marks[word]:
                    column = np.uint64(64 * np.int64(word) + lowest_bit(w.marks[word]))
                    w.marks[word] = without_lowest_bit(w.marks[word])
                    end = _visit(a, w, column, end)
                w.words[group] = without_lowest_bit(w.words[group])
                if w.report[WORK] > w.sizes.most_work:
                    return
            w.pages[page] = without_lowest_bit(w.pages[page])
    keep_row(a, w, np.int64(end))

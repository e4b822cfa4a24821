"""The direct path on a small matrix in memory, as two calls that need no graph and little Python.

Unlike kernels, these functions allocate what they return.
"""

import numpy as np

from gbla.kernels.direct.tasks import direct_task
from gbla.kernels.direct.workspace import END, REPORT, WRITTEN, DirectArrays
from gbla.kernels.primitives import copy, fill
from gbla.kernels.reading import COLUMNS_AT, LENGTH, PLACE, VALUES_AT
from schedulers.compiled.jit import compiled


@compiled
def splice_rows(
    row_start: np.ndarray, columns: np.ndarray, value_start: np.ndarray, size: int, width: int
) -> tuple:
    """Choose the pivots of a `Matrix` whose values take `size` bytes, as `splice` does.

    Returns the `places` of SourceArrays, the `pivot_of_column` of DirectArrays, the lower rows by
    descending leading column, their nonzeros, the number of pivots, and the longest row's length.
    """
    count, longest = len(row_start) - 1, 0
    places, ends = np.empty(PLACE * count, np.int64), np.empty(width, np.int64)
    pivots = np.empty(width, np.int32)
    fill(places, 0)
    fill(ends, 0)
    fill(pivots, -1)
    for row in range(count):
        length = places[PLACE * row + LENGTH] = row_start[row + 1] - row_start[row]
        places[PLACE * row + COLUMNS_AT] = 4 * row_start[row]
        places[PLACE * row + VALUES_AT] = size * value_start[row]
        if length:
            lead, longest = columns[row_start[row]], max(longest, length)
            ends[lead] += 1
            if pivots[lead] < 0 or length < places[PLACE * pivots[lead] + LENGTH]:
                pivots[lead] = row
    total = known = nonzeros = 0
    for column in range(width - 1, -1, -1):  # a counting sort
        known += ends[column] > 0
        ends[column], total = total, total + max(0, ends[column] - 1)
    lower = np.empty(total, np.int64)
    for row in range(count):
        if places[PLACE * row + LENGTH]:
            first = columns[row_start[row]]
            if pivots[first] != row:
                lower[ends[first]] = row
                ends[first] += 1
                nonzeros += places[PLACE * row + LENGTH]
    return places, pivots, lower, nonzeros, known, longest


@compiled
def reduce_rows(
    words: np.ndarray,
    ends: tuple[int, int],
    places: np.ndarray,
    column_bytes: np.ndarray,
    value_bytes: np.ndarray,
    pivots: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    scratch: np.ndarray,
) -> tuple:
    """Run `direct_task` on all of `rows`. `columns` and `values` must have room for its output.

    `words` is a Layout, DirectSizes and the task, and `ends` says where the first two end.
    Returns the task's report, and the `row_start`, `columns` and `values` of the rows that it
    wrote, the last first.
    """
    report, spans = np.empty(REPORT, np.int64), np.empty(2 * len(rows), np.int64)
    cancelled, none = np.empty(1, np.int64), column_bytes[:0]
    cancelled[0] = 0
    source = words[: ends[0]], places, column_bytes, value_bytes, np.empty(0, np.uint64)
    own = words[ends[0] : ends[1]], pivots, rows, report, spans, columns, values
    arrays = DirectArrays(*(*source, none, columns[:0], none, *own))
    direct_task(arrays, words[ends[1] :], scratch[-scratch.ctypes.data % 64 :], cancelled)
    start = np.empty(report[WRITTEN] + 1, np.int64)
    new_columns, new_values = np.empty(report[END], np.uint32), np.empty(report[END], values.dtype)
    start[0] = 0
    for row in range(report[WRITTEN]):
        first, stop = spans[2 * (report[WRITTEN] - 1 - row) :][:2]
        copy(columns[first:stop], new_columns[start[row] :])
        copy(values[first:stop], new_values[start[row] :])
        start[row + 1] = start[row] + stop - first
    return report, start, new_columns, new_values

"""The arrays of the direct path, a task's scratch space, and finding the pivot row of a column.

A task reduces its rows by the *known* pivots, which are rows of the source. A row that does not
vanish is written out, made monic, and becomes one of the task's *own* pivots, by which its later
rows are reduced too. So a task writes an echelon form of its share of D, and D is never stored.
"""

from typing import Any, NamedTuple

import numpy as np

from gbla.kernels.primitives import (
    carve,
    carved_bytes,
    fill,
    inlined,
    inverse,
    kernel,
    named,
    prefetch,
    residue,
)
from gbla.kernels.reading import (
    COLUMNS_AT,
    LENGTH,
    LISTED,
    PLACE,
    VALUES_AT,
    open_reader,
    read_row,
    reader_bytes,
)
from gbla.kernels.simd.groups import CHUNK, GROUP
from gbla.kernels.simd.scatter import LINE, LINE_BYTES, high_product

REPORT = 9  # words in which a task keeps count:
(
    DONE,  # of its rows, those that it has dealt with
    REDUCED,  # the rows, or combinations of them, that it has reduced
    WRITTEN,  # those that did not vanish
    END,  # of what it has written, in DirectArrays.columns
    FILLED,  # whether it has stopped taking pivots of its own
    WORK,  # the entries of the pivot rows that it has applied, and VISIT for each column
    OWN_WORK,  # the entries of its own pivot rows, for the present block of rows
    PRODUCTS,  # multiplications modulo p
    LONG_ROWS,  # its own pivot rows that are not sparse
) = range(REPORT)
VISIT = 8
MEMBER = 3  # words for each row of a group


class DirectSizes(NamedTuple):
    prime: int
    width: int  # the matrix's columns
    free: int  # at least the length of any reduced row
    most_work: int  # after which a task gives up
    filled: int = 0  # whether D is known to have filled in, so that tasks take no pivots
    dense_products: int = 0  # that the dense elimination does in the time of one unit of work
    switch_work: int = 0  # the fixed cost of going over to that elimination
    vanishing: int = 0  # random combinations that must vanish before a block of rows is done
    reach: int = 0  # the expected work of reducing one narrow strip
    seed: int = 0


class DirectArrays(NamedTuple):
    layout: np.ndarray  # these eight are SourceArrays
    places: np.ndarray
    column_bytes: np.ndarray
    value_bytes: np.ndarray
    lookup: np.ndarray
    added_bytes: np.ndarray
    added_columns: np.ndarray
    file_name: np.ndarray
    sizes: np.ndarray
    pivot_of_column: np.ndarray  # int32 [column]: its known pivot row, or -1
    rows: np.ndarray  # int64: the rows to reduce, none empty, in the order in which to take them
    reports: np.ndarray  # int64 [task, REPORT]
    spans: np.ndarray  # int64 [row, 2]: start and stop of a written row, in the next two
    columns: np.ndarray  # uint32
    values: np.ndarray  # uint16 or uint32


class Workspace(NamedTuple):
    """What one task works with. The sums and the marks are all zero between two rows."""

    sizes: DirectSizes
    reciprocal: Any  # uint64: (2^64 - 1) // p
    first_known: int  # columns before this one have no known pivot for this task
    reader: Any
    report: np.ndarray  # int64 [REPORT]
    spans: np.ndarray  # the task's part of DirectArrays.spans
    # uint32 [column]. With a known pivot: the inverse of its first value, or 0 until needed.
    # Without: 1 + the number of the task's own pivot row, or 0.
    notes: np.ndarray
    sums: np.ndarray  # uint64 [column]: the row that is being reduced
    marks: np.ndarray  # int64: a bit for each column in which that row may be nonzero
    words: np.ndarray  # int64: a bit for each nonzero word of `marks`
    pages: np.ndarray  # int64: a bit for each nonzero word of `words`
    kept: np.ndarray  # uint32 [column]: the columns of a reduced strip that are not zero
    # uint32 [column + 1 + GROUP, LINE], or empty. After the columns come a line of random weights,
    # and the factors of a group's members.
    strip: np.ndarray
    members: np.ndarray  # int64 [GROUP, MEMBER]: the rows of a group (see `groups`)
    table: np.ndarray  # uint32 [GROUP, CHUNK], or empty: their values
    ascending: np.ndarray  # int64: a cache of which polynomials have terms with ascending numbers


def direct_scratch(width: int, longest: int, with_strip: bool) -> int:
    """Return the scratch space that `open_workspace` takes."""
    bits = (8 * ((width >> shift) + 1) for shift in (6, 12, 18))
    lines = (width + 1 + GROUP) * with_strip
    pieces = 8 * REPORT, 4 * width, 8 * width, *bits, LINE_BYTES * lines, 4 * lines
    for_groups = 8 * (longest // 8 + 1), 8 * MEMBER * GROUP, 4 * GROUP * CHUNK * with_strip
    return reader_bytes(longest) + carved_bytes(*pieces, *for_groups)


@inlined
def open_workspace(
    a: DirectArrays, scratch: np.ndarray, first: int, first_known: int, with_strip: bool
) -> Workspace:
    """Return the cleared workspace of the task whose rows begin at `first`."""
    s = named(a.sizes, DirectSizes)
    reader, start = open_reader(a, scratch)
    lines = (s.width + 1 + GROUP) * with_strip
    report, free = carve(scratch, start, REPORT, np.int64)
    notes, free = carve(scratch, free, s.width, np.uint32)
    sums, free = carve(scratch, free, s.width, np.uint64)
    marks, free = carve(scratch, free, (s.width >> 6) + 1, np.int64)
    words, free = carve(scratch, free, (s.width >> 12) + 1, np.int64)
    pages, free = carve(scratch, free, (s.width >> 18) + 1, np.int64)
    strip, free = carve(scratch, free, LINE * lines, np.uint32)
    ascending, free = carve(scratch, free, reader.layout.longest // 8 + 1, np.int64)
    fill(scratch[start:free], 0)
    kept, free = carve(scratch, free, lines, np.uint32)
    members, free = carve(scratch, free, MEMBER * GROUP, np.int64)
    table, _ = carve(scratch, free, GROUP * CHUNK * with_strip, np.uint32)
    reciprocal = np.uint64(2**64 - 1) // np.uint64(s.prime)
    return Workspace(
        s,
        reciprocal,
        first_known,
        reader,
        report,
        a.spans[2 * first :],
        notes,
        sums,
        marks,
        words,
        pages,
        kept,
        strip,
        members,
        table,
        ascending,
    )


@kernel
def modulo(value: Any, prime: int, reciprocal: Any) -> Any:
    """Return the residue of any uint64. Barrett's quotient is at most 1 too small."""
    rest = value - high_product(value, reciprocal) * np.uint64(prime)
    return min(rest, rest - np.uint64(prime))


@inlined
def source_row(a: DirectArrays, w: Workspace, row: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and values of a multiple of a row, valid until the next is asked for.

    A row that is in memory as such is not copied.
    """
    reader, at = w.reader, np.uint64(PLACE * row)
    length, columns_at = a.places[at + np.uint64(LENGTH)], a.places[at + np.uint64(COLUMNS_AT)]
    plain = reader.layout.coding == LISTED and reader.layout.value_size == a.values.itemsize
    if plain and reader.file < 0 and columns_at >= 0:
        values_at = a.places[at + np.uint64(VALUES_AT)]
        columns = carve(a.column_bytes, columns_at, length, np.uint32)[0]
        return columns, carve(a.value_bytes, values_at, length, a.values.dtype)[0]
    read_row(a, reader, row, np.bool_(False))
    values = carve(reader.spare, 0, length, a.values.dtype)[0]
    for index in range(length):
        values[index] = reader.values[index]
    return reader.columns[:length], values


@inlined
def prefetch_pivot(a: DirectArrays, column: Any) -> None:
    """Start loading the known pivot row of a column, if it has one that lies in memory."""
    row: Any = np.int64(a.pivot_of_column[column])
    at = np.uint64(PLACE * max(0, row))
    prefetch(a.column_bytes, a.places[at + np.uint64(COLUMNS_AT)])
    prefetch(a.value_bytes, a.places[at + np.uint64(VALUES_AT)])


@inlined
def lead_inverse(w: Workspace, column: Any, value: Any) -> Any:
    """Return as a uint64 the inverse of the first value of a column's known pivot row."""
    if value == 1:
        return np.uint64(1)
    if not w.notes[column]:
        w.notes[column] = residue(inverse(np.int64(value), w.sizes.prime), w.sizes.prime)
    return np.uint64(w.notes[column])


@inlined
def pivot_row(a: DirectArrays, w: Workspace, column: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """Return the pivot row of a column, empty if it has none, and its first value's inverse.

    The row is counted as work.
    """
    row, scale = a.pivot_of_column[column], np.uint64(1)
    if row >= 0 and np.int64(column) >= w.first_known:
        columns, values = source_row(a, w, np.int64(row))
        scale = lead_inverse(w, column, values[0])
    else:
        start = length = 0
        if w.notes[column] and not w.report[FILLED]:
            at = np.uint64(2 * np.int64(w.notes[column]) - 2)
            start, length = w.spans[at], w.spans[at + np.uint64(1)] - w.spans[at]
        columns = carve(a.columns, 4 * start, length, np.uint32)[0]
        values = carve(a.values, a.values.itemsize * start, length, a.values.dtype)[0]
        w.report[OWN_WORK] += length
    w.report[WORK] += len(columns) + VISIT
    return columns, values, scale

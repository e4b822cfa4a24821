"""Applying a group of pivot rows to a narrow strip at once.

In a matrix of products, neighbouring pivot rows often have one multiplier, and their polynomials
nearly the same terms. The columns of such a *group* are found once, from its longest row, and the
rest is a dense product. An entry that this row lacks is applied by itself. So is one that lies at
or before the group's last pivot, since it may change the multiple that is taken of a later row.
"""

from typing import Any

import numpy as np

from gbla.kernels.direct.workspace import (
    MEMBER,
    PRODUCTS,
    VISIT,
    WORK,
    DirectArrays,
    Workspace,
    lead_inverse,
)
from gbla.kernels.lookups import column_of, multiply_terms
from gbla.kernels.primitives import carve, copy, inlined, kernel, prefetch
from gbla.kernels.reading import COLUMNS_AT, DETAIL, LENGTH, PLACE, VALUES_AT, SourceArrays
from gbla.kernels.reading import PRODUCTS as OF_PRODUCTS
from gbla.kernels.simd.groups import CHUNK, GROUP, enter_matching, subtract_table
from gbla.kernels.simd.scatter import LINE, lanes_of, subtract_multiples
from schedulers.compiled.jit import compiled

_ROW, _APPLIED, _ASCENDS = range(MEMBER)
_SHORTEST = 64  # entries of a row in a group
_MOST_SKIPPED = 32  # columns without a pivot, between two rows of a group
_COMPARED = 8  # terms from the end, where two rows must agree


@inlined
def _polynomial(a: DirectArrays, row: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms and the values of a row of products, as they are stored."""
    place = a.places[PLACE * row :]
    terms, _ = carve(a.column_bytes, place[COLUMNS_AT], place[LENGTH], np.uint32)
    return terms, carve(a.value_bytes, place[VALUES_AT], place[LENGTH], a.values.dtype)[0]


@kernel
def _are_alike(a: Any, row: int, other: int) -> bool:
    """Guess whether two rows of products have nearly the same columns. Only speed rests on it."""
    one, two = a.places[PLACE * row :], a.places[PLACE * other :]
    if one[DETAIL] != two[DETAIL] or min(one[COLUMNS_AT], two[COLUMNS_AT]) < 0:
        return False
    shorter = min(one[LENGTH], two[LENGTH])
    if shorter < _SHORTEST or 16 * abs(one[LENGTH] - two[LENGTH]) > shorter:
        return False
    ours, _ = carve(a.column_bytes, one[COLUMNS_AT], one[LENGTH], np.uint32)
    theirs, _ = carve(a.column_bytes, two[COLUMNS_AT], two[LENGTH], np.uint32)
    return ours[-1] == theirs[-1] and ours[-_COMPARED] == theirs[-_COMPARED]


@compiled
def entries_that_follow(a: SourceArrays, rows: np.ndarray) -> int:
    """Count the entries of these pivot rows, of products, whose columns an earlier row gives."""
    count = first = 0
    for index in range(1, len(rows)):
        if index - first < GROUP and _are_alike(a, rows[first], rows[index]):
            count += a.places[PLACE * rows[index] + LENGTH]
        else:
            first = index
    return count


@inlined
def end_of_group(a: DirectArrays, w: Workspace, column: int) -> int:
    """Return the last pivot column of the group that begins in this column, or -1 if none does."""
    layout, first = w.reader.layout, np.int64(a.pivot_of_column[column])
    if layout.coding != OF_PRODUCTS or layout.value_size != a.values.itemsize:
        return -1
    if first < 0 or column < w.first_known or a.places[PLACE * first + LENGTH] < _SHORTEST:
        return -1
    last, size = column, 1
    for later in range(column + 1, layout.width):
        row: Any = np.int64(a.pivot_of_column[later])
        if later > last + _MOST_SKIPPED or size == GROUP:
            break
        if row >= 0:
            if not _are_alike(a, first, row):
                break
            last, size = later, size + 1
    return last if size > 1 else -1


@kernel
def _apply_before(a: DirectArrays, w: Workspace, member: int, stop: int) -> bool:
    """Apply a member's next entries that lie before a column, and tell whether there were any."""
    row, at, s = w.members[MEMBER * member + _ROW], w.members[MEMBER * member + _APPLIED], w.sizes
    (terms, values), multiplier = _polynomial(a, row), a.places[PLACE * row + DETAIL]
    start, found = at, w.reader.spare
    while at < len(terms):
        found[at - start] = column_of(a.lookup, w.reader.layout, terms[at], multiplier)
        if found[at - start] >= stop:
            break
        at += 1
    if at > start:
        source = s.width + 1 + member
        subtract_multiples(w.strip, source, found, values[start:], at - start, s.prime)
    w.members[MEMBER * member + _APPLIED] = at
    return at > start


@inlined
def _ascends(a: DirectArrays, w: Workspace, row: int) -> bool:
    """Tell whether the numbers of a row's terms ascend after the first, and remember the answer."""
    key = 2 * a.places[PLACE * row + COLUMNS_AT] + 2
    slot = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
    slot = slot * np.uint64(len(w.ascending)) >> np.uint64(32)
    if w.ascending[slot] & -2 != key:
        terms, falls = _polynomial(a, row)[0][1:], False
        for index in range(len(terms) - 1):
            falls |= terms[index + 1] <= terms[index]
        w.ascending[slot] = key + (not falls)
    return w.ascending[slot] > key


@inlined
def group_scale(a: DirectArrays, w: Workspace, column: int) -> Any:
    """Return the inverse of the first value of a member, as `join_group` will read it."""
    _, values = _polynomial(a, np.int64(a.pivot_of_column[column]))
    return lead_inverse(w, np.uint64(column), values[0])


@inlined
def join_group(a: DirectArrays, w: Workspace, member: int, column: int, last: int) -> None:
    """Make a column's pivot row a member, to be subtracted times the residues in that column.

    Its entries up to the column `last` are applied now, and the others by `apply_group`.
    """
    row = np.int64(a.pivot_of_column[column])
    own = w.members[MEMBER * member :]
    own[_ROW], own[_APPLIED], own[_ASCENDS] = row, 1, _ascends(a, w, row)
    factors = w.strip[LINE * (w.sizes.width + 1 + member) :]
    copy(w.strip[LINE * column : LINE * (column + 1)], factors)
    _apply_before(a, w, member, last + 1)
    length = a.places[PLACE * row + LENGTH]
    w.report[WORK] += length + VISIT
    w.report[PRODUCTS] += lanes_of(a.values) * length


@inlined
def _enter(
    a: DirectArrays, w: Workspace, member: int, wanted: np.ndarray, columns: Any, is_run: bool
) -> None:
    """Put in the table a member's values for some terms, whose products are in these columns.

    If the terms' numbers are consecutive, and the member's ascend, the two at the ends vouch for
    those between them. That saves two thirds of what is read from memory.
    """
    own, table, done = w.members[MEMBER * member :], w.table[CHUNK * member :], 0
    (terms, values), end = _polynomial(a, own[_ROW]), own[_APPLIED] + len(wanted)
    if is_run and own[_ASCENDS] and end <= len(terms):
        prefetch(terms, end + CHUNK - 1)
        if terms[own[_APPLIED]] == wanted[0] and terms[end - 1] == wanted[-1]:
            done = enter_matching(wanted, wanted, values[own[_APPLIED] :], len(wanted), table)
            own[_APPLIED] = end
    while done < len(wanted):
        at = own[_APPLIED]
        most = min(len(wanted) - done, len(terms) - at)
        same = enter_matching(wanted[done:], terms[at:], values[at:], most, table[done:])
        own[_APPLIED], done = at + same, done + same
        if done < len(wanted) and not _apply_before(a, w, member, np.int64(columns[done])):
            table[done] = 0
            done += 1


@kernel
def apply_group(a: DirectArrays, w: Workspace, size: int) -> None:
    """Apply the remaining entries of the first `size` members."""
    s, row = w.sizes, w.members[_ROW]
    wanted = _polynomial(a, row)[0][:0]
    for member in range(size):
        left = _polynomial(a, w.members[MEMBER * member + _ROW])[0][
            w.members[MEMBER * member + _APPLIED] :
        ]
        wanted = left if len(left) > len(wanted) else wanted
    multiply_terms(a.lookup, w.reader, wanted, a.places[PLACE * row + DETAIL])
    for first in range(0, len(wanted), CHUNK):
        stop = min(first + CHUNK, len(wanted))
        terms, columns, jumps = wanted[first:stop], w.reader.columns[first:stop], False
        for index in range(len(terms) - 1):
            jumps |= np.uint32(terms[index + 1] - terms[index]) != 1
        for member in range(size):
            _enter(a, w, member, terms, columns, not jumps)
        subtract_table(w.strip, s.width + 1, size, columns, w.table, a.values, s.prime)
    for member in range(size):
        _apply_before(a, w, member, s.width)

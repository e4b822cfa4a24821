"""Reducing 8 or 16 rows at once, in a narrow strip (see `gbla.kernels.simd.scatter`).

The columns are taken from left to right, and only the pivot rows that some lane reaches are read.
What is left of each lane is then written out as a new pivot row, and applied to the later lanes.
"""

from typing import Any

import numpy as np

from gbla.kernels.direct.groups import apply_group, end_of_group, group_scale, join_group
from gbla.kernels.direct.one_row import keep_row
from gbla.kernels.direct.workspace import (
    END,
    FILLED,
    OWN_WORK,
    PRODUCTS,
    WORK,
    DirectArrays,
    Workspace,
    modulo,
    pivot_row,
    source_row,
)
from gbla.kernels.primitives import carve, inlined, kernel
from gbla.kernels.simd.scatter import LINE, LINE_BYTES, lanes_of, subtract_multiples


@inlined
def _is_live(w: Workspace, column: Any) -> bool:
    line, _ = carve(w.strip, LINE_BYTES * np.int64(column), LINE // 2, np.uint64)
    found = np.uint64(0)
    for lane in range(LINE // 2):
        found |= line[lane]
    return found != 0


@inlined
def _next_live(w: Workspace, column: Any, stop: Any) -> Any:
    """Return the first column from this one on whose line is not zero, or else `stop`."""
    while column < stop and not _is_live(w, column):
        column += 1
    return column


@inlined
def _clear(w: Workspace, column: Any) -> None:
    line, _ = carve(w.strip, LINE_BYTES * np.int64(column), LINE // 2, np.uint64)
    for lane in range(LINE // 2):
        line[lane] = 0


@inlined
def _to_residues(w: Workspace, column: Any, lanes: int) -> None:
    """Reduce the sums of a line in place. A float64 holds an int32 and its quotient exactly."""
    prime = w.sizes.prime
    if lanes == LINE:
        short, _ = carve(w.strip, LINE_BYTES * np.int64(column), LINE, np.int32)
        reciprocal = 1.0 / prime
        for lane in range(LINE):
            quotient = np.int32(np.floor((short[lane] + 0.5) * reciprocal))
            short[lane] -= quotient * np.int32(prime)
    else:
        long, _ = carve(w.strip, LINE_BYTES * np.int64(column), LINE // 2, np.uint64)
        for lane in range(LINE // 2):
            long[lane] = modulo(long[lane], prime, w.reciprocal)


@inlined
def _cell(column: Any, lane: int, lanes: int) -> Any:
    """Return the place in the strip of a sum that is a residue, and so fits its first word."""
    return np.uint64(LINE * np.int64(column) + lane * (LINE // lanes))


@inlined
def _scale(w: Workspace, column: Any, lanes: int, factor: Any) -> None:
    """Multiply a line of residues by a uint64 residue."""
    if factor != 1:
        for lane in range(lanes):
            cell = _cell(column, lane, lanes)
            w.strip[cell] = modulo(np.uint64(w.strip[cell]) * factor, w.sizes.prime, w.reciprocal)


@inlined
def _sum(w: Workspace, column: Any, lane: int, lanes: int) -> Any:
    """Return the sum of one lane in a column, as a uint64."""
    cell = _cell(column, lane, lanes)
    high = np.uint64(0) if lanes == LINE else np.uint64(w.strip[cell + np.uint64(1)])
    return np.uint64(w.strip[cell]) | high << np.uint64(32)


@inlined
def _is_live_after(w: Workspace, column: Any, lane: int, lanes: int) -> bool:
    """Return whether a line of residues is nonzero in a lane after this one."""
    found = False
    for later in range(lane + 1, lanes):
        found |= w.strip[_cell(column, later, lanes)] != 0
    return found


@inlined
def load_rows(a: DirectArrays, w: Workspace, rows: np.ndarray) -> int:
    """Put a row in each of the first lanes of the strip, and return the first column in use."""
    lead: Any = w.sizes.width
    for lane in range(len(rows)):
        columns, values = source_row(a, w, rows[lane])
        lead = min(lead, np.int64(columns[0]))
        for index in range(len(columns)):
            w.strip[_cell(columns[index], lane, lanes_of(values))] = values[index]
    return lead


@kernel
def mixed(counter: Any) -> Any:
    """Return the output of the generator SplitMix64 for a uint64 state."""
    counter = (counter ^ counter >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    counter = (counter ^ counter >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return counter ^ counter >> np.uint64(31)


@inlined
def load_combinations(a: DirectArrays, w: Workspace, rows: np.ndarray, state: Any) -> int:
    """Put a random combination of the rows in every lane, and return the first column in use."""
    s, lanes, counter = w.sizes, lanes_of(a.values), state
    lead: Any = s.width
    for row in rows:
        for lane in range(lanes):
            counter += np.uint64(0x9E3779B97F4A7C15)
            w.strip[_cell(s.width, lane, lanes)] = modulo(mixed(counter), s.prime, w.reciprocal)
        columns, values = source_row(a, w, row)
        lead = min(lead, np.int64(columns[0]))
        subtract_multiples(w.strip, s.width, columns, values, len(columns), s.prime)
        w.report[PRODUCTS] += lanes * len(columns)
    return lead


@kernel
def _finish_lane(a: DirectArrays, w: Workspace, lane: int, count: int) -> None:
    """Write out a lane, which is zero outside `count` kept columns, and reduce the later ones."""
    prime, lanes = w.sizes.prime, lanes_of(a.values)
    start = end = w.report[END]
    for index in range(count):
        place = w.kept[np.uint64(index)]
        total = _sum(w, place, lane, lanes)
        value = modulo(total, prime, w.reciprocal) if total else total
        if value:
            a.columns[np.uint64(end)], a.values[np.uint64(end)] = place, value
            end += 1
    keep_row(a, w, end)
    if end == start or lane + 1 == lanes or w.report[FILLED]:
        return
    pivot, length = np.int64(a.columns[start]), end - start - 1
    _to_residues(w, pivot, lanes)
    if _is_live_after(w, pivot, lane, lanes):
        columns, values = a.columns[start + 1 : end], a.values[start + 1 : end]
        subtract_multiples(w.strip, pivot, columns, values, length, prime)
        w.report[PRODUCTS] += lanes * length
        w.report[WORK] += length
        w.report[OWN_WORK] += length
    _clear(w, pivot)


@kernel
def finish_strip(a: DirectArrays, w: Workspace, lead: int, cancelled: np.ndarray) -> None:
    """Reduce the strip, which is zero before the column `lead`, and leave it zero.

    Each lane that does not vanish becomes a row of the output, which must have room for them all.
    """
    prime, lanes, count = w.sizes.prime, lanes_of(a.values), np.int64(0)
    last, members = np.int64(-1), np.int64(0)  # the open group's last column, and its rows so far
    following = np.int64(lead)
    while members or following < w.sizes.width:
        stop = last + 1 if members else np.int64(w.sizes.width)
        following = column = _next_live(w, following, stop)
        if column == stop:
            if members:
                apply_group(a, w, members)
            members = np.int64(0)
            continue
        following += 1
        _to_residues(w, column, lanes)
        if not _is_live(w, column):
            continue
        if cancelled[0]:
            return
        if column > last:
            last = end_of_group(a, w, column)
        if column <= last and a.pivot_of_column[column] >= 0:
            _scale(w, column, lanes, group_scale(a, w, column))
            join_group(a, w, members, column, last)
            members += 1
        else:
            columns, values, scale = pivot_row(a, w, np.uint64(column))
            if not len(columns):
                w.kept[np.uint64(count)] = column
                count += 1
                continue
            _scale(w, column, lanes, scale)
            subtract_multiples(w.strip, column, columns[1:], values[1:], len(columns) - 1, prime)
            w.report[PRODUCTS] += lanes * len(columns)
        _clear(w, column)
    for lane in range(lanes):
        _finish_lane(a, w, lane, count)
    for index in range(count):
        _clear(w, w.kept[index])

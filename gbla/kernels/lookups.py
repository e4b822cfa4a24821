"""Finding the columns of a row that is kept as a multiplier times the terms of a polynomial.

`lookup` is the hash table of `gbla.matrix.products`. `s` is a Layout and `reader` a Reader, both of
`gbla.kernels.reading`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gbla.kernels.primitives import carve, copy_bytes, inlined, kernel

BLOCK = 32  # consecutive terms whose products are remembered together
_GAP = 4  # between the terms whose products are always looked up


@intrinsic
def _consecutive(typing: Any, terms: Any, first: Any) -> Any:
    """Return how many of the BLOCK uint32 from `first` on count upwards from the first of them."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.IntType(32), BLOCK)
        start = b.gep(context.make_array(terms)(context, b, arguments[0]).data, [arguments[1]])
        less = b.sub(b.load(b.bitcast(start, kind.as_pointer()), align=1), kind(list(range(BLOCK))))
        differs = b.icmp_unsigned("!=", less, b.shuffle_vector(less, less, kind(None)))
        count = b.cttz(b.bitcast(differs, ir.IntType(BLOCK)), cgutils.false_bit)
        return b.zext(count, ir.IntType(64))

    return types.int64(terms, types.int64), emit


@inlined
def _slot(lookup: np.ndarray, s: Any, term: Any, multiplier: int) -> Any:
    key = lookup[term] + np.uint64(multiplier)
    bucket = np.uint64(s.terms) + (key >> np.uint64(64 - s.bucket_bits))
    return key * lookup[bucket] >> np.uint64(64 - s.slot_bits)


@inlined
def _slots(lookup: np.ndarray, s: Any) -> tuple[np.ndarray, int]:
    slots, end = carve(lookup, 8 * (s.terms + (1 << s.bucket_bits)), 1 << s.slot_bits, np.uint32)
    return slots, end


@inlined
def column_of(lookup: np.ndarray, s: Any, term: Any, multiplier: int) -> Any:
    """Return the column of one product, as a uint32."""
    return _slots(lookup, s)[0][_slot(lookup, s, term, multiplier)]


@kernel
def _look_up(
    lookup: np.ndarray, s: Any, terms: Any, multiplier: int, places: Any, columns: Any
) -> None:
    """Find the columns at some places of a row.

    The two loops have no branches and short chains of loads, so that their cache misses overlap.
    """
    slots, _ = _slots(lookup, s)
    for index in range(len(places)):
        columns[places[index]] = _slot(lookup, s, terms[places[index]], multiplier)
    for index in range(len(places)):
        columns[places[index]] = slots[columns[places[index]]]


@kernel
def _find_columns(
    lookup: np.ndarray, reader: Any, terms: np.ndarray, multiplier: int, first: int, stop: int
) -> None:
    """Find the columns of the products first..stop of a row, looking up few of them.

    A row's columns ascend. So if two products _GAP places apart are as many columns apart, which
    most are, those between them are known.
    """
    columns, places, gaps = reader.columns, reader.spare, (stop - 1 - first) // _GAP
    rest = stop - first - _GAP * gaps
    for index in range(gaps):
        places[index] = first + _GAP * index
    for index in range(rest):
        places[np.uint64(gaps + index)] = stop - rest + index
    _look_up(lookup, reader.layout, terms, multiplier, places[: gaps + rest], columns)
    count = 0
    for at in range(first, stop - rest, _GAP):
        column = np.int64(columns[np.uint64(at)])
        for step in range(1, _GAP):
            columns[np.uint64(at + step)] = column + step
            places[np.uint64(count + step - 1)] = at + step
        count += (_GAP - 1) * (columns[np.uint64(at + _GAP)] != column + _GAP)
    _look_up(lookup, reader.layout, terms, multiplier, places[:count], columns)


@kernel
def multiply_terms(lookup: np.ndarray, reader: Any, terms: np.ndarray, multiplier: int) -> None:
    """Find the columns of a row's products, from those of earlier rows where it can.

    Neighbouring rows mostly have one multiplier, and polynomials of one degree have nearly the same
    terms, with consecutive numbers. So where a row has a whole block of terms, their products
    are remembered. The others are found together, from `found` on, when such a block is reached.
    """
    tags, noted = reader.tags, reader.values  # a place and a slot for each block to remember
    at = found = waiting = 0
    while found < len(terms):
        count, is_known = min(BLOCK, len(terms) - at), False
        slot: Any = 0
        if count == BLOCK:
            first: Any = np.int64(terms[np.uint64(at)])
            run = _consecutive(terms, at)
            count = min(run, BLOCK - first % BLOCK) if run >= BLOCK // 4 else BLOCK
            if run == count == BLOCK:
                slot = np.int64(np.uint32(first // BLOCK) % np.uint32(len(tags) // 2))
                tag = np.uint64(2 * slot)
                is_known = tags[tag] == first and tags[tag + np.uint64(1)] == multiplier
                tags[tag], tags[tag + np.uint64(1)] = first, multiplier
                if not is_known:
                    noted[np.uint64(waiting)], noted[np.uint64(waiting + 1)] = at, slot
                    waiting += 2
        if found < at and (is_known or not count):
            _find_columns(lookup, reader, terms, multiplier, np.int64(found), np.int64(at))
            for index in range(0, waiting, 2):
                known = reader.remembered[noted[index + 1] * BLOCK :]
                copy_bytes(reader.columns, noted[index] * 4, 4 * BLOCK, known)
            found, waiting = at, 0
        if is_known:
            copy_bytes(reader.remembered, 4 * BLOCK * slot, 4 * BLOCK, reader.columns[at:])
            found = at + BLOCK
        at += count

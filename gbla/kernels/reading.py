"""Reading any row of a matrix, however it is kept.

A row's columns are kept in one of three codings:

    LISTED     one uint32 for each
    RUNS       the codes of Format 2: a column with bit 31 set, or a first column and a length
    PRODUCTS   the terms of a polynomial, each of which the row's multiplier sends to a column

Columns and values lie in memory or in a file, at any alignment. An echelon form also has *added*
rows: a leading 1, and then the nonzeros of a dense row over the columns without a known pivot.
Rows from a sparse D are added sparse instead, with a column for each of their values.

A file is read with pread, not through its mapping. Mapped pages would count in the resident size,
and a file that is cut short would end the process with SIGBUS.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gbla.kernels.primitives import carve, carved_bytes, copy, fill, inverse, kernel, named
from schedulers.compiled.atomics import call_c
from schedulers.compiled.jit import compiled

LISTED, RUNS, PRODUCTS = range(3)
PLACE = 4  # words that say where a row is:
LENGTH, COLUMNS_AT, VALUES_AT, DETAIL = range(PLACE)
ADDED, ADDED_SPARSE = -1, -2  # the COLUMNS_AT of an added row
_SINGLE = 1 << 31
_STEP = 8  # columns of a run that are written at once, beyond its end if need be
_BLOCK = 32  # consecutive terms whose products are remembered together
_GAP = 4  # between the terms whose products are always looked up


class Layout(NamedTuple):
    prime: int
    width: int  # the matrix's columns
    coding: int
    longest: int  # at least the entries of any row, and its codes
    value_size: int  # 2 or 4 bytes
    values_in_file: int  # whether they are in the file that holds the columns
    monic: int  # whether each row is divided by its first value
    added_size: int  # the bytes of a value of an added row
    terms: int  # PRODUCTS: the number of term keys,
    bucket_bits: int  # the logarithm of the number of buckets,
    slot_bits: int  # and that of the number of slots


class SourceArrays(NamedTuple):
    """The arrays that open the named tuple of every kernel that reads rows.

    COLUMNS_AT and VALUES_AT count bytes. DETAIL is

    - for RUNS, (columns of the first run that belong to earlier rows) << 32 | codes of the row;
    - for PRODUCTS, the key of the multiplier;
    - for an added row, (its dense values to scan) << 32 | its leading column;
    - for a sparse added row, the place of its first column in `added_columns`.
    """

    layout: np.ndarray  # int64: a Layout
    places: np.ndarray  # int64 [row, PLACE]
    column_bytes: np.ndarray  # uint8
    value_bytes: np.ndarray  # uint8: residues in 1..prime-1
    lookup: np.ndarray  # uint64, for PRODUCTS: term keys, bucket multipliers, then uint32 slots
    added_bytes: np.ndarray  # uint8: added rows of residues
    added_columns: np.ndarray  # uint32: the column of each of their places
    file_name: np.ndarray  # uint8, ending in 0: the file to read in place of its mapped bytes


class Reader(NamedTuple):
    """An open source, and the buffers that hold the row last read."""

    layout: Layout
    file: int  # a descriptor, or -1
    columns: np.ndarray  # uint32
    values: np.ndarray  # uint32
    spare: np.ndarray  # uint32
    remembered: np.ndarray  # PRODUCTS: uint32 [slot, _BLOCK], the columns of a block of terms
    tags: np.ndarray  # int64 [slot, 2]: the first term of that block or -1, and its multiplier


def reader_bytes(longest: int) -> int:
    """Return the scratch space that `open_reader` takes."""
    slots = 2 * longest // _BLOCK + 1
    return carved_bytes(*[4 * (longest + _STEP)] * 3, 4 * _BLOCK * slots, 16 * slots)


def _data(context: Any, b: Any, kind: Any, array: Any) -> Any:
    return b.bitcast(context.make_array(kind)(context, b, array).data, cgutils.voidptr_t)


@intrinsic
def _open(typing: Any, name: Any) -> Any:
    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        read_only = ir.IntType(32)(0)
        return call_c(b, "open", _data(context, b, name, arguments[0]), read_only)

    return types.int32(name), emit


@intrinsic
def _close(typing: Any, file: Any) -> Any:
    return types.int32(types.int32), lambda context, b, _, arguments: call_c(b, "close", *arguments)


@intrinsic
def _pread(typing: Any, file: Any, target: Any, skip: Any, size: Any, offset: Any) -> Any:
    """Read up to `size` < 2^31 bytes into an array, after its first `skip` bytes."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        start = b.gep(_data(context, b, target, arguments[1]), [arguments[2]])
        return call_c(b, "pread", arguments[0], start, *arguments[3:])

    return types.int32(types.int32, target, *[types.int64] * 3), emit


@intrinsic
def _copy_bytes(typing: Any, source: Any, offset: Any, size: Any, target: Any) -> Any:
    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        start = b.gep(_data(context, b, source, arguments[0]), [arguments[1]])
        cgutils.raw_memcpy(b, _data(context, b, target, arguments[3]), start, arguments[2], 1)
        return context.get_dummy_value()

    return types.void(source, types.int64, types.int64, target), emit


@intrinsic
def _consecutive(typing: Any, terms: Any, first: Any) -> Any:
    """Return how many of the _BLOCK uint32 from `first` on count upwards from the first of them."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.IntType(32), _BLOCK)
        start = b.gep(context.make_array(terms)(context, b, arguments[0]).data, [arguments[1]])
        less = b.sub(
            b.load(b.bitcast(start, kind.as_pointer()), align=1), kind(list(range(_BLOCK)))
        )
        differs = b.icmp_unsigned("!=", less, b.shuffle_vector(less, less, kind(None)))
        count = b.cttz(b.bitcast(differs, ir.IntType(_BLOCK)), cgutils.false_bit)
        return b.zext(count, ir.IntType(64))

    return types.int64(terms, types.int64), emit


@kernel
def open_reader(a: Any, scratch: np.ndarray) -> tuple[Reader, int]:
    """Return a reader at the start of the scratch space, and the next free offset."""
    layout = named(a.layout, Layout)
    columns, free = carve(scratch, 0, layout.longest + _STEP, np.uint32)
    values, free = carve(scratch, free, layout.longest + _STEP, np.uint32)
    spare, free = carve(scratch, free, layout.longest + _STEP, np.uint32)
    slots = 2 * layout.longest // _BLOCK + 1 if layout.coding == PRODUCTS else 0
    remembered, free = carve(scratch, free, _BLOCK * slots, np.uint32)
    tags, free = carve(scratch, free, 2 * slots, np.int64)
    fill(tags, -1)
    file = -1
    if len(a.file_name):
        file = _open(a.file_name)
        if file < 0:
            raise OSError("the matrix's file cannot be opened again")
    return Reader(layout, file, columns, values, spare, remembered, tags), free


@kernel
def close_reader(reader: Reader) -> None:
    if reader.file >= 0:
        _close(reader.file)


@kernel
def _changed(file: int) -> None:
    if file >= 0:
        _close(file)
    raise OSError("the matrix's file has changed, or cannot be read")


@kernel
def _fetch(source: np.ndarray, file: int, offset: int, size: int, target: np.ndarray) -> None:
    """Copy bytes from the file if there is one, and otherwise from the array."""
    if file < 0:
        _copy_bytes(source, offset, size, target)
        return
    done = 0
    while done < size:
        count = _pread(file, target, done, min(size - done, 1 << 30), offset + done)
        if count <= 0:
            _changed(file)
        done += count


@kernel
def _expand_runs(codes: np.ndarray, skip: int, length: int, columns: np.ndarray) -> int:
    """Write up to `length` columns and count them. The last word of `codes` is no code."""
    at, end = np.uint64(0), np.uint64(len(codes) - 1)
    written: Any = np.int64(0)
    while written < length and at < end:
        code = np.int64(codes[at])
        following: Any = np.int64(codes[at + np.uint64(1)])
        single = code >> 31
        count = min(max(following - skip, 0) * (1 - single) + single, length - written)
        first, done = (code & (_SINGLE - 1)) + skip, 0
        while True:
            for step in range(_STEP):
                columns[np.uint64(written + done + step)] = first + done + step
            done += _STEP
            if done >= count:
                break
        at, written, skip = at + np.uint64(2 - single), written + count, 0
    return written


@kernel
def _look_up(
    lookup: np.ndarray, s: Layout, terms: Any, multiplier: int, places: Any, columns: Any
) -> None:
    """Find the columns at some places of a row, in the hash table of `gbla.matrix.products`.

    The two loops have no branches and short chains of loads, so that their cache misses overlap.
    """
    buckets = lookup[s.terms :]
    slots, _ = carve(lookup, 8 * (s.terms + (1 << s.bucket_bits)), 1 << s.slot_bits, np.uint32)
    to_bucket, to_slot = np.uint64(64 - s.bucket_bits), np.uint64(64 - s.slot_bits)
    for index in range(len(places)):
        key = lookup[terms[places[index]]] + np.uint64(multiplier)
        columns[places[index]] = key * buckets[key >> to_bucket] >> to_slot
    for index in range(len(places)):
        columns[places[index]] = slots[columns[places[index]]]


@kernel
def _find_columns(
    lookup: np.ndarray, reader: Reader, terms: np.ndarray, multiplier: int, first: int, stop: int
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
def _multiply_terms(lookup: np.ndarray, reader: Reader, terms: np.ndarray, multiplier: int) -> None:
    """Find the columns of a row's products, from those of earlier rows where it can.

    Neighbouring rows mostly have one multiplier, and polynomials of one degree have nearly the same
    terms, with consecutive numbers. So where a row has a whole block of terms, their products
    are remembered. The others are found together, from `found` on, when such a block is reached.
    """
    tags, noted = reader.tags, reader.values  # a place and a slot for each block to remember
    at = found = waiting = 0
    while found < len(terms):
        count, is_known = min(_BLOCK, len(terms) - at), False
        slot: Any = 0
        if count == _BLOCK:
            first: Any = np.int64(terms[np.uint64(at)])
            run = _consecutive(terms, at)
            count = min(run, _BLOCK - first % _BLOCK) if run >= _BLOCK // 4 else _BLOCK
            if run == count == _BLOCK:
                slot = np.int64(np.uint32(first // _BLOCK) % np.uint32(len(tags) // 2))
                tag = np.uint64(2 * slot)
                is_known = tags[tag] == first and tags[tag + np.uint64(1)] == multiplier
                tags[tag], tags[tag + np.uint64(1)] = first, multiplier
                if not is_known:
                    noted[np.uint64(waiting)], noted[np.uint64(waiting + 1)] = at, slot
                    waiting += 2
        if found < at and (is_known or not count):
            _find_columns(lookup, reader, terms, multiplier, np.int64(found), np.int64(at))
            for index in range(0, waiting, 2):
                known = reader.remembered[noted[index + 1] * _BLOCK :]
                _copy_bytes(reader.columns, noted[index] * 4, 4 * _BLOCK, known)
            found, waiting = at, 0
        if is_known:
            _copy_bytes(reader.remembered, 4 * _BLOCK * slot, 4 * _BLOCK, reader.columns[at:])
            found = at + _BLOCK
        at += count


@kernel
def _gather_nonzeros(dense: np.ndarray, places: np.ndarray, reader: Reader) -> None:
    end = np.uint64(1)
    for index in range(len(dense)):  # written even if zero: a branch would be unpredictable
        reader.columns[end], reader.values[end] = places[index], dense[index]
        end += np.uint64(dense[index] != 0)


@kernel
def make_monic(values: np.ndarray, prime: int) -> None:
    """Multiply by the inverse of the first value, with Shoup's precomputed quotient.

    The estimate of each quotient is at most 1 too small, since the values are below 2^32.
    """
    modulus = np.uint64(np.uint32(prime))
    factor = np.uint64(np.uint32(inverse(np.int64(values[0]), prime) % prime))
    ratio = np.uint64(np.uint32((factor << np.uint64(32)) // modulus))
    for index in range(len(values)):
        value = np.uint64(values[index])
        product = value * factor - (value * ratio >> np.uint64(32)) * modulus
        values[index] = product - modulus if product >= modulus else product


@kernel
def _read_columns(a: Any, reader: Reader, at: int, detail: int, length: int) -> None:
    s, columns = reader.layout, reader.columns
    if s.coding == PRODUCTS:
        terms, _ = carve(a.column_bytes, at, length, np.uint32)
        _multiply_terms(a.lookup, reader, terms, detail)
        return
    found = length
    if s.coding == LISTED:
        _fetch(a.column_bytes, reader.file, at, 4 * length, columns)
    else:
        codes = reader.spare[: (detail & 0xFFFFFFFF) + 1]
        _fetch(a.column_bytes, reader.file, at, 4 * (len(codes) - 1), codes)
        found = _expand_runs(codes, detail >> 32, length, columns)
    if reader.file >= 0:  # it was validated when it was opened, but others can write to it
        largest = np.uint32(0)
        for index in range(length):
            largest = max(largest, columns[index])
        if found < length or largest >= s.width:
            _changed(reader.file)


@kernel
def read_row(a: Any, reader: Reader, row: int, monic: bool) -> int:
    """Put a row's columns and residues in the reader's buffers, and return their number.

    `a` is any named tuple with the members of SourceArrays. With `monic` the row is made so.
    """
    s, place = reader.layout, a.places[PLACE * row :]
    length, at, detail = place[LENGTH], place[VALUES_AT], place[DETAIL]
    if length == 0:
        return 0
    if place[COLUMNS_AT] == ADDED:
        count = detail >> 32
        places = a.added_columns[len(a.added_columns) - count :]
        reader.columns[0], reader.values[0] = detail & 0xFFFFFFFF, 1
        if s.added_size == 2:
            _gather_nonzeros(carve(a.added_bytes, at, count, np.uint16)[0], places, reader)
        else:
            _gather_nonzeros(carve(a.added_bytes, at, count, np.uint32)[0], places, reader)
        return length
    if place[COLUMNS_AT] == ADDED_SPARSE:
        copy(a.added_columns[detail : detail + length], reader.columns)
        if s.added_size == 2:
            copy(carve(a.added_bytes, at, length, np.uint16)[0], reader.values)
        else:
            copy(carve(a.added_bytes, at, length, np.uint32)[0], reader.values)
        return length
    _read_columns(a, reader, place[COLUMNS_AT], detail, length)
    file = reader.file if s.values_in_file else -1
    if s.value_size == 2:
        _fetch(a.value_bytes, file, at, 2 * length, reader.spare)
        copy(carve(reader.spare, 0, length, np.uint16)[0], reader.values)
    else:
        _fetch(a.value_bytes, file, at, 4 * length, reader.values)
    if (monic or s.monic) and reader.values[0] != 1:
        make_monic(reader.values[:length], s.prime)
    return length


@kernel
def write_rows(
    a: Any, first: int, stop: int, scratch: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> None:
    """Write the rows first..stop-1 end to end. If `values` is empty, only columns are wanted."""
    reader, end = open_reader(a, scratch)[0], 0
    for row in range(first, stop):
        length = read_row(a, reader, row, np.bool_(False))
        copy(reader.columns[:length], columns[end:])
        if len(values):
            copy(reader.values[:length], values[end:])
        end += length
    close_reader(reader)


@compiled
def copy_rows(
    a: SourceArrays,
    first: int,
    stop: int,
    scratch: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    """`write_rows`, for Python to call."""
    write_rows(a, first, stop, scratch, columns, values)

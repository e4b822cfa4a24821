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
from numba.extending import intrinsic

from gbla.kernels.lookups import BLOCK, multiply_terms
from gbla.kernels.primitives import (
    address_of,
    carve,
    carved_bytes,
    copy,
    copy_bytes,
    fill,
    inverse,
    kernel,
    named,
)
from schedulers.compiled.atomics import call_c
from schedulers.compiled.jit import compiled

LISTED, RUNS, PRODUCTS = range(3)
PLACE = 4  # words that say where a row is:
LENGTH, COLUMNS_AT, VALUES_AT, DETAIL = range(PLACE)
ADDED, ADDED_SPARSE = -1, -2  # the COLUMNS_AT of an added row
_SINGLE = 1 << 31
_STEP = 8  # columns of a run that are written at once, beyond its end if need be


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
    remembered: np.ndarray  # PRODUCTS: uint32 [slot, BLOCK], the columns of a block of terms
    tags: np.ndarray  # int64 [slot, 2]: the first term of that block or -1, and its multiplier


def reader_bytes(longest: int) -> int:
    """Return the scratch space that `open_reader` takes."""
    slots = 2 * longest // BLOCK + 1
    return carved_bytes(*[4 * (longest + _STEP)] * 3, 4 * BLOCK * slots, 16 * slots)


@intrinsic
def _open(typing: Any, name: Any) -> Any:
    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        read_only = ir.IntType(32)(0)
        return call_c(b, "open", address_of(context, b, name, arguments[0]), read_only)

    return types.int32(name), emit


@intrinsic
def _close(typing: Any, file: Any) -> Any:
    return types.int32(types.int32), lambda context, b, _, arguments: call_c(b, "close", *arguments)


@intrinsic
def _pread(typing: Any, file: Any, target: Any, skip: Any, size: Any, offset: Any) -> Any:
    """Read up to `size` < 2^31 bytes into an array, after its first `skip` bytes."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        start = b.gep(address_of(context, b, target, arguments[1]), [arguments[2]])
        return call_c(b, "pread", arguments[0], start, *arguments[3:])

    return types.int32(types.int32, target, *[types.int64] * 3), emit


@kernel
def open_reader(a: Any, scratch: np.ndarray) -> tuple[Reader, int]:
    """Return a reader at the start of the scratch space, and the next free offset."""
    layout = named(a.layout, Layout)
    columns, free = carve(scratch, 0, layout.longest + _STEP, np.uint32)
    values, free = carve(scratch, free, layout.longest + _STEP, np.uint32)
    spare, free = carve(scratch, free, layout.longest + _STEP, np.uint32)
    slots = 2 * layout.longest // BLOCK + 1 if layout.coding == PRODUCTS else 0
    remembered, free = carve(scratch, free, BLOCK * slots, np.uint32)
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
        copy_bytes(source, offset, size, target)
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
        multiply_terms(a.lookup, reader, terms, detail)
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

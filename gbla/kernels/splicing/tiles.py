"""Turning two rows into tiles of two rows by two columns, in the order of the columns' numbers.

The rows' entries are spread, a run of consecutive numbers at a time, into a table with a tile for
each pair of numbers. A byte flags each line of the table that is in use (see `simd.runs`), and a
second level of flags marks the *stretches* of 64 lines that have any. The table itself is never
cleared, so that a task's time follows its entries and not the width of the matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gbla.kernels.primitives import (
    carve,
    carved_bytes,
    fill,
    inlined,
    kernel,
    lowest_bit,
    without_lowest_bit,
)
from gbla.kernels.reading import Reader, read_row
from gbla.kernels.simd.runs import BATCH, LINE_NODES, SLACK, put_run, run_ends, take_line
from gbla.kernels.splicing.segments import tile_words

_FLAGS = 64  # that are taken at once
_STRETCH = LINE_NODES * _FLAGS  # numbers


class Tiles(NamedTuple):
    """The tiles of consecutive pairs of rows, end to end."""

    pairs: np.ndarray  # uint32: the pair of numbers that each one's columns have
    words: np.ndarray  # int64 words of element [tile, column, row]
    ends: np.ndarray  # int64 [pair of rows]


class Spread(NamedTuple):
    """Between pairs of rows no flag is set."""

    elements: np.ndarray  # element [number, row]
    used: np.ndarray  # uint8 [line]
    marked: np.ndarray  # uint8 [stretch]
    descending: int  # the numbers below this one fall as their columns rise, and the others rise


def tiles_bytes(count: int, rows: int, itemsize: int) -> int:
    """Return the scratch space that `carve_tiles` takes."""
    return carved_bytes(4 * (count + SLACK), 4 * itemsize * (count + SLACK), 4 * rows)


def spread_bytes(numbers: int, itemsize: int) -> int:
    """Return the scratch space that `open_spread` takes."""
    stretches = numbers // _STRETCH + 1
    return carved_bytes(2 * itemsize * _STRETCH * stretches, (_FLAGS + 1) * stretches + _FLAGS)


@inlined
def carve_tiles(like: Any, count: int, rows: int, scratch: Any, free: int) -> tuple[Tiles, int]:
    """Return room for so many tiles of so many rows, of elements `like` those of an array."""
    pairs, free = carve(scratch, free, count + SLACK, np.uint32)
    words, free = carve(scratch, free, (count + SLACK) * tile_words(like), np.int64)
    ends, free = carve(scratch, free, rows // 2, np.int64)
    return Tiles(pairs, words, ends), free


@inlined
def open_spread(
    like: Any, numbers: int, descending: int, scratch: np.ndarray, free: int
) -> tuple[Spread, int]:
    stretches = numbers // _STRETCH + 1
    elements, free = carve(scratch, free, 2 * _STRETCH * stretches, like.dtype)
    flags, free = carve(scratch, free, (_FLAGS + 1) * stretches + _FLAGS, np.uint8)
    fill(flags, 0)
    return Spread(elements, flags, flags[_FLAGS * stretches :], descending), free


@intrinsic
def _take_flags(typing: Any, flags: Any, first: Any) -> Any:
    """Return 64 flags as the bits of a word, and clear them."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.IntType(8), _FLAGS)
        data = context.make_array(flags)(context, b, arguments[0]).data
        pointer = b.bitcast(b.gep(data, [arguments[1]]), kind.as_pointer())
        bits = b.icmp_unsigned("!=", b.load(pointer, align=1), kind(None))
        b.store(kind(None), pointer, align=1)
        return b.bitcast(bits, ir.IntType(_FLAGS))

    return types.int64(flags, types.int64), emit


@kernel
def _spread_row(
    numbers: np.ndarray, values: np.ndarray, row: int, spread: Spread, prime: int
) -> None:
    """Enter a row's residues, whose columns have these numbers, as the row 0 or 1 of a pair."""
    table, first = spread.elements, 0
    while first < len(numbers):
        base = first + 1
        ends = run_ends(numbers, first, min(BATCH, len(numbers) - first), LINE_NODES, True)
        while ends:
            stop, ends = base + lowest_bit(ends), without_lowest_bit(ends)
            node = np.int64(numbers[np.uint64(first)])
            in_use, descending = spread.used[node // LINE_NODES] != 0, node < spread.descending
            put_run(table, in_use, row, node, descending, values, first, stop - first, prime)
            spread.marked[node // _STRETCH] = spread.used[node // LINE_NODES] = 1
            first = stop


@kernel
def _collect(spread: Spread, tiles: Tiles, end: int) -> int:
    for first in range(0, len(spread.marked) - _FLAGS, _FLAGS):
        stretches = _take_flags(spread.marked, first)
        while stretches:
            base = (first + lowest_bit(stretches)) * _FLAGS
            stretches, used = without_lowest_bit(stretches), _take_flags(spread.used, base)
            while used:
                line, used = base + lowest_bit(used), without_lowest_bit(used)
                end = take_line(spread.elements, line, tiles.pairs, tiles.words, end)
    return end


@kernel
def read_tiles(
    a: Any, reader: Reader, row: int, is_pivot: bool, spread: Spread, tiles: Tiles, end: int
) -> tuple[int, int]:
    """Append the tiles of `row` and the next from `end` on. Return their end, and their entries.

    `a` has SourceArrays and `node_of_column`. A pivot row is made monic, and loses its leading 1.
    """
    count = 0
    for line in range(2):
        length, skip = read_row(a, reader, row + line, is_pivot), np.int64(is_pivot)
        numbers = reader.columns[skip:length]
        for index in range(len(numbers)):
            numbers[index] = a.node_of_column[numbers[index]]
        _spread_row(numbers, reader.values[skip:], line, spread, reader.layout.prime)
        count += len(numbers)
    return _collect(spread, tiles, end), count

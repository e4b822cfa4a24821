"""Turning two rows into tiles of two rows by two columns, in the order of the columns' numbers.

A tile holds three or four entries on average, so it pays to touch each entry only once. Entries
are spread into a table with a tile for each pair of numbers, and a byte flags each tile in use. A
second level of flags marks the *stretches* of 64 tiles that have any. A stretch is cleared when it
is first used, so that a task's time follows its entries and not the width of the matrix.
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
from gbla.kernels.splicing.segments import tile_words

_FLAGS = 64  # that are taken at once
_STRETCH = 2 * _FLAGS  # numbers


class Tiles(NamedTuple):
    """The tiles of consecutive pairs of rows, end to end."""

    pairs: np.ndarray  # uint32: the pair of numbers that each one's columns have
    words: np.ndarray  # int64 words of element [tile, column, row]
    ends: np.ndarray  # int64 [pair of rows]


class Spread(NamedTuple):
    """Between pairs of rows no stretch is marked, and the cleared ones are zero."""

    elements: np.ndarray  # element [number, row]
    words: np.ndarray  # the same, as int64
    used: np.ndarray  # uint8 [tile]
    marked: np.ndarray  # uint8 [stretch]
    cleared: np.ndarray  # uint8 [stretch]


def tiles_bytes(count: int, rows: int, itemsize: int) -> int:
    """Return the scratch space that `carve_tiles` takes."""
    return carved_bytes(4 * count, 4 * itemsize * count, 4 * rows)


def spread_bytes(numbers: int, itemsize: int) -> int:
    """Return the scratch space that `open_spread` takes."""
    stretches = numbers // _STRETCH + 1
    flags = _FLAGS * stretches, *[stretches + _FLAGS] * 2
    return carved_bytes(2 * itemsize * _STRETCH * stretches, *flags)


@inlined
def carve_tiles(like: Any, count: int, rows: int, scratch: Any, free: int) -> tuple[Tiles, int]:
    """Return room for so many tiles of so many rows, of elements `like` those of an array."""
    pairs, free = carve(scratch, free, count, np.uint32)
    words, free = carve(scratch, free, count * tile_words(like), np.int64)
    ends, free = carve(scratch, free, rows // 2, np.int64)
    return Tiles(pairs, words, ends), free


@inlined
def open_spread(like: Any, numbers: int, scratch: np.ndarray, free: int) -> tuple[Spread, int]:
    stretches = numbers // _STRETCH + 1
    words, _ = carve(scratch, free, _FLAGS * stretches * tile_words(like), np.int64)
    elements, free = carve(scratch, free, 2 * _STRETCH * stretches, like.dtype)
    used, free = carve(scratch, free, _FLAGS * stretches, np.uint8)
    marked, free = carve(scratch, free, stretches + _FLAGS, np.uint8)
    cleared, free = carve(scratch, free, stretches + _FLAGS, np.uint8)
    fill(marked, 0)
    fill(cleared, 0)
    return Spread(elements, words, used, marked, cleared), free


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
    columns: np.ndarray, values: np.ndarray, numbers: np.ndarray, line: int, spread: Spread
) -> None:
    size, elements = _FLAGS * tile_words(spread.elements), spread.elements[line:]
    for index in range(len(columns)):
        number = np.int64(numbers[columns[index]])
        stretch = number >> 7
        if not spread.cleared[stretch]:
            spread.cleared[stretch] = 1
            for word in range(size):
                spread.words[np.uint64(stretch * size + word)] = 0
            _take_flags(spread.used, stretch * _FLAGS)
        spread.marked[stretch] = spread.used[number >> 1] = 1
        elements[2 * number] = np.int32(values[index])


@kernel
def _collect(spread: Spread, tiles: Tiles, end: int) -> int:
    size = tile_words(spread.elements)
    for first in range(0, len(spread.marked) - _FLAGS, _FLAGS):
        stretches = _take_flags(spread.marked, first)
        while stretches:
            base = (first + lowest_bit(stretches)) * _FLAGS
            stretches, used = without_lowest_bit(stretches), _take_flags(spread.used, base)
            while used:
                pair, used = base + lowest_bit(used), without_lowest_bit(used)
                tiles.pairs[np.uint64(end)] = pair
                for word in range(size):
                    place = np.uint64(pair * size + word)
                    tiles.words[np.uint64(end * size + word)] = spread.words[place]
                    spread.words[place] = 0
                end += 1
    return end


@inlined
def read_tiles(
    a: Any, reader: Reader, row: int, is_pivot: bool, spread: Spread, tiles: Tiles, end: int
) -> tuple[int, int]:
    """Append the tiles of `row` and the next from `end` on. Return their end, and their entries.

    `a` has SourceArrays and `node_of_column`. A pivot row is made monic, and loses its leading 1.
    """
    top, modulus, count = np.uint32(reader.layout.prime >> 1), np.uint32(reader.layout.prime), 0
    for line in range(2):
        length, skip = read_row(a, reader, row + line, is_pivot), np.int64(is_pivot)
        columns, values = reader.columns[skip:length], reader.values[skip:length]
        for index in range(len(values)):  # `centre`, in 32 bits so that a vector holds more
            values[index] -= modulus if values[index] > top else np.uint32(0)
        _spread_row(columns, values, a.node_of_column, line, spread)
        count += len(columns)
    return _collect(spread, tiles, end), count

"""Collecting coefficients into the segments that `subtract_segment` applies.

A triangular system says, for each node t in turn, X[t] -= the sum of c[t, s]·X[s] over earlier
nodes s. The node t is the *target* of that coefficient, and s is its *source*. Nodes go in pairs,
so coefficients go in 2 × 2 tiles. A *segment* is up to MAX_TERMS tiles of one target pair. Its
words list the source pairs and then the coefficients, in three runs, so that an empty half of a
tile costs nothing:

                       both targets           the first      the second
    all sources ... |  c00 c01 c10 c11 ... | c00 c01 ... |  c10 c11 ...

A `Packer` works on one *page* of consecutive targets at a time, and keeps an open segment for each
of its pairs. Each pair's coefficients must arrive by ascending source. A segment is closed, and
listed, when it is full or when the caller says so. Segments are applied in the order of that list.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from gbla.kernels.primitives import carve, carved_bytes, fill, inlined, kernel
from gbla.kernels.simd.arithmetic import MAX_TERMS

# A list of segments is int64 [1 + segment, SEGMENT]. Its first word is their number. A segment is
#     (where its words start) << 24 | the lengths of its three runs, a byte each
#     (its target pair) << 32 | its last source pair
SEGMENT = 2
_ROOM = MAX_TERMS + 8  # tiles for each pair: not a power of two, which would crowd the cache's sets
_EMPTY = -256  # the state of a pair with no open segment
_FIRST_PAIR, _TERMS_END, _LISTED = range(3)


class Packer(NamedTuple):
    state: np.ndarray  # int64 [pair]: (its last source pair) << 8 | the tiles of its open segment
    sources: np.ndarray  # int32 [pair, _ROOM]
    tiles: np.ndarray  # element [pair, _ROOM, target, source]; zero outside open segments
    words: np.ndarray  # the same, as int32
    cursor: np.ndarray  # int64: the page's first pair, the end of `terms`, and the segments listed
    terms: np.ndarray  # int32: where the segments' words go
    segments: np.ndarray  # the list


def packer_bytes(page: int, itemsize: int) -> int:
    """Return the scratch space that `open_packer` takes, for pages of so many nodes."""
    pairs = page // 2
    return carved_bytes(8 * pairs, 4 * pairs * _ROOM, 4 * itemsize * pairs * _ROOM, 24)


@intrinsic
def _half_tile(typing: Any, elements: Any) -> Any:
    """Return the int32 words in two elements of an array, as a constant that LLVM can see."""
    words = elements.dtype.bitwidth // 16
    return types.int64(elements), lambda context, *_: context.get_constant(types.int64, words)


@kernel
def open_packer(
    scratch: np.ndarray, free: int, page: int, like: Any, terms: Any, start: int, segments: Any
) -> tuple[Packer, int]:
    """Return a packer of elements `like` those of an array, which writes from terms[start] on."""
    state, free = carve(scratch, free, page // 2, np.int64)
    sources, free = carve(scratch, free, page // 2 * _ROOM, np.int32)
    words, _ = carve(scratch, free, page * _ROOM * _half_tile(like), np.int32)
    tiles, free = carve(scratch, free, 2 * page * _ROOM, like.dtype)
    cursor, free = carve(scratch, free, 3, np.int64)
    fill(state, _EMPTY)
    fill(words, 0)
    cursor[_TERMS_END], cursor[_LISTED], segments[0] = start, 0, 0
    return Packer(state, sources, tiles, words, cursor, terms, segments), free


@kernel
def begin_page(packer: Packer, first_node: int) -> None:
    """Go on to the page that starts at this node. No segment may be open."""
    packer.cursor[_FIRST_PAIR] = first_node >> 1


@inlined
def _halves_used(words: np.ndarray, tile: int, half: int) -> tuple[int, int]:
    first = second = 0
    for word in range(half):
        first |= words[np.uint64(2 * half * tile + word)]
        second |= words[np.uint64(2 * half * tile + half + word)]
    return np.int64(first != 0), np.int64(second != 0)  # type: ignore[return-value]


@kernel
def _write_segment(packer: Packer, pair: int) -> None:
    """Move a pair's open tiles into their three runs. Branches on them would be unpredictable."""
    half, count = _half_tile(packer.tiles), packer.state[pair] & 255
    sources = packer.sources[pair * _ROOM :]
    words = packer.words[2 * half * pair * _ROOM : 2 * half * (pair * _ROOM + count)]
    both = with_first = 0
    for tile in range(count):
        first, second = _halves_used(words, tile, half)
        both, with_first = both + (first & second), with_first + first
    start = packer.cursor[_TERMS_END]
    terms = packer.terms[start:]
    counts = both | (with_first - both) << 8 | (count - with_first) << 16
    next_places = both << 8 | with_first << 16  # in each run, a byte each
    for tile in range(count):
        first, second = _halves_used(words, tile, half)
        shift = 16 - 8 * (first + (first & second))
        place = next_places >> shift & 255
        next_places += 1 << shift
        terms[np.uint64(place)] = sources[tile]
        at = count + half * (place + min(place, both))
        for word in range(half):  # a lone half is written twice to one place
            terms[np.uint64(at + word)] = words[np.uint64((2 * tile + 1 - first) * half + word)]
            terms[np.uint64(at + (first & second) * half + word)] = words[
                np.uint64((2 * tile + second) * half + word)
            ]
    fill(words, 0)
    listed = packer.cursor[_LISTED] + 1
    packer.segments[SEGMENT * listed] = start << 24 | counts
    target = packer.cursor[_FIRST_PAIR] + pair
    packer.segments[SEGMENT * listed + 1] = target << 32 | packer.state[pair] >> 8
    packer.segments[0] = packer.cursor[_LISTED] = listed
    packer.cursor[_TERMS_END] = start + count + (count + both) * half
    packer.state[pair] = _EMPTY


@inlined
def close_segments(packer: Packer, first: int, stop: int) -> None:
    """Close the open segments of the page's pairs first..stop-1, in that order."""
    for pair in range(first, stop):
        if packer.state[np.uint64(pair)] != _EMPTY:
            _write_segment(packer, pair)


@inlined
def add_coefficient(packer: Packer, target: int, source: int, value: Any) -> None:
    """Add a nonzero coefficient of the page's node `target`, counted from the page's start."""
    pair, source_pair = target >> 1, source >> 1
    state = packer.state[np.uint64(pair)]
    count = (state & 255) + (state >> 8 != source_pair)
    if count > MAX_TERMS:
        _write_segment(packer, pair)
        count = 1
    packer.state[np.uint64(pair)] = source_pair << 8 | count
    tile = pair * _ROOM + count - 1
    packer.sources[np.uint64(tile)] = source_pair
    packer.tiles[np.uint64(4 * tile + 2 * (target & 1) + (source & 1))] = value

"""Collecting coefficients into the segments that `subtract_segment` applies.

A triangular system says, for each node t in turn, X[t] -= the sum of c[t, s]·X[s] over earlier
nodes s. The node t is the *target* of that coefficient, and s is its *source*. Nodes go in pairs,
so coefficients go in 2 × 2 tiles. A *segment* is up to MAX_TERMS tiles of one target pair. Its
words list the source pairs and then the coefficients, in three runs, so that an empty half of a
tile costs nothing:

                       both targets           the first      the second
    all sources ... |  c00 c01 c10 c11 ... | c00 c01 ... |  c10 c11 ...

A `Packer` works on one *page* of consecutive targets at a time, and keeps an open segment for each
of its pairs. A segment is closed, and listed, when a tile arrives that it has no room for, or when
the caller says so. Segments are applied in the order of that list.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from gbla.kernels.primitives import carve, carved_bytes, fill, inlined, kernel
from gbla.kernels.simd.arithmetic import MAX_TERMS
from gbla.kernels.simd.runs import copy_words

# A list of segments is int64 [1 + segment, SEGMENT]. Its first word is their number. A segment is
#     (where its words start) << 24 | the lengths of its three runs, a byte each
#     (its target pair) << 32 | its last source pair
SEGMENT = 2
_ROOM = MAX_TERMS + 2  # tiles in an open run; a power of two would crowd the cache's sets
_RUNS = 3
_FIRST_PAIR, _TERMS_END, _LISTED = range(3)


class Packer(NamedTuple):
    # int64 [pair]: a byte for the length of each open run, and one for their sum
    counts: np.ndarray
    sources: np.ndarray  # int32 [pair, run, _ROOM]
    words: np.ndarray  # int32 [pair, run, _ROOM tiles]: the coefficients, as the segment has them
    cursor: np.ndarray  # int64: the page's first pair, the end of `terms`, and the segments listed
    elements: np.ndarray  # any array of the field's type
    terms: np.ndarray  # int32: where the segments' words go
    segments: np.ndarray  # the list


def packer_bytes(page: int, itemsize: int) -> int:
    """Return the scratch space that `open_packer` takes, for pages of so many nodes."""
    tiles = page // 2 * _RUNS * _ROOM
    return carved_bytes(4 * page, 4 * tiles, 4 * itemsize * tiles, 24)


@intrinsic
def tile_words(typing: Any, elements: Any) -> Any:
    """Return the int64 words in a tile of an array's elements, as a constant that LLVM can see.

    It is also the number of int32 words in half a tile.
    """
    words = elements.dtype.bitwidth // 16
    return types.int64(elements), lambda context, *_: context.get_constant(types.int64, words)


@inlined
def open_packer(
    scratch: np.ndarray, free: int, page: int, elements: Any, terms: Any, start: int, segments: Any
) -> Packer:
    """Return a packer, in the scratch space from `free` on, that writes from terms[start] on."""
    tiles = page // 2 * _RUNS * _ROOM
    counts, free = carve(scratch, free, page // 2, np.int64)
    sources, free = carve(scratch, free, tiles, np.int32)
    words, free = carve(scratch, free, 2 * tile_words(elements) * tiles, np.int32)
    cursor, _ = carve(scratch, free, 3, np.int64)
    fill(counts, 0)
    cursor[_TERMS_END], cursor[_LISTED], segments[0] = start, 0, 0
    return Packer(counts, sources, words, cursor, elements, terms, segments)


@inlined
def begin_page(packer: Packer, first_node: int) -> None:
    """Go on to the page that starts at this node. No segment may be open."""
    packer.cursor[_FIRST_PAIR] = first_node >> 1


@kernel
def _write_segment(packer: Packer, pair: int) -> None:
    half, counts = tile_words(packer.elements), packer.counts[pair]
    start = source = packer.cursor[_TERMS_END]
    word, last = start + (counts >> 24), 0
    for run in range(_RUNS):
        at, count = (pair * _RUNS + run) * _ROOM, counts >> 8 * run & 255
        if count:
            size = count * (2 * half if run == 0 else half)
            copy_words(packer.sources, at, packer.terms, source, count)
            copy_words(packer.words, 2 * half * at, packer.terms, word, size)
            source, word = source + count, word + size
            last = max(last, packer.sources[np.uint64(at + count - 1)])
    listed = packer.cursor[_LISTED] + 1
    packer.segments[SEGMENT * listed] = start << 24 | counts & 0xFFFFFF
    packer.segments[SEGMENT * listed + 1] = packer.cursor[_FIRST_PAIR] + pair << 32 | last
    packer.segments[0] = packer.cursor[_LISTED] = listed
    packer.cursor[_TERMS_END], packer.counts[pair] = word, 0


@kernel
def close_segments(packer: Packer, first: int, stop: int) -> None:
    """Close the open segments of the page's pairs first..stop-1, in that order."""
    for pair in range(first, stop):
        if packer.counts[np.uint64(pair)]:
            _write_segment(packer, pair)


@inlined
def add_tile(packer: Packer, pair: int, source: int, words: np.ndarray, tile: int) -> None:
    """Add a nonzero tile, element [target, source], to the segment of one of the page's pairs.

    `words` is an array of tiles seen as int32. A pair's sources must ascend. A branch on the kind
    of tile would be unpredictable.
    """
    half, first, second = tile_words(packer.elements), 0, 0
    for word in range(half):
        first |= words[np.uint64(2 * half * tile + word)]
        second |= words[np.uint64(2 * half * tile + half + word)]
    run = 2 * np.int64(first == 0) + np.int64(second == 0)
    if packer.counts[np.uint64(pair)] >= MAX_TERMS << 24:
        _write_segment(packer, pair)
    counts = packer.counts[np.uint64(pair)]
    at, count = (pair * _RUNS + run) * _ROOM, counts >> 8 * run & 255
    packer.counts[np.uint64(pair)] = counts + (1 << 8 * run) + (1 << 24)
    packer.sources[np.uint64(at + count)] = source
    place = half * (2 * at + (count if run else 2 * count))
    for word in range(half):  # the next tile overwrites the second half of a single one
        one, other = (
            words[np.uint64(2 * half * tile + word)],
            words[np.uint64(2 * half * tile + half + word)],
        )
        packer.words[np.uint64(place + word)] = one if first else other
        packer.words[np.uint64(place + half + word)] = other

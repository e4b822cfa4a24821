"""Packing a triangular system into the segments that `subtract_segment` applies.

The system says, for each node t in turn, X[t] -= sum of c[t, s] * X[s] over earlier nodes s. Nodes
go in pairs, so its coefficients go in 2 × 2 tiles. A segment is up to MAX_TERMS tiles of one target
pair, in three runs, so that an empty half of a tile costs nothing:

                       both outputs          the first      the second
    all sources ... |  c00 c01 c10 c11 ... | c00 c01 ... |  c10 c11 ...

The tile on the diagonal is a segment of its own, the pair's last. The segments of a block of
targets are listed in the order of their use:

- unknowns: first those whose sources are all far behind, then the others, each by target;
- outputs: by source, so that neighbouring segments find their sources in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from gbla.kernels.primitives import (
    NOWHERE,
    carve,
    carved_bytes,
    count_bits,
    fill,
    inlined,
    kernel,
    lowest_bit,
    named,
    prefetch,
    scaled,
    without_lowest_bit,
)
from gbla.kernels.rows import row_span
from gbla.kernels.simd.arithmetic import MAX_TERMS

WORD_NODES = 128  # the nodes that one word of a bitmap of pairs covers
SEGMENT = 4  # words that describe a segment: start, counts, target, last word of sources
EXTENT = 5  # words that say where a block's terms and segments are:
FIRST_TERM, TERMS_END, FIRST_SEGMENT, FIRST_NEAR, SEGMENTS_END = range(EXTENT)
_AHEAD = 32  # elements


class PackSizes(NamedTuple):
    prime: int
    block: int
    unknowns: int  # the nodes before this one can be sources
    nodes: int
    by_columns: int  # whether a target's terms are a column (transposed) or a row of the matrix
    most_segments: int  # in any block


class PackArrays(NamedTuple):
    sizes: np.ndarray
    row_start: np.ndarray
    columns: np.ndarray
    value_start: np.ndarray
    values: np.ndarray
    rows: np.ndarray  # by rows: int64 [node]
    node_of_column: np.ndarray  # by rows: uint32
    chunk_node: np.ndarray  # by columns: these four, as in TransposeArrays
    chunk_entry: np.ndarray
    offsets: np.ndarray
    entries: np.ndarray
    far_words: np.ndarray  # int64 [block]: the sources in this many bitmap words are far behind
    term_room: np.ndarray  # int64 [block + 1]: where a task that starts at this block may write
    segment_room: np.ndarray  # likewise
    terms: np.ndarray  # int32
    segments: np.ndarray  # int64 [segment, SEGMENT]
    extents: np.ndarray  # int64 [block, EXTENT]


class _Pair(NamedTuple):
    """The terms of one target pair, spread out. All zero between pairs."""

    values: np.ndarray  # element [source pair, output, 2]
    words: np.ndarray  # the same, as int32
    bits: np.ndarray  # int64 [word, output]: which source pairs are present


def pack_scratch(sizes: PackSizes, itemsize: int) -> int:
    words = sizes.unknowns // WORD_NODES + 1
    spread = 2 * words * WORD_NODES * itemsize
    return carved_bytes(spread, 16 * words, 8 * (words + 2), 8 * SEGMENT * sizes.most_segments)


@kernel
def _put(pair: _Pair, output: int, source: int, value: Any) -> None:
    half = np.uint64(source >> 1)
    pair.values[np.uint64(4 * (source >> 1) + 2 * output + (source & 1))] = value
    pair.bits[np.uint64(2 * (source >> 7) + output)] |= 1 << np.int64(half & np.uint64(63))


@kernel
def _spread_column(a: PackArrays, s: PackSizes, node: int, pair: _Pair) -> None:
    for chunk in range(len(a.chunk_node) - 1):
        first = a.chunk_node[chunk]
        if first >= node:
            break
        place = chunk * (s.nodes + 2) + node
        entries = a.entries[2 * a.chunk_entry[chunk] :]
        for ahead in (_AHEAD, 2 * _AHEAD):  # the chunks are too many for the processor to follow
            prefetch(entries, 2 * np.int64(a.offsets[place + 1]) + ahead)
        prefetch(a.offsets, place + _AHEAD)
        for index in range(np.int64(a.offsets[place]), np.int64(a.offsets[place + 1])):
            _put(pair, node & 1, first + np.int64(entries[2 * index]), entries[2 * index + 1])


@kernel
def _spread_row(a: PackArrays, s: PackSizes, node: int, pair: _Pair) -> None:
    start, value_start, length, factor = row_span(a, a.rows[node], node < s.unknowns, s.prime)
    columns, values = a.columns[start:], a.values[value_start:]
    for index in range(length):
        source = a.node_of_column[columns[index]]
        if source != NOWHERE:
            _put(pair, node & 1, np.int64(source), scaled(values[index], factor, s.prime))


@inlined
def _move_terms(
    pair: _Pair, sources: np.ndarray, skip: int, width: int, coefficients: np.ndarray
) -> None:
    """Move `width` words of each source's tile, after its first `skip`, to the coefficients."""
    tile = pair.values.itemsize  # words in a tile of four elements
    for term in range(len(sources)):
        for index in range(width):
            place = np.uint64(sources[term] * tile + skip + index)
            coefficients[np.uint64(term * width + index)] = pair.words[place]
            pair.words[place] = 0


@kernel
def _list_bits(word: int, bits: int, sources: np.ndarray, end: int) -> int:
    while bits:
        sources[np.uint64(end)] = 64 * word + lowest_bit(bits)
        bits = without_lowest_bit(bits)
        end += 1
    return end


@kernel
def _move_segment(
    pair: _Pair, first: int, last: int, terms: np.ndarray, start: int, segment: np.ndarray
) -> tuple[int, int]:
    """Make a segment of the bitmap's words from `first` on, up to `last` at most.

    Return the first word that is left, and where the next segment's terms start.
    """
    bits, half = pair.bits, pair.values.itemsize // 2
    both = only_first = only_second = 0
    stop = word = first
    while word < last:
        upper, lower = bits[np.uint64(2 * word)], bits[np.uint64(2 * word + 1)]
        if upper | lower:
            if both + only_first + only_second + count_bits(upper | lower) > MAX_TERMS:
                break
            both += count_bits(upper & lower)
            only_first += count_bits(upper & ~lower)
            only_second += count_bits(lower & ~upper)
            stop = word + 1
        word += 1
    segment[0], segment[3] = start, stop - 1
    segment[1] = both | only_first << 8 | only_second << 16
    sources, count = terms[start:], both + only_first + only_second
    doubles, firsts, seconds = 0, both, both + only_first
    for index in range(first, stop):
        upper, lower = bits[np.uint64(2 * index)], bits[np.uint64(2 * index + 1)]
        if upper | lower:
            doubles = _list_bits(index, upper & lower, sources, doubles)
            firsts = _list_bits(index, upper & ~lower, sources, firsts)
            seconds = _list_bits(index, lower & ~upper, sources, seconds)
            bits[2 * index] = bits[2 * index + 1] = 0
    _move_terms(pair, sources[:both], 0, 2 * half, sources[count:])
    _move_terms(pair, sources[both:firsts], 0, half, sources[count + 2 * both * half :])
    _move_terms(pair, sources[firsts:count], half, half, sources[count + (both + firsts) * half :])
    return word, start + count + (count + both) * half


@kernel
def _list_segments(
    a: PackArrays, s: PackSizes, block: int, found: np.ndarray, places: np.ndarray
) -> None:
    """Put the block's segments in the order of their use, with a stable counting sort."""
    far, are_unknowns = a.far_words[block], block * s.block < s.unknowns
    places = places[:3] if are_unknowns else places
    fill(places, 0)
    for index in range(3, len(found), SEGMENT):
        places[1 + (np.int64(found[index] >= far) if are_unknowns else found[index])] += 1
    extent = a.extents[EXTENT * block :]
    places[0] = extent[FIRST_SEGMENT]
    extent[FIRST_NEAR] = places[0] + (places[1] if are_unknowns else 0)
    extent[SEGMENTS_END] = places[0] + len(found) // SEGMENT
    for key in range(1, len(places)):
        places[key] += places[key - 1]
    for index in range(0, len(found), SEGMENT):
        group = np.int64(found[index + 3] >= far) if are_unknowns else found[index + 3]
        for word in range(SEGMENT):
            a.segments[SEGMENT * places[group] + word] = found[index + word]
        places[group] += 1


@kernel
def _pack_block(a: PackArrays, s: PackSizes, block: int, pair: _Pair, found: np.ndarray) -> int:
    """Write the block's terms, describe its segments in `found`, and return that length."""
    end, used = a.extents[EXTENT * block + FIRST_TERM], 0
    for target in range(block * s.block // 2, min((block + 1) * s.block, s.nodes) // 2):
        for node in range(2 * target, 2 * target + 2):
            if s.by_columns:
                _spread_column(a, s, node, pair)
            else:
                _spread_row(a, s, node, pair)
        own_word, own_bit = min(target, s.unknowns // 2) >> 6, 0
        if 2 * target < s.unknowns:
            own_bit = pair.bits[2 * own_word + 1] & 1 << (target & 63)
            pair.bits[2 * own_word + 1] ^= own_bit
        word = 0
        while word <= own_word or own_bit:
            if word > own_word:
                pair.bits[2 * own_word + 1], word, own_bit = own_bit, own_word, 0
            if pair.bits[np.uint64(2 * word)] | pair.bits[np.uint64(2 * word + 1)] == 0:
                word += 1
                continue
            last = a.far_words[block] if word < a.far_words[block] else own_word + 1
            word, end = _move_segment(pair, word, last, a.terms, end, found[used:])
            found[used + 2] = target
            used += SEGMENT
    a.extents[EXTENT * block + TERMS_END] = end
    return used


@kernel
def pack_task(a: PackArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray) -> int:
    """Task: (kind, first block, last block + 1)."""
    s = named(a.sizes, PackSizes)
    count = s.unknowns // WORD_NODES + 1
    values, free = carve(scratch, 0, 2 * count * WORD_NODES, a.entries.dtype)
    words, _ = carve(scratch, 0, free // 4, np.int32)
    bits, free = carve(scratch, free, 2 * count, np.int64)
    places, free = carve(scratch, free, count + 2, np.int64)
    found, _ = carve(scratch, free, SEGMENT * s.most_segments, np.int64)
    fill(words, 0)
    fill(bits, 0)
    term, segment = a.term_room[task[1]], a.segment_room[task[1]]
    for block in range(task[1], task[2]):  # end to end, so that the room left over is never touched
        extent = a.extents[EXTENT * block :]
        extent[FIRST_TERM], extent[FIRST_SEGMENT] = term, segment
        used = _pack_block(a, s, block, _Pair(values, words, bits), found)
        _list_segments(a, s, block, found[:used], places)
        term, segment = extent[TERMS_END], extent[SEGMENTS_END]
    return 0

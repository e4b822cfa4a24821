"""Solving a triangular system for strips of right-hand sides, one window after another.

A strip is element [node pair, STRIP, 2], with a flag for each pair that says whether it is *live*,
that is, may hold something other than zero. On sparse input most pairs are not, and cost neither
arithmetic nor memory traffic.

The arrays are described in `gbla.kernels.splicing.tables`. Packing is done by tasks of the same
graph as the products, so that it can run ahead of them.
"""

from typing import Any, NamedTuple

import numpy as np

from gbla.kernels.primitives import (
    NOWHERE,
    PAIR,
    STRIP,
    carve,
    carved_bytes,
    centre,
    copy,
    fill,
    inlined,
    is_zero,
    kernel,
    named,
    prefetch,
)
from gbla.kernels.reading import LENGTH, PLACE, close_reader, open_reader, read_row, reader_bytes
from gbla.kernels.simd.products import subtract_segment
from gbla.kernels.simd.runs import copy_tile
from gbla.kernels.splicing.pack import expand_chunk, pack_columns, pack_rows, pack_scratch
from gbla.kernels.splicing.segments import SEGMENT, tile_words
from gbla.kernels.splicing.tables import (
    CHUNK,
    FIRST_NODE,
    FROM_COLUMNS,
    FROM_ROWS,
    FROM_WEIGHTS,
    IN_BUCKET,
    KEY_BITS,
    OFFSETS_AT,
    PART,
    SEGMENTS_AT,
    TILES_AT,
    WindowArrays,
    WindowSizes,
)
from schedulers.compiled.atomics import atomic_load, clock

KINDS = ("strip", "load", "far", "near", "block", "expand", "pack")
WHOLE, LOAD, FAR, NEAR, BLOCK, EXPAND, PACK = range(len(KINDS))
TASK = 10  # a task's arguments: its kind, its own number, and four ranges
KIND, NUMBER, STRIPS, PARTS, TARGETS, SOURCES = 0, 1, 2, 4, 6, 8
_FLAGS = 64  # that are tested at once
_LANES, _BAND = 16, 64  # rows that are loaded together, and entries of each between two turns
_MOST_LOADED = 2**22  # entries of those rows
_BETWEEN_LOOKS = 4096  # segments between two looks at the flag that cancels a task


class _Rows(NamedTuple):
    """Some rows, end to end."""

    columns: np.ndarray  # uint32
    values: np.ndarray  # uint32
    unread: np.ndarray  # int64 [row]: its first entry that has not been loaded
    ends: np.ndarray  # int64 [row]


@kernel
def _loaded_entries(longest: int) -> int:
    return max(longest, min(_LANES * longest, _MOST_LOADED))


def solve_scratch(sizes: WindowSizes, longest: int, itemsize: int) -> int:
    """Return the scratch space of a worker, for a source whose rows are at most so long."""
    strip = carved_bytes(sizes.nodes * STRIP * itemsize, sizes.nodes) if sizes.first_kept else 0
    if sizes.origin == FROM_ROWS:
        strip += 2 * carved_bytes(4 * _loaded_entries.py_func(longest), 8 * _LANES)
    return reader_bytes(longest) + max(strip, pack_scratch(sizes, itemsize))


@inlined
def _make_live(strip: np.ndarray, live: np.ndarray, pair: int) -> None:
    if not live[np.uint64(pair)]:
        live[np.uint64(pair)] = 1
        for index in range(PAIR):
            strip[np.uint64(pair * PAIR + index)] = 0


@kernel
def _put_rows(
    rows: _Rows, lane: int, numbers: Any, nodes: Any, strip: Any, live: Any, prime: int
) -> None:
    """Put rows in the lanes from `lane` on, for a range of `nodes`, a band of columns at a time.

    A row's entries lie a cache line or more apart, but neighbouring lanes share those lines.
    """
    columns, first, stop = rows.columns, nodes[0], nodes[1]
    bound: Any = 0
    while bound != NOWHERE:
        bound = NOWHERE
        for row in range(len(rows.ends)):
            if rows.unread[row] + _BAND < rows.ends[row]:
                bound = min(bound, np.int64(columns[rows.unread[row] + _BAND]))
        for row in range(len(rows.ends)):
            at, end = np.uint64(rows.unread[row]), np.uint64(rows.ends[row])
            while at < end and columns[at] <= bound:
                node = np.int64(numbers[columns[at]])
                if first <= node < stop:
                    _make_live(strip, live, node >> 1)
                    place = (node >> 1) * PAIR + 2 * (lane + row) + (node & 1)
                    strip[np.uint64(place)] = centre(np.int64(rows.values[at]), prime)
                at += np.uint64(1)
            rows.unread[row] = at


@kernel
def _load_rows(
    a: WindowArrays,
    s: WindowSizes,
    number: int,
    nodes: np.ndarray,
    strip: Any,
    live: Any,
    scratch: Any,
    cancelled: Any,
) -> None:
    """Load a strip of lower rows, up to _LANES of them together, as far as they fit."""
    reader, free = open_reader(a, scratch)
    room, first = (
        _loaded_entries(reader.layout.longest),
        s.unknowns + (s.first_strip + number) * STRIP,
    )
    columns, free = carve(scratch, free, room, np.uint32)
    values, free = carve(scratch, free, room, np.uint32)
    unread, free = carve(scratch, free, _LANES, np.int64)
    ends, _ = carve(scratch, free, _LANES, np.int64)
    lane: Any = np.int64(0)
    lanes = min(STRIP, len(a.places) // PLACE - first)
    while lane < lanes and not cancelled[0]:
        count = end = 0
        while count < min(_LANES, lanes - lane):
            if end + a.places[PLACE * (first + lane + count) + LENGTH] > room:
                break
            length = read_row(a, reader, first + lane + count, np.bool_(False))
            copy(reader.columns[:length], columns[end:])
            copy(reader.values[:length], values[end:])
            unread[count], ends[count] = end, end + length
            count, end = count + 1, end + length
        rows = _Rows(columns, values, unread, ends[:count])
        _put_rows(rows, lane, a.node_of_column, nodes, strip, live, s.prime)
        lane += count
    close_reader(reader)


@kernel
def _load_columns(a: WindowArrays, chunk: int, bucket: int, strip: Any, live: Any) -> None:
    table = a.chunks[CHUNK * chunk :]
    first_pair, at, offsets = table[FIRST_NODE] >> 1, table[TILES_AT], table[OFFSETS_AT] + bucket
    first = at + a.offsets[offsets]
    keys = a.keys[first : at + a.offsets[offsets + 1]]
    tiles, _ = carve(a.tiles, 8 * tile_words(a.element) * first, 4 * len(keys), a.element.dtype)
    # A tile is two right-hand sides of a pair, as the strip has them.
    for index in range(len(keys)):
        pair = first_pair + (np.int64(keys[index]) >> KEY_BITS)
        _make_live(strip, live, pair)
        place = pair * PAIR + 4 * (np.int64(keys[index]) & IN_BUCKET)
        copy_tile(tiles, 4 * index, strip, place)


@kernel
def _first_live(live: np.ndarray, first: int, stop: int) -> int:
    """Return the first live pair in a range, or its end. The pairs before it stay zero for good."""
    while first + _FLAGS <= stop and is_zero(live[first : first + _FLAGS]):
        first += _FLAGS
    while first < stop and not live[first]:
        first += 1
    return first


@kernel
def _first_segment(segments: np.ndarray, pair: int) -> int:
    """Return the place in a list of the first segment whose target is in a page from `pair` on."""
    low, high = 1, segments[0] + 1
    while low < high:
        middle = (low + high) // 2
        low, high = (
            (middle + 1, high) if segments[SEGMENT * middle + 1] >> 32 < pair else (low, middle)
        )
    return low


@kernel
def _apply(
    segments: np.ndarray,
    terms: np.ndarray,
    strip: np.ndarray,
    live: np.ndarray,
    first_source: int,
    sources_end: int,
    prime: int,
    lanes: int,
) -> None:
    """Subtract those of the segments whose last source lies in a range of pairs."""
    for index in range(0, len(segments), SEGMENT):
        if not first_source <= segments[index + 1] & 0xFFFFFFFF < sources_end:
            continue
        if index + SEGMENT < len(segments):
            following, target = segments[index + SEGMENT] >> 24, segments[index + SEGMENT + 1] >> 32
            for word in range(0, 128, 16):
                prefetch(terms, following + word)
            for element in range(0, PAIR, 32):
                prefetch(strip, target * PAIR + element)
        start, counts = segments[index] >> 24, segments[index] & 0xFFFFFF
        subtract_segment(strip, live, terms, start, counts, segments[index + 1] >> 32, prime, lanes)


@kernel
def _solve_strip(
    a: WindowArrays, s: WindowSizes, task: np.ndarray, number: int, scratch: Any, cancelled: Any
) -> None:
    pairs, first_kept = s.nodes // 2, s.first_kept // 2
    size = (pairs - first_kept) * PAIR
    kept = a.strips[number * size : (number + 1) * size]
    if first_kept:
        strip, free = carve(scratch, 0, pairs * PAIR, a.strips.dtype)
        live, free = carve(scratch, free, pairs, np.uint8)
        scratch = scratch[free:]
        fill(live, 0)
    else:
        strip, live = kept, a.live[number * pairs : (number + 1) * pairs]
    if task[KIND] in (WHOLE, LOAD):
        if s.origin == FROM_WEIGHTS:
            copy(a.weights[number * s.first_pivot * STRIP :][: s.first_pivot * STRIP], strip)
            fill(live[: s.first_pivot // 2], 1)
        elif s.origin == FROM_ROWS:
            _load_rows(a, s, number, task[TARGETS:], strip, live, scratch, cancelled)
        else:
            for chunk in range(task[PARTS], task[PARTS + 1]):
                _load_columns(a, chunk, s.first_strip + number, strip, live)
    sources_end = task[SOURCES + 1] // 2
    lanes: Any = np.int64(STRIP)
    if s.origin == FROM_ROWS:  # the last strip may have few rows, and its other lanes are not read
        lanes = min(STRIP, len(a.places) // PLACE - s.unknowns - (s.first_strip + number) * STRIP)
    first_source = _first_live(live, task[SOURCES] // 2, sources_end)
    for part in range(task[PARTS], task[PARTS + 1] if first_source < sources_end else 0):
        segments = a.segments[a.parts[PART * part + SEGMENTS_AT] :]
        stop = _first_segment(segments, task[TARGETS + 1] // 2)
        for first in range(_first_segment(segments, task[TARGETS] // 2), stop, _BETWEEN_LOOKS):
            if atomic_load(cancelled, 0):
                return
            some = segments[SEGMENT * first : SEGMENT * min(stop, first + _BETWEEN_LOOKS)]
            _apply(some, a.terms, strip, live, first_source, sources_end, s.prime, lanes)
    if first_kept:
        for pair in range(first_kept, pairs):
            if live[pair]:
                copy(strip[pair * PAIR : (pair + 1) * PAIR], kept[(pair - first_kept) * PAIR :])


@kernel
def solve_task(
    a: WindowArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray
) -> int:
    """Run one task, and note its time in `spent`.

    EXPAND and PACK make the chunk or the part task[PARTS]. The others work on a range of strips.
    LOAD puts the right-hand sides in them: in the new order those in the range of targets, and in
    the standard order those in the rows of the parts. FAR, NEAR and BLOCK apply the parts' segments
    that lie in the ranges of targets (whole pages) and of sources. WHOLE is LOAD and then BLOCK.
    """
    s, began, packed = named(a.sizes, WindowSizes), clock(), 0
    if task[KIND] == EXPAND:
        packed = expand_chunk(a, s, task[PARTS], scratch)
    elif task[KIND] == PACK and s.origin == FROM_COLUMNS:
        packed = pack_rows(a, s, task[PARTS], scratch, cancelled)
    elif task[KIND] == PACK:
        pack_columns(a, s, task[PARTS], scratch, cancelled)
    else:
        for number in range(task[STRIPS], task[STRIPS + 1]):
            _solve_strip(a, s, task, number, scratch, cancelled)
    a.spent[2 * task[NUMBER]], a.spent[2 * task[NUMBER] + 1] = clock() - began, packed
    return 0

"""Making the rows of a window, and packing them into segments.

In the new order a row is a source, and its columns are targets, so a window must be transposed.
`expand_chunk` sorts a chunk's entries by page of targets, within the cache. `pack_columns` then
reads one page after another from all the window's chunks. No table has a slot for every column.

In the standard order a row is a target. `pack_rows` packs a chunk's entries in A or C directly, and
sorts those in B or D, which are right-hand sides, by strip.

A pivot row is made monic, and its leading 1 is left out.
"""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import (
    NOWHERE,
    STRIP,
    carve,
    carved_bytes,
    centre,
    fill,
    inlined,
    kernel,
    lowest_bit,
    prefetch,
)
from gbla.kernels.reading import close_reader, open_reader, read_row
from gbla.kernels.splicing.segments import (
    Packer,
    add_coefficient,
    begin_page,
    close_segments,
    open_packer,
    packer_bytes,
)
from gbla.kernels.splicing.tables import (
    CHUNK,
    CHUNKS_END,
    ENTRIES_AT,
    FAR_END,
    FIRST_CHUNK,
    FIRST_NODE,
    FROM_COLUMNS,
    KEY_BITS,
    MOST_PAGE,
    NODES_END,
    OFFSETS_AT,
    PART,
    SEGMENTS_AT,
    SHARE,
    SHARES,
    TERMS_AT,
    WindowArrays,
    WindowSizes,
)

_BAND = 2048  # sources that all the rows of a page go through before any goes on to the next
_BAND_ENTRIES = 32  # of an average row, at least


class _Rows(NamedTuple):
    """Some entries of consecutive rows, end to end."""

    numbers: np.ndarray  # uint32: each one's node, or its right-hand side
    values: np.ndarray  # element
    ends: np.ndarray  # int64 [row]


def pack_scratch(sizes: WindowSizes, itemsize: int) -> int:
    """Return the scratch space that these kernels need, beside that of a reader."""
    count = sizes.most_entries + sizes.page + 1
    rows = carved_bytes(4 * count, itemsize * count, 8 * (sizes.most_rows + 1))
    packer = packer_bytes(sizes.page, itemsize)
    return 2 * rows + packer if sizes.origin == FROM_COLUMNS else max(rows, packer)


@kernel
def _carve_rows(
    a: WindowArrays, s: WindowSizes, scratch: np.ndarray, free: int
) -> tuple[_Rows, int]:
    numbers, free = carve(scratch, free, s.most_entries + s.page + 1, np.uint32)
    values, free = carve(scratch, free, s.most_entries + s.page + 1, a.entries.dtype)
    ends, free = carve(scratch, free, s.most_rows + 1, np.int64)
    return _Rows(numbers, values, ends), free


@kernel
def _sort_entries(a: WindowArrays, s: WindowSizes, chunk: int, rows: _Rows, size: int) -> None:
    """Write a chunk's entries by bucket of `size` numbers, with a stable counting sort."""
    table, shift = a.chunks[CHUNK * chunk :], lowest_bit(size)
    count = table[NODES_END] - table[FIRST_NODE]
    offsets = a.offsets[table[OFFSETS_AT] : table[OFFSETS_AT] + s.buckets + 2]
    keys, entries = a.keys[table[ENTRIES_AT] :], a.entries[table[ENTRIES_AT] :]
    counts, cursors, numbers = offsets[2:], offsets[1:], rows.numbers
    fill(offsets, 0)
    # Neighbours mostly share a bucket, and each count would wait for the one before it.
    quarter = rows.ends[count - 1] // 4
    for index in range(quarter):
        for part in range(4):
            counts[np.uint64(numbers[np.uint64(index + part * quarter)] >> shift)] += 1
    for index in range(4 * quarter, rows.ends[count - 1]):
        counts[np.uint64(numbers[index] >> shift)] += 1
    for bucket in range(1, s.buckets):
        counts[bucket] += counts[bucket - 1]
    first = np.uint64(0)
    for row in range(count):
        stop = np.uint64(rows.ends[row])
        for index in range(first, stop):
            number = np.int64(numbers[index])
            place = np.uint64(cursors[np.uint64(number >> shift)])
            cursors[np.uint64(number >> shift)] = place + np.uint64(1)
            keys[place], entries[place] = row << KEY_BITS | number & size - 1, rows.values[index]
        first = stop


@kernel
def expand_chunk(a: WindowArrays, s: WindowSizes, chunk: int, scratch: np.ndarray) -> int:
    """Read a chunk's rows and sort their entries by page. Return how many there are."""
    reader, free = open_reader(a, scratch)
    rows, _ = _carve_rows(a, s, scratch, free)
    first, end = a.chunks[CHUNK * chunk + FIRST_NODE], 0
    for node in range(first, a.chunks[CHUNK * chunk + NODES_END]):
        is_pivot = node >= s.first_pivot
        skip = np.int64(is_pivot)
        count = max(0, read_row(a, reader, node, is_pivot) - skip)
        columns, values = reader.columns[skip:], reader.values[skip:]
        numbers, centred = rows.numbers[end:], rows.values[end:]
        for index in range(count):
            numbers[index] = a.node_of_column[columns[index]]
        for index in range(count):
            centred[index] = centre(np.int64(values[index]), s.prime)
        rows.ends[node - first] = end = end + count
    close_reader(reader)
    _sort_entries(a, s, chunk, rows, s.page)
    return end


@inlined
def _entries_before(a: WindowArrays, part: np.ndarray, page: int) -> int:
    total = 0
    for chunk in range(part[FIRST_CHUNK], part[CHUNKS_END]):
        total += a.offsets[a.chunks[CHUNK * chunk + OFFSETS_AT] + page]
    return total


@kernel
def _first_page(a: WindowArrays, s: WindowSizes, part: np.ndarray, share: int) -> int:
    """Return the first page that has `share` equal shares of the window's entries before it."""
    wanted, low, high = _entries_before(a, part, s.buckets) * share // part[SHARES], 0, s.buckets
    while low < high:
        middle = (low + high) // 2
        low, high = (
            (middle + 1, high) if _entries_before(a, part, middle) < wanted else (low, middle)
        )
    return low


@kernel
def _pack_page(
    a: WindowArrays, s: WindowSizes, part: np.ndarray, page: int, packer: Packer
) -> None:
    """Pack the entries that a window has in one page of targets.

    A source may lie in the page itself. Its pair's segments are closed before it is first used, and
    the tile on the diagonal before the next pair is, so every source is final when it is read.
    """
    first_pair, settled = page * s.page // 2, -1
    begin_page(packer, page * s.page)
    for chunk in range(part[FIRST_CHUNK], part[CHUNKS_END]):
        table = a.chunks[CHUNK * chunk :]
        first_node, at, offsets = table[FIRST_NODE], table[ENTRIES_AT], table[OFFSETS_AT] + page
        first, stop = at + a.offsets[offsets], at + a.offsets[offsets + 1]
        if first == stop:
            continue
        keys, entries = a.keys[first:stop], a.entries[first:stop]
        for index in range(len(keys)):
            key = np.int64(keys[index])
            source = first_node + (key >> KEY_BITS)
            if (source >> 1) - first_pair > settled:
                reached = min((source >> 1) - first_pair, s.page // 2 - 1)
                close_segments(packer, max(settled, 0), reached + 1)
                settled = reached
            add_coefficient(packer, key & MOST_PAGE - 1, source, entries[index])
        for ahead in range(0, 64, 16):  # the next page: the processor follows too few streams
            prefetch(a.keys, stop + ahead)
            prefetch(a.entries, stop + 2 * ahead)
    close_segments(packer, 0, s.page // 2)


@kernel
def pack_columns(
    a: WindowArrays, s: WindowSizes, number: int, scratch: np.ndarray, cancelled: np.ndarray
) -> None:
    """Pack one part of an expanded window: the pages that hold its share of the entries.

    So a part has at most one page's entries more than its share.
    """
    part = a.parts[PART * number :]
    segments = a.segments[part[SEGMENTS_AT] :]
    packer, _ = open_packer(
        scratch, np.int64(0), s.page, a.entries, a.terms, part[TERMS_AT], segments
    )
    page, stop = _first_page(a, s, part, part[SHARE]), _first_page(a, s, part, part[SHARE] + 1)
    before = _entries_before(a, part, page)
    while page < stop and not cancelled[0]:
        after = _entries_before(a, part, page + 1)
        if after > before:
            _pack_page(a, s, part, page, packer)
        page, before = page + 1, after


@kernel
def _merge_pair(packer: Packer, rows: _Rows, pair: int, stop: int) -> None:
    """Add the coefficients of two rows whose sources come before `stop`, by ascending source.

    Sources descend along a row, so `ends` moves back to the row's start, which holds NOWHERE.
    """
    upper, lower = np.uint64(rows.ends[2 * pair]), np.uint64(rows.ends[2 * pair + 1])
    while True:
        first, second = np.int64(rows.numbers[upper]), np.int64(rows.numbers[lower])
        source, is_second = min(first, second), np.uint64(second < first)
        if source >= stop:
            break
        value = rows.values[upper + is_second * (lower - upper)]
        upper, lower = upper + is_second - np.uint64(1), lower - is_second
        add_coefficient(packer, 2 * pair + np.int64(is_second), source, value)
    rows.ends[2 * pair], rows.ends[2 * pair + 1] = upper, lower


@kernel
def _pack_bands(packer: Packer, rows: _Rows, pairs: int, first: int, stop: int, count: int) -> None:
    """Add the page's coefficients with sources up to `stop`, in `count` bands.

    Segments then fill up, and so are applied, in about the order of their sources, and a piece of
    the strip serves the whole page while it is in the cache.
    """
    for band in range(1, count + 1):
        for pair in range(pairs):
            _merge_pair(packer, rows, pair, first + (stop - first) * band // count)


@kernel
def pack_rows(
    a: WindowArrays, s: WindowSizes, number: int, scratch: np.ndarray, cancelled: np.ndarray
) -> int:
    """Pack the chunk `number`, as the part `number`, and return its coefficients' count."""
    part, table = a.parts[PART * number :], a.chunks[CHUNK * number :]
    reader, free = open_reader(a, scratch)
    left, free = _carve_rows(a, s, scratch, free)  # of one page
    right, free = _carve_rows(a, s, scratch, free)  # of the whole chunk
    segments = a.segments[part[SEGMENTS_AT] :]
    packer, _ = open_packer(scratch, free, s.page, a.entries, a.terms, part[TERMS_AT], segments)
    total, sides = 0, np.uint64(0)
    for first in range(table[FIRST_NODE], table[NODES_END], s.page):
        if cancelled[0]:
            close_reader(reader)
            return 0
        rows, used = min(s.page, table[NODES_END] - first), np.uint64(0)
        for node in range(first, first + rows):
            is_pivot = node < s.unknowns
            length = read_row(a, reader, node, is_pivot)
            left.numbers[used], used = NOWHERE, used + np.uint64(1)
            for index in range(np.uint64(is_pivot), np.uint64(length)):  # each goes to both sides,
                key = np.int64(a.node_of_column[reader.columns[index]])  # and stays on one
                value, is_left = centre(np.int64(reader.values[index]), s.prime), key < s.unknowns
                left.numbers[used], left.values[used] = key, value
                right.numbers[sides], right.values[sides] = key - s.unknowns, value
                used, sides = used + np.uint64(is_left), sides + np.uint64(not is_left)
            left.ends[node - first] = used - np.uint64(1)
            right.ends[node - table[FIRST_NODE]] = sides
        count, far, near = np.int64(used) - rows, part[FAR_END], min(first, s.unknowns)
        bands = 1 + min(near // _BAND, count // (rows * _BAND_ENTRIES))
        begin_page(packer, first)
        if far:
            _pack_bands(packer, left, rows // 2, np.int64(0), far, bands)
            close_segments(packer, 0, rows // 2)
        _pack_bands(packer, left, rows // 2, far, near, 1 if far else bands)
        for pair in range(rows // 2):
            for stop in range(first + 2 * pair, first + 2 * pair + 4, 2):  # then the diagonal
                _merge_pair(packer, left, pair, stop)
                close_segments(packer, pair, pair + 1)
        total += count
    close_reader(reader)
    _sort_entries(a, s, number, right, np.int64(STRIP))
    return total

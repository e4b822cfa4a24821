"""Making the rows of a window, and packing them into segments.

Rows are read two at a time, as tiles (see `tiles`).

In the new order a row is a source, and its columns are targets, so a window must be transposed.
`expand_chunk` sorts a chunk's tiles by page of targets, within the cache. `pack_columns` then reads
one page after another from all the window's chunks.

In the standard order a row is a target. `pack_rows` packs a chunk's tiles in A or C directly, and
sorts those in B or D, which are right-hand sides, by strip.
"""

import numpy as np

from gbla.kernels.primitives import (
    NOWHERE,
    STRIP,
    carve,
    copy,
    fill,
    inlined,
    kernel,
    lowest_bit,
    prefetch,
    without_lowest_bit,
)
from gbla.kernels.reading import close_reader, open_reader
from gbla.kernels.simd.runs import BATCH, move_tiles, run_ends
from gbla.kernels.splicing.segments import (
    Packer,
    add_tile,
    begin_page,
    close_segments,
    open_packer,
    packer_bytes,
    tile_words,
)
from gbla.kernels.splicing.tables import (
    CHUNK,
    CHUNKS_END,
    FAR_END,
    FIRST_CHUNK,
    FIRST_NODE,
    FROM_COLUMNS,
    IN_BUCKET,
    KEY_BITS,
    NODES_END,
    OFFSETS_AT,
    PART,
    SEGMENTS_AT,
    SHARE,
    SHARES,
    TERMS_AT,
    TILES_AT,
    WindowArrays,
    WindowSizes,
)
from gbla.kernels.splicing.tiles import (
    Tiles,
    carve_tiles,
    open_spread,
    read_tiles,
    spread_bytes,
    tiles_bytes,
)

_BAND = 1024  # source pairs that all the rows of a page go through before any goes on to the next
_BAND_TILES = 16  # of an average pair of rows, at least


def pack_scratch(sizes: WindowSizes, itemsize: int) -> int:
    """Return the scratch space that these kernels need, beside that of a reader."""
    spread, packer = spread_bytes(sizes.numbers, itemsize), packer_bytes(sizes.page, itemsize)
    tiles = tiles_bytes(sizes.most_entries + sizes.page, sizes.most_rows, itemsize)
    if sizes.origin == FROM_COLUMNS:
        return spread + 2 * tiles + packer
    return max(spread + tiles, packer)


@kernel
def _sort_tiles(a: WindowArrays, s: WindowSizes, chunk: int, tiles: Tiles, bucket: int) -> None:
    """Write a chunk's tiles by buckets of so many pairs, with a stable counting sort.

    The tiles that a pair of rows has in one bucket are neighbours, and are moved together.
    """
    table, shift, size = a.chunks[CHUNK * chunk :], lowest_bit(bucket), tile_words(a.element)
    rows = (table[NODES_END] - table[FIRST_NODE]) // 2
    offsets = a.offsets[table[OFFSETS_AT] : table[OFFSETS_AT] + s.buckets + 2]
    source = tiles.pairs, tiles.words
    target = a.keys[table[TILES_AT] :], a.tiles[size * table[TILES_AT] :]
    fill(offsets, 0)
    for moving in range(2):
        cursors, first = offsets[2 - moving :], 0
        for row in range(rows):
            while first < tiles.ends[row]:
                count, base = min(BATCH, tiles.ends[row] - first), first + 1
                ends = run_ends(tiles.pairs, first, count, bucket, False)
                while ends:
                    stop, ends = base + lowest_bit(ends), without_lowest_bit(ends)
                    own = np.uint64(np.int64(tiles.pairs[np.uint64(first)]) >> shift)
                    place, key = cursors[own], (bucket - 1, row << KEY_BITS)
                    if moving:
                        move_tiles(a.element, source, first, target, place, stop - first, key)
                    cursors[own], first = place + stop - first, stop
        for index in range(1, 0 if moving else s.buckets):
            cursors[index] += cursors[index - 1]


@kernel
def expand_chunk(a: WindowArrays, s: WindowSizes, chunk: int, scratch: np.ndarray) -> int:
    """Read a chunk's rows and sort their tiles by page. Return the number of their entries."""
    reader, free = open_reader(a, scratch)
    spread, free = open_spread(a.element, s.numbers, np.int64(0), scratch, free)
    tiles, _ = carve_tiles(a.element, s.most_entries + s.page, s.most_rows, scratch, free)
    first, end, total = a.chunks[CHUNK * chunk + FIRST_NODE], np.int64(0), 0
    for node in range(first, a.chunks[CHUNK * chunk + NODES_END], 2):
        end, count = read_tiles(a, reader, node, node >= s.first_pivot, spread, tiles, end)
        tiles.ends[(node - first) // 2], total = end, total + count
    close_reader(reader)
    _sort_tiles(a, s, chunk, tiles, s.page // 2)
    return total


@inlined
def _tiles_before(a: WindowArrays, part: np.ndarray, page: int) -> int:
    total = 0
    for chunk in range(part[FIRST_CHUNK], part[CHUNKS_END]):
        total += a.offsets[a.chunks[CHUNK * chunk + OFFSETS_AT] + page]
    return total


@kernel
def _first_page(a: WindowArrays, s: WindowSizes, part: np.ndarray, share: int) -> int:
    """Return the first page that has `share` equal shares of the window's tiles before it."""
    wanted, low, high = _tiles_before(a, part, s.buckets) * share // part[SHARES], 0, s.buckets
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if _tiles_before(a, part, middle) < wanted else (low, middle)
    return low


@kernel
def _pack_page(
    a: WindowArrays, s: WindowSizes, part: np.ndarray, page: int, packer: Packer
) -> None:
    """Pack the tiles that a window has in one page of targets.

    A source may lie in the page itself. Its pair's segments are closed before it is first used, and
    the tile on the diagonal before the next pair is, so every source is final when it is read.
    """
    first_pair, settled, size = page * s.page // 2, -1, tile_words(a.element)
    begin_page(packer, page * s.page)
    for chunk in range(part[FIRST_CHUNK], part[CHUNKS_END]):
        table = a.chunks[CHUNK * chunk :]
        first_source, at, offsets = (
            table[FIRST_NODE] >> 1,
            table[TILES_AT],
            table[OFFSETS_AT] + page,
        )
        first, stop = at + a.offsets[offsets], at + a.offsets[offsets + 1]
        keys, words = a.keys[first:stop], carve(a.tiles, 8 * size * first, 0, np.int32)[0]
        for index in range(len(keys)):
            key = np.int64(keys[index])
            source = first_source + (key >> KEY_BITS)
            if source - first_pair > settled:
                reached = min(source - first_pair, s.page // 2 - 1)
                close_segments(packer, max(settled, 0), reached + 1)
                settled = reached
            add_tile(packer, key & IN_BUCKET, source, words, index)
        for ahead in range(0, 32, 8):  # the next page: the processor follows too few streams
            prefetch(a.keys, stop + 2 * ahead)
            prefetch(a.tiles, size * stop + ahead)
    close_segments(packer, np.int64(0), s.page // 2)


@kernel
def pack_columns(
    a: WindowArrays, s: WindowSizes, number: int, scratch: np.ndarray, cancelled: np.ndarray
) -> None:
    """Pack one part of an expanded window: the pages that hold its share of the tiles.

    So a part has at most one page's tiles more than its share.
    """
    part = a.parts[PART * number :]
    segments = a.segments[part[SEGMENTS_AT] :]
    packer = open_packer(scratch, np.int64(0), s.page, a.element, a.terms, part[TERMS_AT], segments)
    page, stop = _first_page(a, s, part, part[SHARE]), _first_page(a, s, part, part[SHARE] + 1)
    before = _tiles_before(a, part, page)
    while page < stop and not cancelled[0]:
        after = _tiles_before(a, part, page + 1)
        if after > before:
            _pack_page(a, s, part, page, packer)
        page, before = page + 1, after


@kernel
def _add_pair(packer: Packer, tiles: Tiles, pair: int, stop: int) -> None:
    """Add those tiles of a pair of rows whose source pairs come before `stop`.

    Here `ends` is where the tiles that have been added end. The pair NOWHERE follows the last.
    """
    words, tile = carve(tiles.words, 0, 0, np.int32)[0], tiles.ends[np.uint64(pair)]
    while tiles.pairs[np.uint64(tile)] < stop:
        add_tile(packer, pair, np.int64(tiles.pairs[np.uint64(tile)]), words, tile)
        tile += 1
    tiles.ends[np.uint64(pair)] = tile


@kernel
def _pack_page_of_rows(
    packer: Packer, tiles: Tiles, first: int, pairs: int, far: int, near: int, count: int
) -> None:
    """Pack `count` tiles of the pairs from `first` on. Sources from `near` on are in the page.

    The earlier ones, or with `far` those before it, are taken in bands. Segments then fill up, and
    so are applied, in about the order of their sources, and a piece of the strip serves the whole
    page while it is in the cache.
    """
    begin_page(packer, 2 * first)
    bands = 1 + min(near // _BAND, count // (pairs * _BAND_TILES))
    for band in range(1, bands + 1):
        for pair in range(pairs):
            _add_pair(packer, tiles, pair, (far or near) * band // bands)
    if far:
        close_segments(packer, np.int64(0), pairs)
    for pair in range(pairs):
        for stop in range(first + pair, first + pair + 2):  # and then the tile on the diagonal
            _add_pair(packer, tiles, pair, stop)
            close_segments(packer, pair, pair + 1)


@kernel
def _transpose_tiles(elements: np.ndarray) -> int:
    """Put each tile's rows first, as `add_tile` wants targets, and count the nonzeros."""
    count = 0
    for tile in range(len(elements) // 4):
        one, other = np.uint64(4 * tile + 1), np.uint64(4 * tile + 2)
        elements[one], elements[other] = elements[other], elements[one]
    for index in range(len(elements)):
        count += elements[index] != 0
    return count


@kernel
def pack_rows(
    a: WindowArrays, s: WindowSizes, number: int, scratch: np.ndarray, cancelled: np.ndarray
) -> int:
    """Pack the chunk `number`, as the part `number`, and return its coefficients' count."""
    part, table = a.parts[PART * number :], a.chunks[CHUNK * number :]
    reader, free = open_reader(a, scratch)
    room, size, border = s.most_entries + s.page, tile_words(a.element), s.unknowns // 2
    spread, free = open_spread(a.element, s.numbers, s.unknowns, scratch, free)
    left, free = carve_tiles(a.element, room, s.most_rows, scratch, free)  # of one page
    right, free = carve_tiles(a.element, room, s.most_rows, scratch, free)  # of the whole chunk
    segments = a.segments[part[SEGMENTS_AT] :]
    packer = open_packer(scratch, free, s.page, a.element, a.terms, part[TERMS_AT], segments)
    total = sides = 0
    for first in range(table[FIRST_NODE], table[NODES_END], s.page):
        if cancelled[0]:
            close_reader(reader)
            return 0
        pairs, start = min(s.page, table[NODES_END] - first) // 2, np.int64(0)
        for pair in range(pairs):
            node = first + 2 * pair
            end, _ = read_tiles(a, reader, node, node < s.unknowns, spread, left, start)
            split = end
            while split > start and left.pairs[np.uint64(split - 1)] >= border:
                split -= 1
            moved, numbers = left.pairs[split:end], right.pairs[sides:]
            for index in range(len(moved)):
                numbers[index] = moved[index] - border
            copy(left.words[size * split : size * end], right.words[size * sides :])
            right.ends[(node - table[FIRST_NODE]) // 2] = sides = sides + len(moved)
            elements, _ = carve(left.words, 8 * size * start, 4 * (split - start), a.element.dtype)
            total += _transpose_tiles(elements)
            left.ends[pair], left.pairs[split], start = start, NOWHERE, split + 1
        near = min(first // 2, border)
        _pack_page_of_rows(packer, left, first // 2, pairs, part[FAR_END] // 2, near, start)
    close_reader(reader)
    _sort_tiles(a, s, number, right, np.int64(STRIP // 2))
    return total

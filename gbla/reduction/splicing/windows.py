"""Cutting the rows of a triangular system into windows, and finding room for them in buffers.

    nodes    |        window 0        |        window 1        |     window 2    | ...
    chunks   |     |     |     |      |       |       |        |     |     |     |
    buffer   |           0            |           1            |        0        |

A chunk is the rows that one task reads, and a part is the segments that one task writes. In the
standard order a chunk is packed as it is read, so each chunk is a part. In the new order the parts
of a window share out its targets. Window w uses the buffer w mod `buffers`.
"""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.kernels.simd.arithmetic import MAX_TERMS
from gbla.kernels.splicing.segments import SEGMENT
from gbla.kernels.splicing.tables import (
    CHUNK,
    CHUNKS_END,
    FIRST_CHUNK,
    FIRST_NODE,
    MOST_CHUNK_ROWS,
    MOST_PAGE,
    NODES_END,
    OFFSETS_AT,
    PART,
    SEGMENTS_AT,
    SHARE,
    SHARES,
    TERMS_AT,
    TILES_AT,
)
from gbla.reduction.shapes import starts, words
from gbla.reduction.splicing.nodes import Nodes
from schedulers.machine.memory import HUGE_PAGE

_ALIGNMENT = 32  # elements, so that two tasks share no cache line
_MOST_PAGE_ENTRIES = 2**22  # in the standard order, where a page is in a worker's scratch space
_LEAST_PART_ENTRIES = 2**17
_CHUNK_ROWS, _LONG_CHUNK = 32, 8  # a chunk grows to hold so many rows, by at most this factor


class Cutting(NamedTuple):
    """How to cut. A window has the least rows and entries, unless that exceeds the most entries."""

    least_rows: int
    least_entries: int
    most_entries: int
    chunk_entries: int
    chunk_rows: int | None  # in the standard order, if chunks are not to go by their entries
    buffers: int | None  # None for one to each window
    entry_buffers: int  # in the new order, where entries are done with once they are packed
    packers: int  # the parts that should be ready to be packed at one time


class Rooms(NamedTuple):
    """The lengths of the arrays that hold the buffers."""

    offsets: int
    tiles: int
    terms: int
    segments: int


@dataclass(frozen=True)
class Windows:
    page: int
    buckets: int
    buffers: int  # of segments,
    entry_buffers: int  # and of sorted entries
    bounds: list[int]  # the first node of each window, and the end of the last
    first_chunk: list[int]  # likewise
    first_part: list[int]
    chunks: np.ndarray  # int64 [chunk, CHUNK]
    parts: np.ndarray  # int64 [part, PART]
    chunk_entries: np.ndarray  # int64 [chunk]
    part_terms: np.ndarray  # int64 [part]: its room in `terms`,
    part_segments: np.ndarray  # and in `segments`
    rooms: Rooms
    bytes: int  # the most memory that the buffers can take

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    @property
    def resident(self) -> bool:
        """Whether every window has a buffer of its own, and so needs packing only once."""
        return self.buffers == self.count


def _page(nodes: Nodes, before: np.ndarray, cutting: Cutting) -> int:
    page = min(nodes.block, MOST_PAGE)
    if nodes.order == "standard":
        most = min(_MOST_PAGE_ENTRIES, cutting.most_entries)
        while page > 2 and np.diff(before[::page], append=before[-1]).max() > most:
            page //= 2
    return page


def _window_bounds(before: np.ndarray, page: int, cutting: Cutting) -> list[int]:
    """Return the bounds of the windows, given the entries before each row."""
    at = [*before[:-1:page].tolist(), int(before[-1])]
    pages, bounds = len(at) - 1, [0]
    while (first := bounds[-1]) < pages:
        stop = bisect_left(
            at, at[first] + cutting.least_entries, first + cutting.least_rows // page
        )
        if 2 * (at[-1] - at[min(stop, pages)]) < cutting.least_entries:
            stop = pages  # the rest is too little for a window of its own
        fitting = bisect_right(at, at[first] + cutting.most_entries) - 1
        bounds.append(max(first + 1, min(stop, fitting)))
    return [min(bound * page, len(before) - 1) for bound in bounds]


def _chunk_bounds(
    nodes: Nodes, before: np.ndarray, page: int, bounds: list[int], cutting: Cutting
) -> np.ndarray:
    rows, standard = len(before) - 1, nodes.order == "standard"
    if standard and cutting.chunk_rows:
        spans = (0, nodes.unknowns), (nodes.unknowns, rows)
        cuts = np.concatenate([np.arange(*span, min(rows, cutting.chunk_rows)) for span in spans])
    else:
        unit, size = page if standard else 2, cutting.chunk_entries
        if not standard and cutting.chunk_entries * _LONG_CHUNK <= cutting.most_entries:
            lengths = np.diff(before)  # long rows share much of their work if read by one task
            before = starts(
                np.maximum(np.minimum(lengths, size // _CHUNK_ROWS + 1), lengths // _LONG_CHUNK)
            )
        cuts = unit * np.searchsorted(before[:-1:unit], np.arange(size, before[-1], size))
    fixed = [*bounds, nodes.unknowns, *range(0, rows, MOST_CHUNK_ROWS)]
    return np.unique(np.concatenate([np.minimum(cuts, rows), fixed]))


def _place(sizes: np.ndarray, first: np.ndarray, buffers: int) -> tuple[np.ndarray, int]:
    """Return where pieces of these sizes go, and the room for all.

    Window w has the pieces from first[w] on.
    """
    at = starts(-(-sizes // _ALIGNMENT) * _ALIGNMENT)
    count, totals = len(first) - 1, np.diff(at[first])
    rounds = np.concatenate([totals, np.zeros(-count % buffers, np.int64)]).reshape(-1, buffers)
    base = starts(rounds.max(axis=0))
    shift = base[np.arange(count) % buffers] - at[first[:-1]]
    return at[:-1] + np.repeat(shift, np.diff(first)), int(base[-1])


def cut_windows(nodes: Nodes, lengths: np.ndarray, itemsize: int, cutting: Cutting) -> Windows:
    """Cut the rows of the nodes, which have these lengths, for elements of `itemsize` bytes."""
    before, standard = starts(lengths), nodes.order == "standard"
    page = _page(nodes, before, cutting)
    buckets = -(-nodes.sides // STRIP) if standard else -(-nodes.total // page)
    # A chunk has an offset for each bucket, so it should have several entries for each.
    cutting = cutting._replace(chunk_entries=max(cutting.chunk_entries, 16 * buckets))
    bounds = _window_bounds(before, page, cutting)
    count = len(bounds) - 1
    buffers = min(count, cutting.buffers or count)

    edges = _chunk_bounds(nodes, before, page, bounds, cutting)
    first_chunk, entries = np.searchsorted(edges, bounds), np.diff(before[edges])
    chunks = np.empty((len(entries), CHUNK), np.int64)
    chunks[:, FIRST_NODE], chunks[:, NODES_END] = edges[:-1], edges[1:]
    expanded = buffers if standard else min(buffers, cutting.entry_buffers)
    chunks[:, TILES_AT], entries_room = _place(entries, first_chunk, expanded)
    tables = np.full(len(entries), buckets + 2)
    chunks[:, OFFSETS_AT], offsets_room = _place(tables, first_chunk, expanded)

    # At worst each entry is a tile, of a source and half its words. `held` bounds a part's tiles.
    per_entry = 1 + itemsize // 2
    if standard:
        first_part, parts = first_chunk, np.zeros((len(entries), PART), np.int64)
        held = np.minimum(entries, np.diff(edges) * nodes.unknowns)
        closed, least = 3 * np.diff(edges) // 2, held
        part_terms = held * per_entry
    else:
        totals, rows = np.diff(before[bounds]), np.diff(words(bounds))
        shares = np.minimum(-(-cutting.packers // expanded), 1 + totals // _LEAST_PART_ENTRIES)
        first_part, window = starts(shares), np.repeat(np.arange(count), shares)
        parts = np.zeros((len(window), PART), np.int64)
        parts[:, FIRST_CHUNK], parts[:, CHUNKS_END] = first_chunk[window], first_chunk[window + 1]
        parts[:, SHARE], parts[:, SHARES] = (
            np.arange(len(window)) - first_part[window],
            shares[window],
        )
        held = np.minimum(totals, -(-totals // shares) + rows * page // 4)[window]
        closed, least = (nodes.total + rows[window]) // 2, totals
        part_terms = np.minimum(totals[window] * per_entry, held * (1 + itemsize))
    # A segment is full unless it was closed early.
    part_segments = SEGMENT * (1 + np.minimum(held, held // MAX_TERMS + closed))
    parts[:, TERMS_AT], terms_room = _place(part_terms, first_part, buffers)
    parts[:, SEGMENTS_AT], segments_room = _place(part_segments, first_part, buffers)

    terms_bytes = 4 * terms_room
    if buffers == count:  # each room is written once, from its start
        terms_bytes = min(terms_bytes, 4 * per_entry * int(least.sum()) + HUGE_PAGE * len(parts))
    size = terms_bytes + (4 + 4 * itemsize) * entries_room + 8 * (offsets_room + segments_room)
    firsts = bounds, first_chunk.tolist(), first_part.tolist()
    tasks = chunks, parts, entries, part_terms, part_segments
    rooms = Rooms(offsets_room, entries_room, terms_room, segments_room)
    return Windows(page, buckets, buffers, expanded, *firsts, *tasks, rooms, size)

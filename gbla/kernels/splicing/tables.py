"""The arrays of the graph that expands, packs and applies the windows of a triangular system.

A *window* is a range of nodes whose rows are in memory together. Its rows are read in *chunks*, and
its segments are written in *parts*, each by one task. The tables of chunks and parts hold absolute
places, so the kernels need not know that windows take turns in a few buffers.
"""

from typing import NamedTuple

import numpy as np

CHUNK = 4  # words that describe a chunk: its nodes, and where it writes `keys` and `offsets`
FIRST_NODE, NODES_END, TILES_AT, OFFSETS_AT = range(CHUNK)
PART = 7  # words that describe a part: the chunks that it reads, that it is the SHARE-th of SHARES
# parts of them, where it writes, and the node before which sources must have segments of their own
FIRST_CHUNK, CHUNKS_END, SHARE, SHARES, TERMS_AT, SEGMENTS_AT, FAR_END = range(PART)

KEY_BITS = 7  # of a key, for the pair that a tile has within its bucket
IN_BUCKET = (1 << KEY_BITS) - 1
MOST_PAGE = 2 << KEY_BITS
MOST_CHUNK_ROWS = 2 << 32 - KEY_BITS

FROM_ROWS, FROM_COLUMNS, FROM_WEIGHTS = range(3)  # where the right-hand sides come from


class WindowSizes(NamedTuple):
    prime: int
    origin: int  # of the right-hand sides; FROM_COLUMNS is the standard order
    nodes: int
    unknowns: int
    first_pivot: int  # the nodes from this one up to `unknowns` have pivot rows, or empty ones
    page: int  # targets that are packed together: a power of two from 2 to MOST_PAGE
    buckets: int  # into which a chunk's tiles are sorted: pages, or FROM_COLUMNS strips
    most_entries: int  # in a chunk
    most_rows: int  # in a chunk
    numbers: int  # more than any in `node_of_column`, and even
    first_strip: int  # of all the right-hand sides, the first that this graph has
    first_kept: int  # `strips` holds the nodes from this one on; if not 0, the rest are in scratch


class WindowArrays(NamedTuple):
    sizes: np.ndarray
    # SourceArrays. Row k is that of node k; FROM_ROWS, the right-hand sides follow the unknowns.
    layout: np.ndarray
    places: np.ndarray
    column_bytes: np.ndarray
    value_bytes: np.ndarray
    lookup: np.ndarray
    added_bytes: np.ndarray
    added_columns: np.ndarray
    file_name: np.ndarray
    node_of_column: np.ndarray  # uint32; FROM_COLUMNS, unknowns + k for the k-th free column
    chunks: np.ndarray  # int64 [chunk, CHUNK]
    parts: np.ndarray  # int64 [part, PART]
    element: np.ndarray  # empty: its type is that of the coefficients
    weights: np.ndarray  # FROM_WEIGHTS: element [strip, first_pivot / 2, STRIP, 2]
    # A chunk's tiles, sorted by bucket and then by rows. Bucket b has offsets[b]..offsets[b + 1].
    offsets: np.ndarray  # int64 [chunk, buckets + 2]
    keys: np.ndarray  # uint32: (the pair of rows in the chunk) << KEY_BITS | the pair in the bucket
    tiles: np.ndarray  # int64 words of element [tile, column, row]
    terms: np.ndarray  # int32; this and the next as in `segments`
    segments: np.ndarray  # int64
    strips: np.ndarray  # element, or int8 for p < 2^8, [strip, kept node pair, STRIP, 2]
    live: np.ndarray  # uint8 [strip, node pair], if first_kept is 0
    spent: np.ndarray  # int64 [task, 2]: its nanoseconds, and the coefficients that it packed

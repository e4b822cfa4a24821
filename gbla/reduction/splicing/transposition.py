"""The graph that sorts rows by column."""

from typing import NamedTuple

import numpy as np

from gbla.kernels.splicing.transpose import (
    MAX_CHUNK_ROWS,
    TransposeArrays,
    TransposeSizes,
    transpose_task,
)
from gbla.reduction.context import Context
from gbla.reduction.shapes import every, range_graph, region, split, starts, whole, words
from gbla.reduction.source import Source
from schedulers.tasks.graph import Access, Region

_CHUNK_ENTRIES = 2**18  # so that a chunk's entries are scattered within the cache


class Columns(NamedTuple):
    """Transposed rows, as `gbla.kernels.splicing.transpose` leaves them."""

    chunk_node: np.ndarray
    chunk_entry: np.ndarray
    offsets: np.ndarray
    entries: np.ndarray

    @classmethod
    def none(cls, context: Context) -> "Columns":
        empty = (np.zeros(0, dtype) for dtype in (np.uint32, context.element))
        return cls(words([0]), words([0]), *empty)

    def table(self) -> np.ndarray:
        """Return the offsets, by chunk and key."""
        return self.offsets.reshape(len(self.chunk_node) - 1, -1)

    def regions(self, first: int, last: int) -> list[Region]:
        """Return the regions that hold the columns with the keys first..last."""
        regions = whole(self, "chunk_node", "chunk_entry")
        for chunk, offsets in enumerate(self.table()):
            row, base = chunk * len(offsets), self.chunk_entry[chunk]
            regions.append(region("offsets", row + first, row + last + 1))
            regions.append(region("entries", base + offsets[first], base + offsets[last], 2))
        return regions


def transpose(
    context: Context,
    source: Source,
    rows: np.ndarray,
    pivots: range,
    key_of_column: np.ndarray,
    keys: int,
) -> tuple[Columns, np.ndarray]:
    """Transpose `rows`, of which those in the places `pivots` are pivot rows.

    Also return how many entries of each row were left out, as their columns have no key.
    """
    lengths = source.lengths(rows)
    total = int(lengths.sum())
    # Every chunk has an offset for every key, so it must have several entries for each.
    count = max(total // max(_CHUNK_ENTRIES, 8 * keys), context.parts(total, max(2**14, 2 * keys)))
    chunk_node = words(sorted({*split(lengths, count), *every(len(rows), MAX_CHUNK_ROWS)}))
    chunk_entry, chunks = starts(lengths)[chunk_node], len(chunk_node) - 1
    offsets = context.allocate(chunks * (keys + 2), np.uint32)
    columns = Columns(chunk_node, chunk_entry, offsets, context.allocate(2 * total))
    sizes = words(TransposeSizes(context.prime, keys, pivots.start, pivots.stop))
    left_out = context.allocate(len(rows), np.int64)
    arrays = TransposeArrays(sizes, *source, rows, key_of_column, *columns, left_out)

    def access(first: int, last: int) -> Access:
        reads = whole(arrays, "sizes", "rows", "key_of_column", "chunk_node", "chunk_entry")
        writes = [
            region("offsets", first, last, keys + 2),
            region("entries", chunk_entry[first], chunk_entry[last], 2),
            region("left_out", chunk_node[first], chunk_node[last]),
        ]
        return Access(reads + source.regions(rows[chunk_node[first] : chunk_node[last]]), writes)

    graph = range_graph(
        context.name("transpose"), ["transpose"], every(chunks, 1), np.diff(chunk_entry), access
    )
    context.run(graph, transpose_task, arrays, ("offsets", "entries", "left_out"))
    return columns, left_out

"""Sorting the entries of a chunk of rows by column, with a counting sort.

Each chunk is sorted by itself, so that chunks run in parallel and write within the cache. A whole
column is then read as one slice of `entries` from each chunk.
"""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import NOWHERE, kernel, named, scaled
from gbla.kernels.rows import row_span

MAX_CHUNK_ROWS = 2**15  # so that a row's place in its chunk fits any element


class TransposeSizes(NamedTuple):
    prime: int
    keys: int
    first_pivot: int  # rows[first_pivot:last_pivot] are pivot rows
    last_pivot: int


class TransposeArrays(NamedTuple):
    sizes: np.ndarray
    row_start: np.ndarray
    columns: np.ndarray
    value_start: np.ndarray
    values: np.ndarray
    rows: np.ndarray  # int64 [node]: the row of the matrix, or -1
    key_of_column: np.ndarray  # uint32, NOWHERE for a column that is left out
    chunk_node: np.ndarray  # int64 [chunk + 1], into rows
    chunk_entry: np.ndarray  # int64 [chunk + 1], into entries
    offsets: np.ndarray  # uint32 [chunk, keys + 2]: key k has the chunk's entries [k]..[k + 1]
    entries: np.ndarray  # element [entry, 2]: the row's place in the chunk, and the value
    left_out: np.ndarray  # int64 [node]: how many of the row's entries were


@kernel
def transpose_task(
    a: TransposeArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray
) -> int:
    """Task: (kind, chunk)."""
    s, chunk = named(a.sizes, TransposeSizes), task[1]
    first, last = a.chunk_node[chunk], a.chunk_node[chunk + 1]
    offsets = a.offsets[chunk * (s.keys + 2) : (chunk + 1) * (s.keys + 2)]
    counts, cursors = offsets[2:], offsets[1:]
    entries = a.entries[2 * a.chunk_entry[chunk] :]
    for node in range(first, last):
        is_pivot = s.first_pivot <= node < s.last_pivot
        start, _, length, _ = row_span(a, a.rows[node], is_pivot, s.prime)
        left_out = 0
        for column in a.columns[start : start + length]:
            key = a.key_of_column[column]
            if key != NOWHERE:
                counts[key] += 1
            else:
                left_out += 1
        a.left_out[node] = left_out
    total = 0
    for key in range(len(counts)):
        total += counts[key]
        counts[key] = total
    for node in range(first, last):
        is_pivot = s.first_pivot <= node < s.last_pivot
        start, value_start, length, factor = row_span(a, a.rows[node], is_pivot, s.prime)
        columns, values = a.columns[start:], a.values[value_start:]
        for index in range(length):
            key = a.key_of_column[columns[index]]
            if key != NOWHERE:
                place = np.int64(cursors[key])
                cursors[key] = place + 1
                entries[2 * place] = node - first
                entries[2 * place + 1] = scaled(values[index], factor, s.prime)
    return 0

"""Solving a packed triangular system for strips of right-hand sides.

A strip is element [node pair, STRIP, 2], with a flag for each pair that says whether anything was
ever written to it. On sparse input most pairs stay dead, and cost neither arithmetic nor memory
traffic.
"""

from typing import Any, NamedTuple

import numpy as np

from gbla.kernels.primitives import (
    PAIR,
    STRIP,
    carve,
    carved_bytes,
    centre,
    copy,
    fill,
    is_zero,
    kernel,
    named,
    prefetch,
)
from gbla.kernels.simd.products import subtract_segment
from gbla.kernels.splicing.pack import (
    EXTENT,
    FIRST_NEAR,
    FIRST_SEGMENT,
    SEGMENT,
    SEGMENTS_END,
    WORD_NODES,
)

KINDS = ("strip", "load", "far", "near", "block")
WHOLE, LOAD, FAR, NEAR, BLOCK = range(len(KINDS))
FROM_ROWS, FROM_COLUMNS, FROM_WEIGHTS = range(3)


class SolveSizes(NamedTuple):
    prime: int
    nodes: int
    first_kept: int  # `strips` holds the nodes from this one on; if not 0, every task is WHOLE
    origin: int  # of the right-hand sides
    sides: int  # their number; FROM_WEIGHTS: the nodes that get weights


class SolveArrays(NamedTuple):
    sizes: np.ndarray
    row_start: np.ndarray
    columns: np.ndarray
    value_start: np.ndarray
    values: np.ndarray
    rows: np.ndarray  # FROM_ROWS: int64 [right-hand side]
    node_of_column: np.ndarray  # FROM_ROWS: uint32
    chunk_node: np.ndarray  # FROM_COLUMNS: these four, as in TransposeArrays
    chunk_entry: np.ndarray
    offsets: np.ndarray
    entries: np.ndarray
    weights: np.ndarray  # FROM_WEIGHTS: element [strip, node pair, STRIP, 2]
    terms: np.ndarray  # these three as in PackArrays
    segments: np.ndarray
    extents: np.ndarray
    strips: np.ndarray  # element [strip, kept node pair, STRIP, 2]
    live: np.ndarray  # uint8 [strip, node pair], if first_kept is 0


def solve_scratch(sizes: SolveSizes, itemsize: int) -> int:
    return carved_bytes(sizes.nodes * STRIP * itemsize, sizes.nodes) if sizes.first_kept else 0


@kernel
def _put(strip: np.ndarray, live: np.ndarray, node: int, lane: int, value: Any) -> None:
    pair = np.int64(np.uint32(node >> 1))
    if not live[pair]:
        live[pair] = 1
        for index in range(PAIR):
            strip[pair * PAIR + index] = 0
    strip[np.uint64(pair * PAIR + 2 * lane + (node & 1))] = value


@kernel
def _load(a: SolveArrays, s: SolveSizes, number: int, strip: np.ndarray, live: np.ndarray) -> None:
    first, last = number * STRIP, min((number + 1) * STRIP, s.sides)
    if s.origin == FROM_WEIGHTS:
        copy(a.weights[first * s.sides : (first + STRIP) * s.sides], strip)
        fill(live[: s.sides // 2], 1)
    elif s.origin == FROM_ROWS:
        for side in range(first, last):
            row = a.rows[side]
            columns = a.columns[a.row_start[row] : a.row_start[row + 1]]
            values = a.values[a.value_start[row] :]
            for index in range(len(columns)):
                node = np.int64(a.node_of_column[columns[index]])
                _put(strip, live, node, side - first, centre(np.int64(values[index]), s.prime))
    else:
        for chunk in range(len(a.chunk_node) - 1):
            entries = a.entries[2 * a.chunk_entry[chunk] :]
            offsets = a.offsets[chunk * (s.sides + 2) :]
            for side in range(first, last):
                for index in range(np.int64(offsets[side]), np.int64(offsets[side + 1])):
                    node = a.chunk_node[chunk] + np.int64(entries[2 * index])
                    _put(strip, live, node, side - first, entries[2 * index + 1])


@kernel
def _dead_words(live: np.ndarray) -> int:
    """Return how many of the first words of sources are dead. Nothing can bring them to life."""
    size, word = WORD_NODES // 2, 0
    while word * size < len(live) and is_zero(live[word * size : (word + 1) * size]):
        word += 1
    return word


@kernel
def _apply(
    segments: np.ndarray,
    terms: np.ndarray,
    strip: np.ndarray,
    live: np.ndarray,
    dead_words: int,
    prime: int,
) -> None:
    for index in range(0, len(segments), SEGMENT):
        if segments[index + 3] < dead_words:
            continue
        if index + SEGMENT < len(segments):
            following = segments[index + SEGMENT]
            for word in range(0, 128, 16):
                prefetch(terms, following + word)
        subtract_segment(
            strip, live, terms, segments[index], segments[index + 1], segments[index + 2], prime
        )


@kernel
def solve_task(a: SolveArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray) -> int:
    """Task: (kind, first strip, last strip + 1, first block, last block + 1).

    WHOLE is LOAD and then BLOCK; BLOCK is FAR and NEAR.
    """
    s, kind = named(a.sizes, SolveSizes), task[0]
    pairs, first_kept = s.nodes // 2, s.first_kept // 2
    size = (pairs - first_kept) * PAIR
    for number in range(task[1], task[2]):
        kept = a.strips[number * size : (number + 1) * size]
        if first_kept:
            strip, free = carve(scratch, 0, pairs * PAIR, a.strips.dtype)
            live, _ = carve(scratch, free, pairs, np.uint8)
            fill(live, 0)
        else:
            strip, live = kept, a.live[number * pairs : (number + 1) * pairs]
        if kind in (WHOLE, LOAD):
            _load(a, s, number, strip, live)
        dead_words = _dead_words(live)
        for block in range(task[3], task[4]):
            if cancelled[0]:
                return 0
            first = a.extents[EXTENT * block + (FIRST_NEAR if kind == NEAR else FIRST_SEGMENT)]
            last = a.extents[EXTENT * block + (FIRST_NEAR if kind == FAR else SEGMENTS_END)]
            segments = a.segments[SEGMENT * first : SEGMENT * last]
            _apply(segments, a.terms, strip, live, dead_words, s.prime)
        if first_kept:
            for pair in range(first_kept, pairs):
                if live[pair]:
                    copy(strip[pair * PAIR : (pair + 1) * PAIR], kept[(pair - first_kept) * PAIR :])
    return 0

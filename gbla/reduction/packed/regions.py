"""What each task of a pass's graph reads and writes.

A policy that places tasks by their data reads this within the measured time, so it is built from
arrays and not task by task.
"""

import numpy as np

from gbla.kernels.packed.solve import EXPAND, KIND, LOAD, NUMBER, PACK, STRIPS, WHOLE
from gbla.kernels.primitives import STRIP
from gbla.kernels.splicing.tables import (
    CHUNK,
    CHUNKS_END,
    FIRST_CHUNK,
    FIRST_NODE,
    FROM_COLUMNS,
    FROM_WEIGHTS,
    NODES_END,
    OFFSETS_AT,
    PART,
    SEGMENTS_AT,
    TERMS_AT,
    TILES_AT,
)
from gbla.reduction.packed.plan import Plan
from gbla.reduction.shapes import RegionTable, each_of
from gbla.reduction.source import SharedRows
from schedulers.tasks.graph import Regions


def _sorted_entries(
    table: RegionTable, plan: Plan, tasks: np.ndarray, chunks: np.ndarray, written: bool
) -> None:
    """Add the sorted entries of a range of chunks for each task."""
    windows, words = plan.windows, plan.itemsize // 2
    table.add(tasks, "chunks", chunks[0] * CHUNK, chunks[1] * CHUNK)
    owners, chunk = each_of(tasks, *chunks)
    at, offsets = windows.chunks[chunk, TILES_AT], windows.chunks[chunk, OFFSETS_AT]
    end = at + windows.chunk_entries[chunk]
    table.add(owners, "offsets", offsets, offsets + windows.buckets + 2, written)
    table.add(owners, "keys", at, end, written)
    table.add(owners, "tiles", at * words, end * words, written)


def _packed_parts(
    table: RegionTable, plan: Plan, tasks: np.ndarray, parts: np.ndarray, written: bool
) -> None:
    """Add the segments of a range of parts for each task."""
    windows = plan.windows
    table.add(tasks, "parts", parts[0] * PART, parts[1] * PART)
    owners, part = each_of(tasks, *parts)
    terms, segments = windows.parts[part, TERMS_AT], windows.parts[part, SEGMENTS_AT]
    table.add(owners, "terms", terms, terms + windows.part_terms[part], written)
    table.add(owners, "segments", segments, segments + windows.part_segments[part], written)


def regions_of(arguments: np.ndarray, plan: Plan, rows: SharedRows, first_strip: int) -> Regions:
    """Return the regions of the tasks with these arguments, in a pass from `first_strip` on."""
    table, windows, sizes, kind = RegionTable(), plan.windows, plan.sizes, arguments[:, KIND]
    strips, parts, targets, sources = arguments[:, STRIPS : STRIPS + 8].T.reshape(4, 2, -1)
    own = np.stack([parts[0], parts[0] + 1])  # the one chunk or part that a task makes
    tasks, number = np.arange(len(arguments)), arguments[:, NUMBER]
    table.add(tasks, "sizes", 0, len(sizes))
    table.add(tasks, "spent", 2 * number, 2 * number + 2, True)

    def read_rows(readers: np.ndarray, first: np.ndarray, stop: np.ndarray) -> None:
        table.add(readers, "node_of_column", 0, len(plan.nodes.node_of_column))
        rows.add_regions(table, readers, first, stop)

    packs = expands = tasks[kind == PACK]
    _packed_parts(table, plan, packs, own[:, packs], True)
    if sizes.origin != FROM_COLUMNS:
        chunks = windows.parts[own[0, packs]][:, [FIRST_CHUNK, CHUNKS_END]].T
        _sorted_entries(table, plan, packs, chunks, False)
        expands = tasks[kind == EXPAND]
    _sorted_entries(table, plan, expands, own[:, expands], True)
    read_rows(expands, *windows.chunks[own[0, expands]][:, [FIRST_NODE, NODES_END]].T)

    loads = tasks[(kind == WHOLE) | (kind == LOAD)]
    if sizes.origin == FROM_COLUMNS:
        _sorted_entries(table, plan, loads, parts[:, loads], False)
    elif sizes.origin == FROM_WEIGHTS:
        table.add(loads, "weights", *(strips[:, loads] * sizes.first_pivot * STRIP))
    else:
        sides = sizes.unknowns + (first_strip + strips[:, loads]) * STRIP
        read_rows(loads, *np.minimum(sides, len(rows.source.leads)))

    steps = tasks[(kind != EXPAND) & (kind != PACK)]
    products = steps[kind[steps] != LOAD]
    _packed_parts(table, plan, products, parts[:, products], False)
    owners, strip = each_of(steps, *strips[:, steps])
    base = strip * (sizes.nodes - sizes.first_kept) - sizes.first_kept
    for nodes, written in ((sources, False), (targets, True)):
        kept = base + np.maximum(nodes[:, owners], sizes.first_kept)
        table.add(owners, "strips", kept[0] * STRIP, kept[1] * STRIP, written)
        if not sizes.first_kept:
            table.add(owners, "live", kept[0] // 2, kept[1] // 2, written)
    return table.regions(len(tasks))

"""The graph of one pass: making and packing the windows, and applying them to the strips.

    expand w ──▶ pack w ──▶ the steps of window w, for each group of strips
       ▲           │ ▲                 │
       └───────────┘ └─────────────────┘   a later window waits for the buffer that it will reuse

No barrier separates the windows. Tasks are numbered so that a window is packed as soon as its
buffer is free, which is ahead of the products by as many windows as there are buffers. A large
matrix has tens of thousands of tasks, so the graph is built from arrays and not task by task.
"""

import numpy as np

from gbla.kernels.packed.solve import EXPAND, KIND, KINDS, NUMBER, PACK, PARTS, STRIPS, TASK
from gbla.reduction.packed.steps import Steps
from gbla.reduction.shapes import starts, words
from gbla.reduction.splicing.windows import Windows
from schedulers.tasks.graph import Graph

# Of an entry, where applying it to one strip costs 1.
EXPAND_COST, PACK_COST = 3, 2

Edges = tuple[np.ndarray, np.ndarray]  # tasks, and for each one that it depends on


def _ranges(first: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the ranges of `counts` numbers from `first`, end to end."""
    return np.arange(counts.sum()) + np.repeat(first - starts(counts)[:-1], counts)


def _after_ranges(tasks: np.ndarray, first: np.ndarray, counts: np.ndarray) -> Edges:
    """Return the edges by which each task depends on its own range of tasks."""
    return np.repeat(tasks, counts), _ranges(first, counts)


def build_graph(
    name: str,
    windows: Windows,
    standard: bool,
    packing: bool,
    steps: Steps | None,
    strips: int,
) -> Graph:
    """Return the tasks that pack the windows, if `packing`, and those of the steps, if any.

    The caller adds the graph's regions.
    """
    count = windows.count
    groups = np.arange(0, strips, steps.group) if steps else words([])
    groups = groups[::-1] if standard else groups  # those with the most work start first
    window = words(steps.window if steps else [])
    per_group = np.bincount(window, minlength=count)
    # Each window has three runs of tasks: it is expanded, packed and applied.
    sizes = np.zeros((3, count), np.int64)
    sizes[0] = np.diff(windows.first_chunk) * (packing and not standard)
    sizes[1] = np.diff(windows.first_part) * packing
    sizes[2] = per_group * len(groups)
    turn = np.arange(count)
    order = np.argsort(np.concatenate([turn, turn, turn + windows.buffers - 0.5]), kind="stable")
    first, total = np.empty((3, count), np.int64), int(sizes.sum())
    first.ravel()[order] = starts(sizes.ravel()[order])[:-1]
    arguments, cost = np.zeros((total, TASK), np.int64), np.empty(total)
    edges: list[Edges] = []

    if packing:
        expands, packs = _ranges(first[0], sizes[0]), _ranges(first[1], sizes[1])
        for kind, tasks in ((EXPAND, expands), (PACK, packs)):
            arguments[tasks, KIND], arguments[tasks, PARTS] = kind, np.arange(len(tasks))
        of_pack = np.repeat(turn, sizes[1])
        if standard:
            cost[packs] = (EXPAND_COST + PACK_COST) * windows.chunk_entries + 1
        else:
            cost[expands] = EXPAND_COST * windows.chunk_entries + 1
            entries = np.diff(starts(windows.chunk_entries)[windows.first_chunk])
            cost[packs] = (PACK_COST * entries / sizes[1] + 1)[of_pack]
            edges.append(_after_ranges(packs, first[0, of_pack], sizes[0, of_pack]))
            earlier = np.repeat(turn, sizes[0]) - windows.entry_buffers
            tasks, earlier = expands[earlier >= 0], earlier[earlier >= 0]
            edges.append(_after_ranges(tasks, first[1, earlier], sizes[1, earlier]))
        earlier = of_pack - windows.buffers
        tasks, earlier = packs[earlier >= 0], earlier[earlier >= 0]
        edges.append(_after_ranges(tasks, first[2, earlier], sizes[2, earlier]))

    if steps:
        within = np.arange(len(window)) - starts(per_group)[window]
        place = np.arange(len(groups))[:, None] * per_group[window] + first[2, window] + within
        table, widths = words(steps.arguments), np.minimum(steps.group, strips - groups)
        arguments[place, KIND], arguments[place, PARTS:] = table[:, 0], table[:, 1:]
        arguments[place, STRIPS] = groups[:, None]
        arguments[place, STRIPS + 1] = (groups + widths)[:, None]
        cost[place] = widths[:, None] * np.array(steps.cost)
        later, earlier = words(steps.edges).reshape(-1, 2).T
        edges.append((place[:, later].ravel(), place[:, earlier].ravel()))
        if packing:
            own = np.tile(turn, len(groups))
            edges.append(
                _after_ranges(place[:, steps.openers].ravel(), first[1, own], sizes[1, own])
            )

    arguments[:, NUMBER] = np.arange(total)
    later, earlier = map(np.concatenate, zip(*edges, strict=True))
    start = starts(np.bincount(later, minlength=total))
    return Graph(
        name, KINDS, arguments, start, earlier[np.argsort(later, kind="stable")], cost, None
    )

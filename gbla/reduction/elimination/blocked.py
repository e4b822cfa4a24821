"""The graphs of the blocked, rank-revealing elimination of D.

Panels become pivots one after another, and each updates all later ones by a matrix product. That
goes in rounds of growing length, and panels that have vanished leave between rounds. The rows were
dealt out to the panels, so that the first few panels hold nearly all the rank: where nine rows in
ten vanish, a round or two end the work. Where none does, it is a right-looking block elimination.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gbla.kernels.elimination.blocked import (
    APPLY,
    ELIMINATE,
    FACTOR,
    GATHER,
    KINDS,
    MAX_HEIGHT,
    PIVOT,
    SCAN,
    UPDATE,
    BlockedArrays,
    BlockedSizes,
    blocked_scratch,
    blocked_task,
)
from gbla.kernels.primitives import STRIP
from gbla.reduction.context import Context
from gbla.reduction.elimination.dense import Dense
from gbla.reduction.shapes import equal_pieces, every, region, whole, words
from schedulers.machine.memory import round_up
from schedulers.tasks.graph import Access, GraphBuilder

_FIRST_ROUND = 2
_WIDE, _MANY_WORKERS, _LEAST_HEIGHT = 16, 8, 32
_LEAST_STRIPS = 4  # in a task that is cut by default


def panel_height(context: Context, rows: int, width: int) -> int:
    """Return the even height that makes the fewest panels of these rows, all about as full.

    One worker factors a panel, and reads all of it if it has not full rank. So a wide D has lower
    panels where there are many workers.
    """
    height = min(MAX_HEIGHT, int(context.settings.block_size))
    if width * STRIP > _WIDE * rows and context.workers >= _MANY_WORKERS:
        height = min(height, max(_LEAST_HEIGHT, 2 * rows // context.workers))
    panels = -(-rows // height)
    return round_up(-(-rows // panels), 2)


def _column_ranges(context: Context, dense: Dense, panels: int) -> list[tuple[int, int]]:
    settings, workers = context.settings, context.workers
    if settings.task_size is not None:
        step = max(1, settings.task_size * settings.block_size // STRIP)
    else:
        # Enough for the workers, and to keep the chain of pivot panels off the critical path.
        count = 1 if workers == 1 else max(workers // 4, -(-2 * workers // panels))
        step = max(_LEAST_STRIPS, -(-dense.width // count))
    return list(pairwise(every(dense.width, step)))


def _add_round(
    builder: GraphBuilder, panels: list[int], pivots: int, ranges: list[tuple[int, int]]
) -> None:
    """Add the tasks that make the first `pivots` panels pivots, and update and scan the others."""
    add, width = builder.add, ranges[-1][1]
    last: dict[int, list[int]] = {panel: [] for panel in panels}  # the tasks that wrote it last
    made: dict[int, list[int]] = {}  # the tasks that made each range of a pivot panel

    def step(kinds: tuple[int, int, int], panel: int, target: int) -> list[int]:
        prepare, product, both = kinds
        needed = made.get(panel, [])
        if len(ranges) == 1:
            return [add(both, panel, target, 0, width, after=last[target] + needed, cost=width)]
        # The multipliers need the pivots, of which any range of the pivot panel is proof.
        ready = add(prepare, panel, target, 0, 0, after=last[target] + needed[:1], cost=2)
        return [
            add(
                product,
                panel,
                target,
                first,
                end,
                after=[ready, *needed[k : k + 1]],
                cost=end - first,
            )
            for k, (first, end) in enumerate(ranges)
        ]

    made[panels[0]] = step((FACTOR, APPLY, PIVOT), panels[0], panels[0])
    for index, panel in enumerate(panels[:pivots]):
        for place, target in enumerate(panels[index + 1 :], index + 1):
            last[target] = step((GATHER, UPDATE, ELIMINATE), panel, target)
            if place == index + 1 < pivots:  # the next pivot panel goes ahead of the other updates
                made[target] = step((FACTOR, APPLY, PIVOT), target, target)
    for target in panels[pivots:]:
        add(SCAN, target, target, 0, width, after=last[target], cost=width / 32)


def eliminate_blocked(context: Context, dense: Dense) -> np.ndarray:
    """Bring D to an unsorted echelon form in place, and return each row's pivot column, or -1."""
    height = dense.height
    sizes = BlockedSizes(context.prime, height, dense.width)
    arrays = BlockedArrays(
        words(sizes),
        dense.elements,
        context.workspace(len(dense.elements)),
        context.workspace(dense.panels * height * height),
        context.allocate(dense.panels * height, np.int64),
        context.allocate(dense.panels * height, np.int64),
        context.allocate(dense.panels, np.uint8),
    )
    for array in (arrays.packed, arrays.factors):
        context.scheduler.give_homes(array, equal_pieces(array, dense.panels))

    def access(task: Sequence[int]) -> Access:
        kind, panel, target, first, last = task
        leads, spanning = (region(name, panel, panel + 1, height) for name in ("leads", "spanning"))
        factors = region("factors", target, target + 1, height * height)
        rows, part = dense.region("dense", target), dense.region("dense", target, first, last)
        packed = dense.region("packed", panel, first, last)
        reads, writes = {
            FACTOR: ([rows], [leads, spanning, factors]),
            APPLY: ([leads, spanning, factors], [part, packed]),
            PIVOT: ([], [leads, spanning, factors, rows, packed]),
            GATHER: ([leads, rows], [factors]),
            UPDATE: ([leads, factors, packed], [part]),
            ELIMINATE: ([leads, packed], [factors, rows]),
            SCAN: ([rows], [region("nonzero", target, target + 1)]),
        }[kind]
        return Access(whole(arrays, "sizes") + reads, writes)

    scratch = blocked_scratch(sizes, context.element.itemsize)
    panels, pivots = list(range(dense.panels)), _FIRST_ROUND
    with context.inner_stage("eliminating D", 0):
        while panels:
            builder = GraphBuilder("eliminate/blocked", KINDS)
            _add_round(builder, panels, pivots, _column_ranges(context, dense, len(panels)))
            # In products of two panels, and as if no more will vanish.
            left, after = len(panels) ** 2, len(panels[pivots:]) ** 2
            context.expect(left)
            graph, written = builder.build(access), arrays._fields[1:]
            context.run(graph, blocked_task, arrays, written, scratch, left - after)
            panels = [panel for panel in panels[pivots:] if arrays.nonzero[panel]]
            pivots += pivots // 2
    return arrays.leads - 1

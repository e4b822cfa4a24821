"""Choosing the windows and the passes of a solve, within the memory that there is.

A solve holds the buffers of some windows, the strips of one pass, and what it makes of them. None
of these grows with the number of nonzeros. If they do not fit, the right-hand sides are taken in
several passes, each of which makes the rows anew, and the windows shrink until their buffers leave
most of the memory to the strips.
"""

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gbla.kernels.packed.solve import solve_scratch
from gbla.kernels.primitives import STRIP
from gbla.kernels.splicing.tables import (
    FIRST_NODE,
    FROM_COLUMNS,
    FROM_ROWS,
    FROM_WEIGHTS,
    NODES_END,
    WindowSizes,
)
from gbla.matrix.source import Source
from gbla.reduction.context import Context
from gbla.reduction.estimate import TASK_BYTES, window_buffers
from gbla.reduction.splicing.nodes import Nodes
from gbla.reduction.splicing.windows import Cutting, Windows, cut_windows
from schedulers.machine.memory import HUGE_PAGE, round_up

STRIPS_PER_WORKER = 4  # with so many, a strip need not be shared among workers
_SOURCE_BYTES = 2**18  # of a window's own unknowns in one strip, which should fit the L2 cache
_LEAST_ENTRIES, _MOST_ENTRIES = 2**19, 2**25  # in a window
# For fewer tasks, more windows than so many grow to this size.
_WINDOWS, _AMPLE_ENTRIES = 128, 2**22
_CHUNK_ENTRIES = 2**18  # so that a chunk is sorted within the cache
_LEAST_CHUNK_ENTRIES = 2**13
_MOST_RESIDENT = 2**27  # entries that are kept packed merely because that is a little faster
_STRIPS_OVER_ENTRIES = 4  # strips with more elements than this for each entry outweigh the segments
_BUFFERS_SHARE = 1 / 3  # of the memory, at most, if there must be several passes
_ROW_BYTES = 48  # in the tables that an elimination or a result has for each row and column


class Output(NamedTuple):
    """What is made of the solved strips: D, or for the reduced form (`rows` = 0) A⁻¹·B."""

    rows: int
    columns: int


class Plan(NamedTuple):
    nodes: Nodes
    output: Output
    itemsize: int
    windows: Windows
    sizes: WindowSizes
    whole: bool  # whether a task takes a strip through all the windows
    scratch: int  # of a worker
    fixed: int  # the bytes that do not depend on the strips of a pass
    strip_bytes: int
    budget: float

    def need(self, strips: int, found: int) -> int:
        """Return the most bytes of a pass of so many strips, after D has given `found` pivots.

        D is laid out while the strips exist, and eliminating it takes a second copy.
        """
        rows, columns = self.output
        solving, row = strips * self.strip_bytes, self.itemsize * round_up(columns, STRIP)
        if not rows:
            return self.fixed + solving + len(self.nodes.pivots) * row
        if self.nodes.order == "new":
            rows = found + (STRIP * strips if self.sizes.first_pivot else min(rows, STRIP * strips))
        dense = (rows + rows // STRIP + 2) * (row + 2 * STRIP * self.itemsize)
        return self.fixed + dense + max(solving + found * row, dense)

    def least(self) -> int:
        """Return the bytes with which the solve is sure to end, whatever the rank of D.

        A probabilistic solve is for a D of low rank, and counts on no more than its first pass.
        """
        if self.sizes.first_pivot:
            return self.need(1, 0)
        rows, columns = self.output
        found = min(max(0, rows - 1), columns) if self.nodes.order == "new" else 0
        return min(self.need(self.nodes.strips, 0), self.need(1, found))

    def fitting(self, strips: int, found: int) -> int:
        """Return how many of these strips the next pass can take."""
        counts = range(1, strips + 1)
        return bisect_right(counts, self.budget, key=lambda count: self.need(count, found))


def _usual_cutting(context: Context, nodes: Nodes, entries: int, strips: int) -> Cutting:
    """Return the cutting that is fastest, where memory is no object."""
    workers, settings = context.workers, context.settings
    rows, least = _SOURCE_BYTES // (STRIP * context.strip_element.itemsize), _LEAST_ENTRIES
    least = max(least, min(_AMPLE_ENTRIES, entries // _WINDOWS))
    if workers > 1 and strips < 2 * workers and nodes.order == "new":
        # A window's own unknowns are solved by one worker for each strip: keep them a small share.
        windows = 8 * workers // strips
        rows, least = (
            max(rows // 4, min(rows, len(nodes.rows) // windows)),
            min(least, entries // windows),
        )
    chunk = entries // context.parts(entries, _LEAST_CHUNK_ENTRIES) + 1
    return Cutting(
        least_rows=rows,
        least_entries=max(1, least),
        most_entries=_MOST_ENTRIES,
        chunk_entries=min(_CHUNK_ENTRIES, chunk),
        chunk_rows=settings.task_size and settings.task_size * nodes.block,
        buffers=window_buffers(workers),
        entry_buffers=window_buffers(workers),
        packers=1 if workers == 1 else 4 * workers,
    )


def _cuttings(context: Context, nodes: Nodes, entries: int, combined: bool) -> Iterator[Cutting]:
    """Yield ways to cut, the fastest first."""
    strips = max(1, context.workers // 8) if combined else max(1, nodes.strips)
    usual = _usual_cutting(context, nodes, entries, strips)
    resident = usual._replace(buffers=None)
    # With every window kept, strips can go one by one, and later passes have nothing to pack.
    saves = (
        nodes.strips > 1
        if combined
        else strips * STRIP * nodes.total > _STRIPS_OVER_ENTRIES * entries
    )
    if saves and entries <= _MOST_RESIDENT:
        yield resident
    yield usual
    if saves and entries > _MOST_RESIDENT and not combined:
        yield resident
    most = min(_MOST_ENTRIES, entries)
    while most > 1:
        most //= 4
        chunk = max(1, min(usual.chunk_entries, most // 2))
        yield usual._replace(
            least_entries=min(most + 1, usual.least_entries), most_entries=most, chunk_entries=chunk
        )
        if most * len(nodes.rows) < 2 * entries:  # less than two rows
            break
    yield usual._replace(most_entries=0, chunk_entries=1, buffers=1, entry_buffers=1, packers=1)


def _plan(context: Context, source: Source, nodes: Nodes, output: Output, cutting: Cutting) -> Plan:
    itemsize, first_pivot = context.element.itemsize, nodes.pivots.start
    windows = cut_windows(nodes, source.lengths[: len(nodes.rows)], itemsize, cutting)
    strips = max(1, context.workers // 8) if first_pivot else nodes.strips
    enough = context.workers == 1 or strips >= STRIPS_PER_WORKER * context.workers
    whole = windows.resident and enough and context.settings.task_size is None
    origin = (
        FROM_COLUMNS if nodes.order == "standard" else FROM_WEIGHTS if first_pivot else FROM_ROWS
    )
    sizes = WindowSizes(
        prime=context.prime,
        origin=origin,
        nodes=nodes.total,
        unknowns=nodes.unknowns,
        first_pivot=first_pivot,
        page=windows.page,
        buckets=windows.buckets,
        most_entries=int(windows.chunk_entries.max()),
        most_rows=int((windows.chunks[:, NODES_END] - windows.chunks[:, FIRST_NODE]).max()),
        numbers=nodes.unknowns + STRIP * nodes.strips if origin == FROM_COLUMNS else nodes.total,
        first_strip=0,
        first_kept=nodes.unknowns if whole and output.rows else 0,
    )
    scratch = solve_scratch(sizes, source.layout.longest, itemsize)
    held = max(scratch, 16 * output.columns)  # the structured eliminations sum a row in int64
    held += HUGE_PAGE if held * context.scheduler.threads >= HUGE_PAGE else 0
    fixed = windows.bytes + held * context.scheduler.threads
    fixed += windows.bytes * context.scheduler.placement.mirrors
    fixed += TASK_BYTES * (len(windows.chunks) + len(windows.parts))
    fixed += _ROW_BYTES * (len(source.leads) + len(nodes.node_of_column))
    steps = 1 if whole else windows.count * (1 if enough else 1 + 4 * context.workers // strips)
    if context.settings.task_size:
        blocks = 1 + nodes.total // (context.settings.task_size * nodes.block)
        steps = blocks * (windows.count if nodes.order == "new" else 2)
    node_bytes = STRIP * context.strip_element.itemsize + 1
    strip_bytes = (nodes.total - sizes.first_kept) * node_bytes + TASK_BYTES * steps
    strip_bytes += first_pivot * STRIP * (4 + itemsize)  # the weights
    memory = fixed, strip_bytes, np.inf
    return Plan(nodes, output, itemsize, windows, sizes, whole, scratch, *memory)


def plan_solve(
    context: Context, source: Source, nodes: Nodes, output: Output, purpose: str, later: int = 0
) -> Plan:
    """Return the fastest plan that fits, or raise TooLargeError with the least memory of any.

    `source` has the nodes' rows, and `later` is the memory that a later phase will need.
    """
    combined, entries = nodes.pivots.start > 0, int(source.lengths[: len(nodes.rows)].sum())
    budget, least, fitting = None, np.inf, []
    for cutting in _cuttings(context, nodes, entries, combined):
        plan = _plan(context, source, nodes, output, cutting)
        if budget is None:
            budget = context.budget(max(plan.need(nodes.strips + combined, 0), later))
        plan, least = plan._replace(budget=budget), min(least, plan.least())
        if max(later, plan.least()) > budget:
            continue
        modest = _BUFFERS_SHARE * budget >= plan.windows.bytes
        if (modest and combined) or plan.need(nodes.strips + combined, 0) <= budget:
            return plan
        fitting.append(plan)
        if modest and cutting.most_entries < _MOST_ENTRIES:
            break
    if not fitting:
        raise context.refusal(max(least, later), purpose)
    modest_plans = (plan for plan in fitting if _BUFFERS_SHARE * plan.budget >= plan.windows.bytes)
    return next(modest_plans, min(fitting, key=Plan.least))

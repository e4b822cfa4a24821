"""The tasks that take one group of strips through the windows, and how they depend on each other.

With many strips to a worker, a strip has one task for each window. With few, the workers must
share a strip. In the new order a window's own unknowns are solved by one task, and the later nodes
are then updated by several. In the standard order the chunks of unknowns form a chain, and each
one's products with the chunks far behind it are a task of their own, which runs ahead of the chain.

`task_size` overrides this: a task then has that many blocks of targets.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gbla.kernels.packed.solve import BLOCK, FAR, LOAD, NEAR, WHOLE
from gbla.kernels.primitives import STRIP
from gbla.kernels.splicing.tables import FAR_END, FIRST_NODE, NODES_END
from gbla.reduction.context import Context
from gbla.reduction.packed.plan import STRIPS_PER_WORKER, Plan
from gbla.reduction.shapes import starts
from gbla.reduction.source import SharedRows, sample_columns

_NODE_WORK = 12  # reducing and storing a node costs about as much as this many coefficients
_LOAD_WORK = 2  # and loading an entry
_LEAST_WORK = 2**15  # coefficients in a task that is cut by default
_MOST_UPDATES = 32  # of a strip by one window
_MOST_LOADS, _UPDATES_PER_LOAD = 8, 4  # of a strip
_SAMPLED_ROWS, _SAMPLES_IN_ROW = 4, 64  # in each window
_MOST_LOOKAHEAD = 4
_NEAR_SHARE = 0.3  # of a chunk's work, as a guess for the cost of its two tasks

Range = Sequence[int]  # its first and its end


class Steps(NamedTuple):
    """The tasks of one group of strips, window by window. Costs are for one strip."""

    group: int  # strips in a task
    arguments: list[tuple[int, ...]]  # the kind, and the ranges of parts, targets and sources
    window: list[int]
    cost: list[float]
    edges: list[tuple[int, int]]  # a step, and one that it depends on
    openers: list[int]  # for each window, the step that waits for its parts

    def add(
        self,
        window: int,
        kind: int,
        ranges: Sequence[Range],
        cost: float,
        after: Iterable[int] = (),
    ) -> int:
        step = len(self.cost)
        self.arguments.append((kind, *ranges[0], *ranges[1], *ranges[2]))
        self.window.append(window)
        self.cost.append(cost)
        self.edges.extend((step, earlier) for earlier in after)
        return step


def _sampled_targets(context: Context, plan: Plan, rows: SharedRows) -> np.ndarray:
    """Return some of the entries' targets, ascending, for each window and for the lower rows."""
    before = starts(rows.source.lengths)
    edges = np.append(before[plan.windows.bounds], before[-1])
    spread = np.arange(1, 2 * _SAMPLED_ROWS, 2)
    places = edges[:-1, None] + np.diff(edges)[:, None] * spread // (2 * _SAMPLED_ROWS)
    chosen = np.searchsorted(before, np.minimum(places.ravel(), before[-1] - 1), "right") - 1
    columns = sample_columns(context, rows, chosen, _SAMPLES_IN_ROW)
    return np.sort(plan.nodes.node_of_column[columns].reshape(len(places), -1), axis=1)


def _add_new_order(
    steps: Steps, context: Context, plan: Plan, rows: SharedRows, pieces: int, work: list[int]
) -> None:
    nodes, windows, size = plan.nodes, plan.windows, context.settings.task_size
    total, page = nodes.total, windows.page
    cut = size is None and pieces > 1 and max(work) >= 2 * _LEAST_WORK
    samples = _sampled_targets(context, plan, rows).tolist() if cut else []
    loaded = _LOAD_WORK * int(rows.source.lengths[nodes.unknowns :].sum()) / nodes.strips
    # Each task that loads reads all of a strip's rows, so only a few of them pay.
    loads = min(_MOST_LOADS, pieces // _UPDATES_PER_LOAD, int(loaded // _LEAST_WORK)) if cut else 1
    inner = {samples[-1][len(samples[-1]) * k // loads] // page * page for k in range(1, loads)}
    # Each window's steps share out all the nodes from its own on. These are the last window's.
    last_bounds = sorted({0, total, *inner})
    cost = (loaded + total) / (len(last_bounds) - 1)
    last = [steps.add(0, LOAD, [(0, 0), span, (0, 0)], cost) for span in pairwise(last_bounds)]
    for window, (first, stop) in enumerate(pairwise(windows.bounds)):
        count = min(pieces, _MOST_UPDATES, work[window] // _LEAST_WORK)
        if size is not None:
            step = size * nodes.block
            bounds = [*range(first, stop, step), *range(stop, total, step), total]
            before = [work[window] * (bound - first) / (total - first) for bound in bounds]
        elif count > 1:
            targets = samples[window]
            own = bisect_left(targets, stop)
            places = (own + (len(targets) - own) * k // count for k in range(1, count))
            inner = {targets[at] // page * page for at in places if at < len(targets)}
            bounds = sorted({first, stop, total, *inner})
            shares = (bisect_left(targets, bound) + k for k, bound in enumerate(bounds))
            before = [work[window] * share / (len(targets) + len(bounds)) for share in shares]
        else:
            bounds, before = [first, total], [0, work[window]]
        parts, made = windows.first_part[window : window + 2], []
        solved: list[int] = []
        for index, (begin, end) in enumerate(pairwise(bounds)):
            after = last[bisect_right(last_bounds, begin) - 1 : bisect_left(last_bounds, end)]
            ranges = parts, (begin, end), (first, min(stop, end))
            cost = before[index + 1] - before[index]
            made.append(steps.add(window, BLOCK, ranges, cost, after + solved))
            if begin < stop:
                solved = made[-1:]
        steps.openers.append(made[0])
        last_bounds, last = bounds, made


def lookahead(context: Context, plan: Plan) -> int:
    """Return how many chunks just behind one are not far behind it, or 0 if none is far."""
    groups = -(-plan.nodes.strips // _group(context, plan))
    if plan.nodes.order == "new" or context.workers == 1 or groups >= 2 * context.workers:
        return 0
    return min(_MOST_LOOKAHEAD, -(-context.workers // groups))


def mark_far_sources(context: Context, plan: Plan) -> None:
    """Tell each part of unknowns where its far sources end, so that it packs them apart."""
    if behind := lookahead(context, plan):
        first = plan.windows.chunks[:, FIRST_NODE]
        count = int(np.searchsorted(first, plan.nodes.unknowns))
        plan.windows.parts[behind:count, FAR_END] = first[: max(0, count - behind)]


def _add_standard_order(steps: Steps, context: Context, plan: Plan, pieces: int) -> None:
    nodes, windows, behind = plan.nodes, plan.windows, lookahead(context, plan)
    spans = windows.chunks[:, [FIRST_NODE, NODES_END]].tolist()
    work = [
        n + _NODE_WORK * (b - a)
        for n, (a, b) in zip(windows.chunk_entries.tolist(), spans, strict=True)
    ]
    chain: list[int] = []  # the step that completes each chunk of unknowns, or each window
    for window, (first, stop) in enumerate(pairwise(windows.bounds)):
        parts = windows.first_part[window : window + 2]
        if pieces == 1 and not behind and context.settings.task_size is None:
            ranges = parts, (first, stop), (0, min(stop, nodes.unknowns))
            chain = [steps.add(window, WHOLE, ranges, sum(work[slice(*parts)]), chain)]
            steps.openers.append(chain[0])
            continue
        load = steps.add(window, LOAD, [parts, (first, stop), (0, 0)], stop - first)
        steps.openers.append(load)
        for part in range(*parts):
            own, targets, cost = (part, part + 1), spans[part], work[part]
            far, after = int(windows.parts[part, FAR_END]), [load, *chain[-1:]]
            if far:
                ready = [load, chain[part - behind - 1]]
                after[0] = steps.add(
                    window, FAR, [own, targets, (0, far)], cost * (1 - _NEAR_SHARE), ready
                )
                cost *= _NEAR_SHARE
            near = (far, min(targets[1], nodes.unknowns))
            step = steps.add(window, NEAR if far else BLOCK, [own, targets, near], cost, after)
            if targets[0] < nodes.unknowns:
                chain.append(step)


def _group(context: Context, plan: Plan) -> int:
    return 1 if context.settings.task_size is None else max(1, plan.nodes.block // STRIP)


def strip_work(plan: Plan) -> list[int]:
    """Return about the coefficients that each window applies to a strip."""
    windows = plan.windows
    entries = np.diff(starts(windows.chunk_entries)[windows.first_chunk])
    return (entries + _NODE_WORK * np.diff(windows.bounds)).tolist()


def make_steps(context: Context, plan: Plan, rows: SharedRows, strips: int) -> Steps:
    """Return the steps of a pass of so many strips."""
    steps, nodes = Steps(_group(context, plan), [], [], [], [], []), plan.nodes
    pieces = 1 if context.workers == 1 else -(-STRIPS_PER_WORKER * context.workers // strips)
    pieces += pieces // 2 * (pieces > 2)  # these follow a sample, and are less even than strips
    if plan.whole:
        ranges = (0, len(plan.windows.parts)), (0, nodes.total), (0, nodes.unknowns)
        steps.add(0, WHOLE, ranges, sum(strip_work(plan)))
    elif nodes.order == "new":
        _add_new_order(steps, context, plan, rows, pieces, strip_work(plan))
    else:
        _add_standard_order(steps, context, plan, pieces)
    return steps

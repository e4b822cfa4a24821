"""How the solve is cut into tasks.

With many strips to a worker, a task is a whole strip, which lives in the worker's scratch space
and cache. Otherwise the nodes are cut into panels of blocks as well. A strip's panels of unknowns
form a chain; where there are too few chains to occupy the workers, each panel's products with the
panels far behind it are a task of their own, which runs ahead of the chain.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.reduction.context import Context
from gbla.reduction.shapes import every, split
from gbla.reduction.splicing.nodes import Nodes

_WHOLE_STRIPS_PER_WORKER = 4
_TASKS_PER_WORKER = 24
_LEAST_WORK = 2**15  # coefficients in a task that is cut by default: some 50 µs
_MOST_LOOKAHEAD = 4


class Cut(NamedTuple):
    whole: bool  # whether a task is a whole strip
    group: int  # strips in a task
    unknowns: list[range]  # the panels, as ranges of blocks
    outputs: list[range]
    lookahead: int  # the panels just behind one that are not far behind it; 0 if none is far


def choose_cut(context: Context, nodes: Nodes, work: np.ndarray) -> Cut:
    """Cut the solve, given the work of each block for one strip."""
    workers, size = context.workers, context.settings.task_size
    first_output, strips = nodes.unknowns // nodes.block, max(1, nodes.strips)
    if size is None:
        if workers == 1 or strips >= _WHOLE_STRIPS_PER_WORKER * workers:
            return Cut(True, 1, [range(first_output)], [range(first_output, nodes.blocks)], 0)
        group = 1
        panels = min(_TASKS_PER_WORKER * workers / strips, work.sum() / _LEAST_WORK)
        bounds = [
            split(part, 1 + int(panels * part.sum() / work.sum()))
            for part in (work[:first_output], work[first_output:])
        ]
    else:
        group = max(1, nodes.block // STRIP)
        bounds = [every(count, size) for count in (first_output, nodes.blocks - first_output)]
    chains = -(-strips // group)
    crowded = workers == 1 or chains >= 2 * workers
    unknowns, outputs = (
        [range(base + first, base + last) for first, last in pairwise(part)]
        for base, part in zip((0, first_output), bounds, strict=True)
    )
    lookahead = 0 if crowded else min(_MOST_LOOKAHEAD, -(-workers // chains))
    return Cut(False, group, unknowns, outputs, lookahead)

"""Reducing random combinations of the lower rows instead of the rows themselves.

A uniformly random combination of the lower rows reduces to a uniformly random vector of the row
space of the reduced D, say of dimension r. We draw until k of them have vanished. That stops too
early only if the first r + k - 1 fail to span the space, which has probability below
p^(1-k) / (p - 1), however the draws are batched.
"""

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.reduction.context import Context
from gbla.reduction.elimination.choice import eliminate
from gbla.reduction.elimination.dense import Dense
from gbla.reduction.solving.solve import Solved, solve
from gbla.reduction.source import Source
from gbla.reduction.splicing.system import TriangularSystem

_SAFETY = 2**40


def vanishing_needed(prime: int) -> int:
    """Return how many combinations must vanish for an error to be rarer than 2^-40."""
    count = 1
    while prime ** (count - 1) * (prime - 1) <= _SAFETY:
        count += 1
    return count


def reduce_combinations(
    context: Context, source: Source, system: TriangularSystem, rows: int, columns: int
) -> tuple[Dense, np.ndarray]:
    """Return an eliminated matrix with the row space of the reduced D, and its pivot columns."""
    prime, nodes = context.prime, system.nodes
    random, needed = np.random.default_rng(context.settings.seed), vanishing_needed(prime)
    outputs = nodes.total - nodes.unknowns
    batches: list[np.ndarray] = []
    while True:
        # Batches grow with what has been drawn, so that eliminating afresh stays a small cost.
        drawn = sum(map(len, batches))
        strips = max(1, drawn // 3, context.workers // 8)
        context.begin("reduce")
        size = strips * nodes.pivots.start * STRIP
        weights = random.integers(prime // 2 - prime + 1, prime // 2 + 1, size, np.int32)
        solved = solve(context, source, system, weights=weights.astype(context.element))
        by_strip = solved.elements.reshape(strips, -1)
        batches.append(by_strip[:, solved.first_output * STRIP :])
        count = (drawn + strips) * STRIP
        together = Solved(np.concatenate(batches).ravel(), True, count, outputs, 0)
        dense, leads = eliminate(context, together, count, columns)
        rank = int((leads >= 0).sum())
        if count - rank >= needed or rank == min(rows, columns):
            context.counters["combinations"] = count
            return dense, leads

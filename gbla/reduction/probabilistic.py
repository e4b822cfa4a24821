"""Reducing random combinations of the lower rows instead of the rows themselves.

A uniformly random combination of the lower rows reduces to a uniformly random vector of the row
space of the reduced D, say of dimension r. We draw until k of them have vanished. That stops too
early only if the first r + k - 1 fail to span the space, which has probability below
p^(1-k) / (p - 1), however the draws are batched.
"""

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.reduction.context import Context
from gbla.reduction.elimination.choice import Elimination
from gbla.reduction.elimination.kept import Kept
from gbla.reduction.packed.solve import TriangularSystem

_SAFETY = 2**40
_FIRST_STRIPS = 2  # where each batch packs the rows anew, which costs as much as a few strips


def vanishing_needed(prime: int, chances: int = 1) -> int:
    """Return how many combinations must vanish for any of so many errors to be rarer than 2^-40."""
    count = 1
    while prime ** (count - 1) * (prime - 1) <= _SAFETY * chances:
        count += 1
    return count


def _batch(context: Context, system: TriangularSystem, drawn: int) -> int:
    """Return the strips to draw next. Batches grow, so that what each costs anew stays small."""
    if system.plan.windows.resident:
        return max(1, drawn // 3, context.workers // 8)
    return max(_FIRST_STRIPS, drawn, context.workers // 8)


def reduce_combinations(context: Context, system: TriangularSystem) -> Kept:
    """Return an echelon form of the reduced D."""
    prime, plan = context.prime, system.plan
    random, needed = np.random.default_rng(context.settings.seed), vanishing_needed(prime)
    elimination, most, drawn = Elimination(context, plan.output.columns), min(plan.output), 0
    while drawn * STRIP - elimination.rank < needed and elimination.rank < most:
        wanted = min(_batch(context, system, drawn), -(-(most + needed) // STRIP) - drawn)
        if not (strips := plan.fitting(wanted, elimination.rank)):
            purpose = f"going on beyond the first {elimination.rank} pivots of D"
            held = elimination.kept.residues.nbytes
            raise context.refusal(plan.need(1, most) - held, purpose)
        context.begin("reduce")
        label = f"reducing combinations {drawn * STRIP + 1} to {(drawn + strips) * STRIP}"
        context.stage(label, system.work(strips, elimination.rank))
        size = strips * plan.nodes.pivots.start * STRIP
        weights = random.integers(prime // 2 - prime + 1, prime // 2 + 1, size, np.int32)
        elimination.arrange(system.solve(range(strips), weights.astype(context.element)))
        elimination.eliminate()
        drawn += strips
    context.counters["combinations"] = drawn * STRIP
    return elimination.kept

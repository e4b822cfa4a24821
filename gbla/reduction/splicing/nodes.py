"""Both orders as one problem: a triangular system with many right-hand sides.

    order      unknowns                  outputs        right-hand sides   coefficients
    new        pivot columns, ascending  free columns   lower rows         columns of A and B
    standard   pivot rows, descending    lower rows     free columns       rows of A and C

Unknowns and outputs are the *nodes*, numbered in that order. Each is its own right-hand side minus
a combination of earlier unknowns, and the outputs are the reduced D. The unknowns are padded to
whole blocks, and the outputs to whole strips.
"""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import NOWHERE, STRIP
from gbla.reduction.context import Context
from gbla.reduction.shapes import NO_WORDS, padded
from gbla.reduction.splicing.splice import Splice
from schedulers.machine.memory import round_up


class Nodes(NamedTuple):
    order: str
    block: int
    unknowns: int
    total: int
    sides: int
    pivots: range  # the unknowns that stand for known pivots
    rows: np.ndarray  # the matrix's row for each node that has one, or -1
    node_of_column: np.ndarray  # uint32; in the standard order, free columns follow the unknowns

    @property
    def strips(self) -> int:
        return -(-self.sides // STRIP)


def numbering(columns: int, *numbered: tuple[np.ndarray, int]) -> np.ndarray:
    """Return the map that numbers each list of columns from its own first number on."""
    numbers = np.full(columns, NOWHERE, np.uint32)
    for chosen, first in numbered:
        numbers[chosen] = np.arange(first, first + len(chosen))
    return numbers


def number_nodes(
    context: Context, parts: Splice, free: np.ndarray, order: str, combined: bool = False
) -> Nodes:
    """Number the nodes. If `combined`, the lower rows come first, as unknowns that get weights."""
    known, columns = len(parts.pivot_rows), len(parts.pivot_rows) + len(free)
    largest = max(columns, known + len(parts.lower_rows), 16)
    block = min(int(context.settings.block_size), 1 << (largest - 1).bit_length())
    unit = max(block, STRIP)
    if order == "standard":
        rows = np.concatenate(
            [padded(parts.pivot_rows[::-1], unit), padded(parts.lower_rows, STRIP)]
        )
        unknowns = round_up(known, unit)
        numbers = numbering(columns, (parts.pivot_columns[::-1], 0), (free, unknowns))
        return Nodes(order, block, unknowns, len(rows), len(free), range(known), rows, numbers)
    weighted = padded(parts.lower_rows, STRIP) if combined else NO_WORDS
    rows = padded(np.concatenate([weighted, parts.pivot_rows]), unit)
    pivots = range(len(weighted), len(weighted) + known)
    numbers = numbering(columns, (parts.pivot_columns, pivots.start), (free, len(rows)))
    count = len(rows) + round_up(len(free), STRIP)
    return Nodes(order, block, len(rows), count, len(parts.lower_rows), pivots, rows, numbers)

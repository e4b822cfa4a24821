"""Elimination in which a row is reduced only by the rows above it, as F5 demands.

Our reduction picks its pivots freely. So the rows go in windows: the reduction takes the remainders
of a window by all rows above it, which is nearly all the work, and a small dense elimination
without exchanges finishes the window.
"""

import numpy as np

from gbla.groebner.algebra.polynomial_store import SparseRow
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.matrix.matrix import Matrix
from schedulers.compiled.jit import compiled
from schedulers.support.memory import require_memory

WINDOW = 256


@compiled
def _eliminate(block: np.ndarray, prime: int) -> None:
    """Reduce each row of a uint32 block by those above it, and make it monic."""
    height, width = block.shape
    modulus = np.uint64(prime)
    # Products that a uint64 can take on top of a residue, at least 1 since prime < 2^32.
    room = (np.uint64(2**64 - 1) - modulus) // (modulus * modulus - modulus)
    leads = np.empty(height, np.int64)
    sums = np.empty(width, np.uint64)
    for row in range(height):
        for column in range(width):
            sums[column] = block[row, column]
        added = np.uint64(0)
        for above in range(row):
            if leads[above] == width or sums[leads[above]] % modulus == 0:
                continue
            if added == room:
                for column in range(width):
                    sums[column] %= modulus
                added = np.uint64(0)
            factor = np.uint64(np.uint32(modulus - sums[leads[above]] % modulus))
            for column in range(np.uint64(leads[above]), np.uint64(width)):
                sums[column] += factor * np.uint64(block[above, column])
            added += np.uint64(1)
        lead = 0
        while lead < width and sums[lead] % modulus == 0:
            lead += 1
        leads[row] = lead
        inverse, power, exponent = np.uint64(1), sums[min(lead, width - 1)] % modulus, prime - 2
        while exponent:
            if exponent & 1:
                inverse = inverse * power % modulus
            power, exponent = power * power % modulus, exponent >> 1
        for column in range(width):
            block[row, column] = sums[column] % modulus * inverse % modulus


def _reduce_window(rows: list[SparseRow], width: int, prime: int) -> list[SparseRow]:
    used = np.zeros(width, bool)
    for columns, _ in rows:
        used[columns] = True
    support, place = np.flatnonzero(used).astype(np.uint32), np.cumsum(used) - 1
    if not len(support):
        return rows
    require_memory(12 * len(rows) * len(support), "a window of dense rows")
    block = np.zeros((len(rows), len(support)), np.uint32)
    for dense, (columns, values) in zip(block, rows, strict=True):
        dense[place[columns]] = values
    _eliminate(block, prime)
    return [(support[dense != 0], dense[dense != 0].astype(rows[0][1].dtype)) for dense in block]


def reduce_in_order(
    matrix: Matrix, forced: np.ndarray, algebra: LinearAlgebra
) -> dict[int, SparseRow]:
    """Return by index the rows that change: each monic or empty, and reduced by all above it.

    A row changes if it comes to share its leading column with one above, or if it is `forced`.
    """
    height, width = matrix.shape
    matrix = matrix.part(0, height)  # in memory
    rows = [matrix.row(index) for index in range(height)]
    leads = matrix.leads.copy()  # `width` once a row is zero
    changed: dict[int, SparseRow] = {}
    done = 0
    while True:
        waiting = np.ones(height, bool)
        waiting[np.unique(leads, return_index=True)[1]] = False
        later = done + np.flatnonzero((waiting | forced)[done:])
        if not len(later):
            return changed
        first, done = int(later[0]), min(int(later[0]) + WINDOW, height)
        pivots = [row for row in rows[:first] if len(row[0])]
        window = algebra.remainders(rows[first:done], pivots, width, matrix.prime)
        for index, row in enumerate(_reduce_window(window, width, matrix.prime), first):
            lead = row[0][0] if len(row[0]) else width
            if lead != leads[index] or forced[index]:
                rows[index] = changed[index] = row
                leads[index] = lead

"""Estimates of a reduction's memory from the sizes of a matrix alone.

A reduction that is under way knows more, and plans exactly (see `gbla.reduction.packed.plan`).
"""

import math

from gbla.kernels.primitives import STRIP
from gbla.kernels.splicing.tables import MOST_PAGE
from schedulers.machine.memory import round_up

_TABLE_BYTES = 200  # for each row and each column, in all the tables together
_ENTRY_BYTES = 24  # of a 16-bit entry of a window, in its buffers and in scratch space
_WINDOW_ENTRIES = 2**25
TASK_BYTES = 600  # that a task takes in its graph, its scheduler and a trace


def window_buffers(workers: int) -> int:
    """Return how many windows are held at once, so that packing can run ahead of the products."""
    return 1 if workers == 1 else 2 + workers // 4


def _least_for_windows(entries: int, workers: int) -> int:
    """Return the bytes of the windows' buffers and of their tasks, at the best size of a window.

    The first falls as the second rises, and the sizes that are tried are a factor of 4 apart.
    """
    in_buffers = _ENTRY_BYTES * entries * (window_buffers(workers) + 1)  # and in scratch space
    return int(2.5 * math.sqrt(in_buffers * TASK_BYTES * (3 + 4 * workers)))


def reduced_form_bytes(
    known: int, most_new: int, free: int, nonzeros: int, itemsize: int, workers: int
) -> int:
    """Return bytes that suffice for the reduced form, if D gives at most `most_new` pivots.

    That is the new pivot rows, A⁻¹·B, one strip, and windows of at least two rows.
    """
    columns, padded = known + free, round_up(free, STRIP) + STRIP
    new = min(most_new, max(0, padded - known // 2))  # the rank of D for which the sum is largest
    dense = new * padded + (known + new) * (padded - new) + 2 * (known + most_new + 256) * STRIP
    windows = _least_for_windows(nonzeros + most_new * free, workers)
    return itemsize * dense + (_TABLE_BYTES + 2 * _ENTRY_BYTES) * columns + windows


def estimate_bytes(
    rows: int, columns: int, nonzeros: int, known_pivots: int, prime: int, one_pass: bool = True
) -> int:
    """Return about the most memory that an echelon form takes, beyond that of its input.

    It is for a reduction in one pass, or else the least with which one is sure to end. D is held
    twice while it is eliminated, and once beside the strips.
    """
    size = 2 if prime < 2**16 else 4
    lower, free = rows - known_pivots, round_up(columns - known_pivots, STRIP)
    dense, strips = size * lower * free, size * STRIP * columns
    window = min(nonzeros, MOST_PAGE * nonzeros // max(1, rows))
    if one_pass:
        strips = size * min(round_up(lower, STRIP) * columns, free * rows)
        window = min(nonzeros, _WINDOW_ENTRIES)
    tables = _TABLE_BYTES * (rows + columns) // 2
    return _ENTRY_BYTES * window * size // 2 + dense + max(dense, strips) + tables


def multiline_bytes(rows: int, columns: int, nonzeros: int, known_pivots: int, prime: int) -> int:
    """Return about what the variant v0.1 takes instead: the whole matrix, A⁻¹·B or C·A⁻¹, and D."""
    size = 2 if prime < 2**16 else 4
    lower, free = rows - known_pivots, columns - known_pivots
    solution = known_pivots * min(free * size, lower * (size + 2))
    return nonzeros * (4 + 2 * size) + solution + 2 * size * lower * free

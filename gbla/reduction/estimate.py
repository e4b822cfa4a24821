"""Estimates of a reduction's memory from the sizes of a matrix alone.

A reduction that is under way knows more, and plans exactly (see `gbla.reduction.packed.plan`).
"""

import math

from gbla.kernels.direct.workspace import direct_scratch
from gbla.kernels.primitives import STRIP
from gbla.kernels.splicing.tables import MOST_PAGE
from gbla.matrix.matrix import Sizes
from gbla.reduction.context import Context
from schedulers.machine.memory import round_up

_TABLE_BYTES = 200  # for each row and each column, in all the tables together
_ENTRY_BYTES = 24  # of a 16-bit entry of a window, in its buffers and in scratch space
_WINDOW_ENTRIES = 2**25
_VERIFYING_BYTES = 32 << 20  # of the parts that the check reads, and 4 MiB for each thread
_SPARSE, _LONG = 256, 1000
LEAST_OUTPUT = 2**21  # entries that a task of the direct path has room for
OUTPUT_COPIES = 3  # of those: as written, joined, and sorted or spliced again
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


def is_sparse(rows: int, columns: int, nonzeros: int) -> bool:
    """Tell whether rows are short, and have an entry in fewer than one of 256 columns."""
    return nonzeros < rows * min(_LONG, columns / _SPARSE)


def table_bytes(rows: int, columns: int) -> int:
    """Return what the tables take from which a reduction is planned."""
    return _TABLE_BYTES * rows + _TABLE_BYTES // 4 * columns


def _result_bytes(context: Context, rows: int, columns: int) -> int:
    """Return what it takes to list the rows of an echelon form, to save it and to check it."""
    size = 2 * _TABLE_BYTES * min(rows, columns)
    if context.verifies:
        size += _VERIFYING_BYTES + (4 << 20) * context.scheduler.threads
        size += 2 * _TABLE_BYTES * (rows + columns)
    return size


def bytes_after_packed(context: Context, known: int, lower: int, free: int, nonzeros: int) -> int:
    """Return what must be left for all that follows the packed path's elimination of D."""
    size, workers = context.element.itemsize, context.workers
    most = 0 if context.settings.probabilistic else min(lower, free)  # the rank of D
    held = size * most * round_up(free, STRIP)
    if context.settings.reduced:
        new = 0 if context.replicas else held * context.input_copies
        if context.settings.multiline:
            new += held + (nonzeros + most * free) * (4 + context.settings.chosen_lines * size)
            new += 3 * size * max(_padded(known + rank) * _padded(free - rank) for rank in
                                  (0, most, min(most, max(0, free - known) // 2)))  # fmt: skip
        held = new + reduced_form_bytes(known, most, free, nonzeros, size, workers)
    return held + _result_bytes(context, known + lower, known + free)


def _padded(count: int) -> int:
    return round_up(count, STRIP) + STRIP


def direct_bytes(context: Context, rows: int, free: int, width: int, lanes: int) -> int:
    """Return the bytes with which the direct path is sure to end, taking `lanes` rows at a time.

    That is the workers' scratch space, room for one task's output, and tables for all the rows.
    """
    scratch = direct_scratch(width, width, lanes > 1) * context.scheduler.threads
    output = 2 * lanes * (free + 1) + min(LEAST_OUTPUT, rows * (free + 1))
    entry = OUTPUT_COPIES * (4 + context.value.itemsize)
    return scratch + entry * output + 2 * _TABLE_BYTES * rows + _result_bytes(context, rows, width)


def sure_bytes(context: Context, sizes: Sizes) -> float:
    """Return bytes that suffice for the reduction of any matrix of these sizes, once it is read."""
    settings, size, nonzeros = context.settings, context.element.itemsize, sizes.nonzeros
    rows, columns = min(sizes.rows, nonzeros), min(sizes.columns, nonzeros)
    tables = table_bytes(rows, columns) + (48 * nonzeros if sizes.columns > nonzeros else 0)
    if not settings.packs and (settings.path != "auto" or is_sparse(*sizes[:3])):
        need = direct_bytes(context, rows, columns, columns, 16 if settings.path == "narrow" else 1)
    else:
        # In the new order a tall D is never held whole. Any other may be.
        held = min(rows, columns + STRIP) if settings.forced_order == "new" else rows
        held = rows if settings.multiline else held
        need = 2 * size * _padded(held + held // STRIP) * _padded(columns + STRIP)
        need += 2 * size * STRIP * _padded(rows + columns) + _least_for_windows(
            nonzeros, context.workers
        )
        need += direct_scratch(columns, columns, True) * context.scheduler.threads
        if settings.multiline:
            need += nonzeros * (4 + settings.chosen_lines * size) + 4 * rows * columns
        pivots = (min(rows, columns) * quarters // 4 for quarters in range(5))
        after = (bytes_after_packed(context, k, rows - k, columns - k, nonzeros) for k in pivots)
        need = max(need, *after)
    return tables + context.with_overheads(need) + context.input_copies * (4 + size) * nonzeros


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


def with_replicas(working: float, held: float, nodes: int) -> float:
    """Return what the placement `replicate` makes of a reduction's bytes and those of its input.

    Each of the NUMA nodes that have a worker gets a copy of any array that a graph only reads. An
    input that stays in its file holds no bytes, and is not copied.
    """
    return (working + held) * (1 + nodes)


def multiline_bytes(rows: int, columns: int, nonzeros: int, known_pivots: int, prime: int) -> int:
    """Return about what the variant v0.1 takes instead: the whole matrix, A⁻¹·B or C·A⁻¹, and D."""
    size = 2 if prime < 2**16 else 4
    lower, free = rows - known_pivots, columns - known_pivots
    solution = known_pivots * min(free * size, lower * (size + 2))
    return nonzeros * (4 + 2 * size) + solution + 2 * size * lower * free

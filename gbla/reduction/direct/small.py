"""Reducing a small matrix at once, for a caller who names no scheduler.

Planning the memory and running a graph take longer than reducing a small matrix, and F4 reduces
dozens of those. A scheduler that was asked for, `serial` included, always gets its graphs, so that
comparisons stay fair.
"""

import functools
from typing import NamedTuple

import numpy as np

from gbla.kernels.direct.small import reduce_rows, splice_rows
from gbla.kernels.direct.tasks import ROWS, STRIPS
from gbla.kernels.direct.workspace import FILLED, PRODUCTS, REDUCED, DirectSizes, direct_scratch
from gbla.kernels.reading import LISTED
from gbla.matrix.matrix import Matrix
from gbla.matrix.source import as_bytes, plain_layout
from gbla.reduction.context import Context
from gbla.reduction.direct.costs import PACKED, Problem
from gbla.reduction.direct.eliminate import PATHS, allowed_times, needs_sample, task_sizes
from gbla.reduction.direct.graph import UNLIMITED, lanes_of
from gbla.reduction.direct.reduced_form import stays_sparse
from gbla.reduction.shapes import NO_WORDS
from schedulers.backends.serial import Serial
from schedulers.support.memory import current_bound

# These keep a call, which cannot be interrupted, short, and its memory not worth planning.
_MOST_NONZEROS, _MOST_LINES, _MOST_DENSE = 2**19, 2**16, 2**21


class Unnamed(Serial):
    """The serial scheduler of a caller who has not asked for one."""


class _Spliced(NamedTuple):
    """What `splice_rows` returns."""

    places: np.ndarray
    pivots: np.ndarray
    lower: np.ndarray
    lower_nonzeros: int
    known: int
    longest: int


def _splice(matrix: Matrix) -> _Spliced:
    arrays = matrix.row_start, matrix.columns, matrix.value_start
    writable = (own if own.flags.writeable else own.copy() for own in arrays)  # of one type
    return _Spliced(*splice_rows(*writable, matrix.values.itemsize, matrix.shape[1]))


def _reduce(
    matrix: Matrix, spliced: _Spliced, kind: int, free: int, first_known: int = 0, **more: int
) -> tuple[list[int], Matrix]:
    """Reduce the rows `spliced.lower`. Return the task's report, and its rows, the last first."""
    prime, width, values, rows = matrix.prime, matrix.shape[1], matrix.values, spliced.lower
    room = (len(rows) + lanes_of(prime, kind)) * free
    layout = plain_layout(prime, width, LISTED, spliced.longest, values.itemsize)
    sizes = DirectSizes(prime, width, free, UNLIMITED, **more)
    report, start, *entries = reduce_rows(
        np.array([*layout, *sizes, kind, 0, 0, len(rows), 0, room, first_known], np.int64),
        (len(layout), len(layout) + len(sizes)),
        spliced.places,
        as_bytes(matrix.columns),
        as_bytes(values),
        spliced.pivots,
        rows,
        np.empty(room, np.uint32),
        np.empty(room, values.dtype),
        np.empty(direct_scratch(width, spliced.longest, kind != ROWS) + 64, np.uint8),
    )
    shape = len(start) - 1, width
    return report.tolist(), Matrix(prime, shape, start, entries[0], start[:-1], entries[1])


@functools.cache
def _compile(value: np.dtype) -> None:
    start = np.zeros(1, np.int64)
    empty = Matrix(2, (0, 1), start, np.zeros(0, np.uint32), NO_WORDS, np.zeros(0, value))
    _reduce(empty, _splice(empty), ROWS, 1)


def _applies(context: Context, matrix: Matrix) -> bool:
    scheduler, settings = context.scheduler, context.settings
    return (
        isinstance(scheduler, Unnamed)
        and scheduler.trace is None
        and not (scheduler.time_tasks or settings.packs or settings.cut_for or current_bound())
        and matrix.in_memory
        and matrix.nonzeros <= _MOST_NONZEROS
        and max(matrix.shape) <= _MOST_LINES
    )


def eliminate_at_once(context: Context, matrix: Matrix) -> Matrix | None:
    """Return an echelon form of the reduced D, in the input's columns, or None to decline.

    It declines unless the matrix is small, the direct path is the quickest, and D stays sparse.
    """
    if not _applies(context, matrix):
        return None
    if not splice_rows.signatures:
        with context.scheduler.untimed():
            splice_rows(np.zeros(1, np.int64), np.zeros(0, np.uint32), NO_WORDS, 2, 1)
    spliced, width = _splice(matrix), matrix.shape[1]
    rows, free = len(spliced.lower), width - spliced.known
    if not rows or not free or rows * width > _MOST_DENSE:
        return None
    problem = Problem.unsampled(matrix, rows, free, spliced.lower_nonzeros)
    times = allowed_times(context, problem)
    kind = min(times, key=times.__getitem__)
    if kind == PACKED or needs_sample(problem, times):
        return None
    with context.scheduler.untimed():
        _compile(matrix.values.dtype)
    context.begin("reduce")
    reach = int(problem.reach_of(lanes_of(matrix.prime, kind)))
    sizes = task_sizes(context, kind, rows, tasks=1)
    report, new = _reduce(matrix, spliced, kind, free, reach=reach, **sizes)
    if report[FILLED]:
        return None
    context.counters |= {"path": PATHS[kind], "order": "new", "tasks": 1}
    context.counters |= {"known_pivots": spliced.known, "multiply_adds": report[PRODUCTS]}
    context.counters |= {"d_rank": new.shape[0], "d_rows": rows, "d_columns": free}
    if context.settings.probabilistic:
        context.counters["combinations"] = report[REDUCED]
    context.begin("reconstruct")
    return new


def reduce_fully_at_once(context: Context, new: Matrix) -> Matrix:
    """Return the reduced echelon form of what `eliminate_at_once` has given."""
    (count, width), path = new.shape, context.settings.path
    if count <= 1:
        return new
    free, spliced = context.counters["d_columns"] - count, _splice(new)
    is_sparse = path == "sparse" or (path == "auto" and stays_sparse(new, free))
    backwards = spliced._replace(lower=spliced.pivots[spliced.pivots >= 0][::-1].astype(np.int64))
    report, reduced = _reduce(new, backwards, ROWS if is_sparse else STRIPS, free + 1, width)
    context.counters["tasks"] += 1
    context.counters["multiply_adds"] += report[PRODUCTS]
    return reduced

"""Choosing the direct path, and bringing a sparse D to echelon form by it.

Each task writes an echelon form of its own rows of D. Where there are several, their rows together
are spliced again, as in SpaSM, and reduced by fewer tasks, until no two have the same leading
column. A D that has filled in is handed to the dense elimination instead.
"""

import math
from collections.abc import Callable

import numpy as np

from gbla.kernels.direct.tasks import COMBINATIONS, ROWS, STRIPS
from gbla.matrix.matrix import Matrix
from gbla.reduction.context import Context
from gbla.reduction.direct import costs
from gbla.reduction.direct.costs import PACKED, Problem
from gbla.reduction.direct.graph import Entries, Reduced, Reducer, lanes_of, stacked
from gbla.reduction.probabilistic import vanishing_needed
from gbla.reduction.source import SharedRows, written_out
from gbla.reduction.splicing.splice import Splice, splice

PATHS = {PACKED: "packed", ROWS: "sparse", STRIPS: "narrow", COMBINATIONS: "narrow"}
# Where among the lower rows to sample, in 32nds. Any first few are spread evenly too.
_SAMPLED = np.array([15, 23, 7, 27, 11, 19, 3, 29, 13, 21, 5, 25, 9, 17, 1, 31])
# A sample may take these shares of the work of all pivot rows and of the expected time.
_SHARE_OF_WORK, _SHARE_OF_TIME = 0.08, 0.02
_LEAST_SAMPLE = 2**16
_NOT_WORTH_SAMPLING = 1e6  # nanoseconds
LEAST_TASK = 2e5  # nanoseconds
_TASKS_PER_WORKER = 4
_MERGED = 4  # tasks that become one in the next round


def _sampled(
    reducer: Reducer, problem: Problem, rows: np.ndarray, name: str, time: float
) -> Problem:
    """Return the problem with the reach and length of a few rows, unless those reach far."""
    chosen = rows[_SAMPLED * len(rows) // 32] if len(rows) > len(_SAMPLED) else rows
    limit = min(_SHARE_OF_WORK * problem.pivot_work, _SHARE_OF_TIME * time / costs.ROW_WORK)
    sample = reducer.reduce(
        name, ROWS, chosen, 1, filled=1, most_work=max(_LEAST_SAMPLE, int(limit))
    )
    if not sample.done:
        return problem
    entries = sum(len(piece.columns) for piece in sample.pieces)
    reach = sample.work / sample.done + problem.lower_nonzeros / problem.rows
    return problem._replace(reach=reach, length=max(1.0, entries / sample.done))


def _times(context: Context, problem: Problem) -> dict[int, float]:
    """Return the time of each way that the settings allow."""
    settings = context.settings
    times = costs.times(problem, settings.probabilistic, context.workers)
    if settings.path == "narrow" and COMBINATIONS in times:
        del times[STRIPS]
    return {kind: time for kind, time in times.items() if settings.path in ("auto", PATHS[kind])}


def _reduce(context: Context, reducer: Reducer, kind: int, rows: np.ndarray, tasks: int) -> Reduced:
    """Reduce lower rows from the last to the first, so that the cheapest give the pivots."""
    name, prime = context.name("direct"), context.prime
    context.stage("reducing rows as they stand", len(rows))
    if kind == COMBINATIONS:
        # Any block may end too early, and there are fewer blocks than rows.
        vanishing = vanishing_needed(prime, chances=len(rows))
        seed = int(np.random.SeedSequence(context.settings.seed).generate_state(1)[0]) << 16
        sizes = {"vanishing": vanishing, "seed": seed}
    else:
        unit = costs.ROW_WORK if kind == ROWS else costs.STRIP_WORK
        idle = max(1, context.workers / tasks)  # the dense elimination would use every worker
        products = math.ceil(idle * unit / costs.product_time(prime))
        sizes = {"dense_products": products, "switch_work": int(costs.PACKED_CALL / unit)}
    return reducer.reduce(name, kind, rows[::-1].copy(), tasks, **sizes)


def eliminate_directly(
    context: Context,
    matrix: Matrix,
    source: SharedRows,
    parts: Splice,
    finish: Callable[[Matrix], Matrix],
) -> Matrix | None:
    """Return an echelon form of the reduced D, or None if the packed path would be quicker.

    Its rows are monic, in the columns of `matrix`, and in any order. `finish` returns an echelon
    form of rows that have filled in.
    """
    prime, width, rows = context.prime, matrix.shape[1], parts.lower_rows
    free, lower = width - len(parts.pivot_rows), int(matrix.source.lengths[rows].sum())
    if not len(rows) or not free:
        path = context.settings.path
        context.counters |= {"path": PATHS[ROWS] if path == "auto" else path, "order": "new"}
        return stacked(prime, width, [])
    sizes = len(rows), free, width, matrix.nonzeros, lower
    problem = Problem(prime, matrix.in_memory, *sizes, reach=0, length=free)
    problem = problem._replace(reach=problem.pivot_work / 2)  # unless a sample shows less
    reducer = Reducer(context, source, parts.pivot_rows, parts.pivot_columns, free)
    times = _times(context, problem)
    if problem.is_sparse and len(times) > 1 and min(times.values()) > _NOT_WORTH_SAMPLING:
        problem = _sampled(reducer, problem, rows, context.name("sample"), min(times.values()))
        times = _times(context, problem)
    if (kind := min(times, key=times.__getitem__)) == PACKED:
        return None
    context.begin("reduce")
    most = context.workers * (1 if kind == COMBINATIONS else _TASKS_PER_WORKER)
    tasks = min(most, context.parts(times[kind] * context.workers, LEAST_TASK))
    reducer.sizes = reducer.sizes._replace(reach=int(problem.reach_of(lanes_of(prime, kind))))
    reduced = _reduce(context, reducer, kind, rows, tasks)
    vectors = reduced.vectors
    context.begin("eliminate")
    path, kind, found = PATHS[kind], STRIPS if kind == COMBINATIONS else kind, []
    while len(reduced.pieces) > 1 and not reduced.filled:
        rest = stacked(prime, width, reduced.pieces)
        parts = splice(rest)
        if not len(parts.lower_rows):
            reduced = reduced._replace(pieces=[Entries.of(rest)])
            break
        found.append(Entries.of(written_out(context, rest.select(parts.pivot_rows))))
        source = SharedRows.of(context, rest.source)
        reducer = Reducer(context, source, parts.pivot_rows, parts.pivot_columns, free)
        tasks = -(-tasks // _MERGED)
        reduced = _reduce(context, reducer, kind, parts.lower_rows, tasks)
    last = reduced.pieces[0]
    if reduced.filled:
        last = Entries.of(finish(stacked(prime, width, reduced.pieces)))
    context.counters |= {"path": path, "order": "new"}
    if context.settings.probabilistic:
        context.counters["combinations"] = vectors
    return stacked(prime, width, [*found, last])

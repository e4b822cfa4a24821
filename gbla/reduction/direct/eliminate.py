"""Choosing the direct path, and bringing a sparse D to echelon form by it.

Each task writes an echelon form of its own rows of D. Where there are several, their rows together
are spliced again, as in SpaSM, and reduced by fewer tasks, until no two have the same leading
column. A D that has filled in is handed to the dense elimination instead.

The rows of each round may lie in a temporary file. So under a bound the direct path always ends,
however much D fills in, with memory for no more than its tables and one task's output.
"""

import math
import secrets
from collections.abc import Callable

import numpy as np

from gbla.kernels.direct.groups import entries_that_follow
from gbla.kernels.direct.tasks import COMBINATIONS, ROWS, STRIPS
from gbla.kernels.reading import PRODUCTS
from gbla.matrix.matrix import Matrix
from gbla.matrix.store import RowStore
from gbla.reduction.context import Context
from gbla.reduction.direct import costs
from gbla.reduction.direct.costs import PACKED, Problem
from gbla.reduction.direct.graph import Reduced, Reducer, lanes_of
from gbla.reduction.estimate import direct_bytes
from gbla.reduction.probabilistic import vanishing_needed
from gbla.reduction.source import SharedRows, gather, monic
from gbla.reduction.splicing.splice import Splice, splice
from schedulers.support.memory import TooLargeError
from schedulers.support.streams import warn

# Returns an echelon form, in parts, of rows that have filled in.
Finish = Callable[[Matrix], list[Matrix]]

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
    try:
        sample = reducer.reduce(
            name, ROWS, chosen, 1, filled=1, most_work=max(_LEAST_SAMPLE, int(limit))
        )
    except TooLargeError:  # the path that is chosen will say what it needs
        return problem
    if not sample.done:
        return problem
    reach = sample.work / sample.done + problem.lower_nonzeros / problem.rows
    return problem._replace(reach=reach, length=max(1.0, sample.rows.nonzeros / sample.done))


def allowed_times(context: Context, problem: Problem) -> dict[int, float]:
    """Return the time of each way that the settings allow."""
    settings = context.settings
    times = costs.times(problem, settings.probabilistic, context.workers)
    if settings.path == "narrow" and COMBINATIONS in times:
        del times[STRIPS]
    return {kind: time for kind, time in times.items() if settings.path in ("auto", PATHS[kind])}


def needs_sample(problem: Problem, times: dict[int, float]) -> bool:
    """Tell whether the choice among these ways should wait for a sample of the rows."""
    return problem.is_sparse and len(times) > 1 and min(times.values()) > _NOT_WORTH_SAMPLING


def _with_groups(context: Context, problem: Problem, matrix: Matrix, parts: Splice) -> Problem:
    """Return the problem with the share of its pivot rows that a strip applies in groups."""
    if matrix.in_memory or matrix.source.layout.coding != PRODUCTS:
        return problem
    arrays, rows = matrix.source.arrays(), parts.pivot_rows.astype(np.int64)
    with context.scheduler.untimed():
        entries_that_follow(arrays, rows[:0])
    return problem._replace(grouped=entries_that_follow(arrays, rows) / problem.pivot_work)


def _forecast(
    context: Context, matrix: Matrix, reducer: Reducer, parts: Splice
) -> tuple[Problem, dict[int, float]]:
    """Return the sizes of a D that is not empty, and the time of each way that is allowed."""
    width, rows = matrix.shape[1], parts.lower_rows
    free, lower = width - len(parts.pivot_rows), int(matrix.source.lengths[rows].sum())
    problem = Problem.unsampled(matrix, len(rows), free, lower)
    problem = _with_groups(context, problem, matrix, parts)
    times = allowed_times(context, problem)
    context.plan_ahead(0)
    if needs_sample(problem, times):
        problem = _sampled(reducer, problem, rows, context.name("sample"), min(times.values()))
        times = allowed_times(context, problem)
    return problem, times


def quickest_path(context: Context, matrix: Matrix, source: SharedRows, parts: Splice) -> str:
    """Return the name of the path that is expected to be quickest, of those that are allowed."""
    free, path = matrix.shape[1] - len(parts.pivot_rows), context.settings.path
    if not len(parts.lower_rows) or not free:
        return PATHS[ROWS] if path == "auto" else path
    reducer = Reducer(context, source, parts.pivot_rows, parts.pivot_columns, free)
    times = _forecast(context, matrix, reducer, parts)[1]
    return PATHS[min(times, key=times.__getitem__)]


def _quickest_that_fits(context: Context, problem: Problem, kinds: list[int]) -> int:
    """Return the first of these kinds of task for which there is memory, or raise TooLargeError."""
    rows = problem.rows + (problem.width - problem.free) * context.settings.reduced
    lanes = [lanes_of(problem.prime, kind) for kind in kinds]
    sizes = [direct_bytes(context, rows, problem.free, problem.width, count) for count in lanes]
    for kind, size in zip(kinds, sizes, strict=True):
        context.plan_ahead(size)
        if size <= context.budget(size):
            return kind
    context.plan_ahead(min(sizes))
    raise context.refusal(min(sizes), "reducing these rows as they stand")


def task_sizes(
    context: Context, kind: int, rows: int, tasks: int, may_fill: bool = True
) -> dict[str, int]:
    """Return the members of DirectSizes that say when tasks of this kind stop."""
    prime, seed = context.prime, context.settings.seed
    if kind == COMBINATIONS:
        state = (
            secrets.randbits(32)
            if seed is None
            else np.random.SeedSequence(seed).generate_state(1)[0]
        )
        # Any block may end too early, and there are fewer blocks than rows.
        return {"vanishing": vanishing_needed(prime, chances=rows), "seed": int(state) << 16}
    unit = costs.ROW_WORK if kind == ROWS else costs.STRIP_WORK
    idle = max(1, context.workers / tasks)  # the dense elimination would use every worker
    products = math.ceil(idle * unit / costs.product_time(prime)) if may_fill else 0
    return {"dense_products": products, "switch_work": int(costs.PACKED_CALL / unit)}


def _reduce(
    context: Context,
    reducer: Reducer,
    kind: int,
    rows: np.ndarray,
    tasks: int,
    may_fill: bool = True,
) -> Reduced:
    """Reduce lower rows from the last to the first, so that the cheapest give the pivots."""
    context.stage("reducing rows as they stand", len(rows))
    sizes = task_sizes(context, kind, len(rows), tasks, may_fill)
    return reducer.reduce(context.name("direct"), kind, rows[::-1].copy(), tasks, **sizes)


def _finished(context: Context, finish: Finish, rest: Matrix) -> list[Matrix] | None:
    """Return what `finish` gives, or None if the bound leaves no room for it."""
    try:
        return finish(rest)
    except TooLargeError as error:
        if error.least is None:  # the machine itself is too small
            raise
        warn(f"D has filled in, and stays in sparse rows, which is much slower: {error}")
        return None


def eliminate_directly(
    context: Context,
    matrix: Matrix,
    source: SharedRows,
    parts: Splice,
    finish: Finish,
    if_quicker: bool,
) -> Matrix | None:
    """Return an echelon form of the reduced D, or with `if_quicker` None if packing is quicker.

    Its rows are monic, in the columns of `matrix`, and in any order.
    """
    prime, width, rows = context.prime, matrix.shape[1], parts.lower_rows
    free, found = width - len(parts.pivot_rows), RowStore(prime, width, context.has_room)
    if not len(rows) or not free:
        path = quickest_path(context, matrix, source, parts)
        nothing = Problem(prime, True, 0, free, width, 0, 0, 0, 0)
        _quickest_that_fits(context, nothing, [STRIPS if path == "narrow" else ROWS])
        context.counters |= {"path": path, "order": "new"}
        return found.matrix()
    reducer = Reducer(context, source, parts.pivot_rows, parts.pivot_columns, free)
    problem, times = _forecast(context, matrix, reducer, parts)
    limit = times.pop(PACKED, math.inf)
    kinds = [kind for kind, time in times.items() if time <= limit or not if_quicker]
    if not kinds:
        return None
    kind = _quickest_that_fits(context, problem, sorted(kinds, key=times.__getitem__))
    context.begin("reduce")
    most = context.workers * (1 if kind == COMBINATIONS else _TASKS_PER_WORKER)
    tasks = min(most, context.parts(times[kind] * context.workers, LEAST_TASK))
    reducer.sizes = reducer.sizes._replace(reach=int(problem.reach_of(lanes_of(prime, kind))))
    reduced = _reduce(context, reducer, kind, rows, tasks)
    vectors = reduced.vectors
    context.begin("eliminate")
    path, kind, may_fill = PATHS[kind], STRIPS if kind == COMBINATIONS else kind, True
    while True:
        rest = reduced.rows
        if reduced.filled and (last := _finished(context, finish, rest)):
            break
        if reduced.filled:  # the tasks then took no pivots, and left their rows as they were
            may_fill, rest = False, monic(rest)
        last = [rest]
        if reduced.pieces == 1 and not reduced.filled:
            break
        if not len((parts := splice(rest)).lower_rows):
            break
        gather(context, found, rest.select(parts.pivot_rows))
        source = SharedRows.of(context, rest.source)
        reducer = Reducer(context, source, parts.pivot_rows, parts.pivot_columns, free)
        tasks = -(-tasks // _MERGED)
        reduced = _reduce(context, reducer, kind, parts.lower_rows, tasks, may_fill)
    for part in last:
        gather(context, found, part)
    context.counters |= {"path": path, "order": "new"}
    if context.settings.probabilistic:
        context.counters["combinations"] = vectors
    return found.matrix()

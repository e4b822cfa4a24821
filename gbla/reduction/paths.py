"""The paths that a reduction can take, and the one table that chooses among them.

A path returns its result, or None to leave the matrix to the next path. It may also raise
TooLargeError before it does any arithmetic. The result for D is an echelon form of the reduced D:
dense in the free columns (`Kept`), or as monic rows in the input's columns.

A small matrix that `direct.small` reduces at once needs no plan, and so does not come here.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from gbla.matrix.matrix import Matrix
from gbla.matrix.source import Source
from gbla.reduction.context import Context
from gbla.reduction.direct.eliminate import eliminate_directly
from gbla.reduction.direct.reduced_form import reduce_fully_directly
from gbla.reduction.elimination.choice import Elimination
from gbla.reduction.elimination.kept import Kept, no_rows_yet
from gbla.reduction.estimate import bytes_after_packed
from gbla.reduction.packed.multiline import solve_multiline
from gbla.reduction.packed.plan import Output
from gbla.reduction.packed.solve import TriangularSystem
from gbla.reduction.passes import reduce_by_columns, reduce_by_rows
from gbla.reduction.probabilistic import reduce_combinations
from gbla.reduction.shapes import NO_WORDS
from gbla.reduction.source import SharedRows, fits_written_out, monic, only_columns, written_out
from gbla.reduction.splicing.nodes import number_nodes
from gbla.reduction.splicing.order import choose_order
from gbla.reduction.splicing.splice import Splice, splice
from schedulers.support.memory import TooLargeError, current_bound

Result = TypeVar("Result")


class Spliced(NamedTuple):
    matrix: Matrix
    source: SharedRows
    parts: Splice
    free: np.ndarray  # the columns without a known pivot

    @classmethod
    def of(cls, context: Context, matrix: Matrix, parts: Splice) -> "Spliced":
        source = SharedRows.of(context, matrix.source)
        return cls(matrix, source, parts, parts.free_columns(matrix.shape[1]))


_CLUSTER, _PACKED, _DIRECT, _DIRECT_IF_QUICKER = range(4)


def _paths(context: Context, for_reduced_form: bool) -> list[int]:
    """Return the paths to try, in order: those of the first row that applies and has any."""
    settings, quicker = context.settings, [_DIRECT_IF_QUICKER, _PACKED]
    # A reduction that began on the direct path was planned to be able to end on it.
    needs_no_fallback = current_bound() is None and context.counters.get("path") == "packed"
    table: list[tuple[bool, list[int], list[int]]] = [
        # if                            for D                   for the reduced form
        (context.elsewhere is not None, [_CLUSTER],             []),
        (settings.packs,                [_PACKED],              [_PACKED]),
        (settings.path != "auto",       [_DIRECT],              [_DIRECT]),
        (context.is_sparse,             [*quicker, _DIRECT],    []),
        (needs_no_fallback,             [],                     quicker),
        (True,                          quicker,                [*quicker, _DIRECT]),
    ]  # fmt: skip
    return next(paths for applies, *both in table if applies and (paths := both[for_reduced_form]))


def _first_that_fits(attempts: Iterable[Callable[[], Result | None]]) -> Result:
    """Return the first result that is not None, or raise the refusal that asks for the least."""
    refusals = []
    for attempt in attempts:
        try:
            if (result := attempt()) is not None:
                return result
        except TooLargeError as error:
            refusals.append(error.with_traceback(None))  # which would keep the arrays alive
    raise min(refusals, key=lambda error: error.least or 0)


def eliminate_d(context: Context, matrix: Matrix, parts: Splice) -> Kept | Matrix:
    """Return an echelon form of the reduced D of this splice, by the first path that takes it."""
    spliced, elsewhere = Spliced.of(context, matrix, parts), context.elsewhere
    ways: dict[int, Callable[[], Kept | Matrix | None]] = {
        _CLUSTER: lambda: elsewhere.eliminate(context, spliced),
        _PACKED: lambda: _packed(context, spliced),
        _DIRECT: lambda: _direct(context, spliced, if_quicker=False),
        _DIRECT_IF_QUICKER: lambda: _direct(context, spliced, if_quicker=True),
    }
    return _first_that_fits(ways[path] for path in _paths(context, for_reduced_form=False))


def reduce_fully(
    context: Context, matrix: Matrix, free: int, packed: Callable[[], Matrix]
) -> Matrix:
    """Return the reduced form of an echelon form with so many free columns, by some path."""
    ways: dict[int, Callable[[], Matrix | None]] = {
        _PACKED: packed,
        _DIRECT: lambda: reduce_fully_directly(context, matrix, free, if_quicker=False),
        _DIRECT_IF_QUICKER: lambda: reduce_fully_directly(context, matrix, free, if_quicker=True),
    }
    reduced = _first_that_fits(ways[path] for path in _paths(context, for_reduced_form=True))
    # Written out, unless that would take over half of the memory that is left.
    fits = fits_written_out(context, reduced, more=4 + context.value.itemsize)
    return written_out(context, reduced) if fits else reduced


def _direct(context: Context, spliced: Spliced, if_quicker: bool) -> Matrix | None:
    matrix, source, parts, free = spliced
    finish = functools.partial(_finish_dense, context, free)
    return eliminate_directly(context, matrix, source, parts, finish, if_quicker)


def _finish_dense(context: Context, free: np.ndarray, rest: Matrix) -> list[Matrix]:
    """Return an echelon form, in two parts, of rows of D that have filled in."""
    narrow = only_columns(context, rest, free)
    parts = splice(narrow)
    spliced = Spliced.of(context, narrow, parts)
    new = _packed(context, spliced).after(
        Source.empty(rest.prime, rest.shape[1]), free[spliced.free]
    )
    return [monic(rest.select(parts.pivot_rows)), Matrix.of_source(new)]


def _packed(context: Context, spliced: Spliced) -> Kept:
    """Reduce by the known pivots, packed, in the order that suits them, and eliminate D."""
    (matrix, source, parts, free), settings = spliced, context.settings
    output = Output(len(parts.lower_rows), len(free))
    purpose = f"reducing this matrix, whose D is {output.rows}×{output.columns},"
    order = settings.forced_order or choose_order(context, matrix, source, parts, free)
    context.counters |= {"path": "packed", "order": order}
    context.plan_ahead(bytes_after_packed(context, len(parts.pivot_rows), *output, matrix.nonzeros))
    if not all(output):
        context.require(0, purpose)
        return no_rows_yet(context, 0, 0)
    if settings.multiline:
        elimination = Elimination(context, output.columns)
        solved = solve_multiline(context, source, parts, free, order, purpose)
        elimination.arrange(solved, output.rows)
        del solved
        elimination.eliminate()
        return elimination.kept
    nodes = number_nodes(context, parts, free, order, combined=settings.probabilistic)
    sides = parts.lower_rows if order == "new" and not settings.probabilistic else NO_WORDS
    system = TriangularSystem(context, source, nodes, output, purpose, sides)
    if settings.probabilistic:
        kept = reduce_combinations(context, system)
    else:
        kept = (reduce_by_rows if order == "new" else reduce_by_columns)(context, system)
    context.counters |= {"windows": system.plan.windows.count, "passes": system.passes}
    return kept

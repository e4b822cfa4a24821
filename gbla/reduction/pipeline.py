"""The phases of a reduction, in their order."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.matrix.matrix import Matrix
from gbla.matrix.source import Source
from gbla.reduction.context import Context
from gbla.reduction.direct.eliminate import eliminate_directly
from gbla.reduction.direct.reduced_form import reduce_fully_directly
from gbla.reduction.elimination.choice import Elimination
from gbla.reduction.elimination.kept import Kept, keep_solved, no_rows_yet
from gbla.reduction.estimate import reduced_form_bytes
from gbla.reduction.packed.multiline import solve_multiline
from gbla.reduction.packed.plan import Output
from gbla.reduction.packed.solve import TriangularSystem
from gbla.reduction.passes import reduce_by_columns, reduce_by_rows, solve_for_columns
from gbla.reduction.probabilistic import reduce_combinations
from gbla.reduction.shapes import NO_WORDS
from gbla.reduction.source import SharedRows, written_out
from gbla.reduction.splicing.nodes import number_nodes
from gbla.reduction.splicing.order import choose_order
from gbla.reduction.splicing.splice import Splice, splice
from gbla.settings import Settings
from schedulers.backends.serial import Serial
from schedulers.support.memory import (
    TooLargeError,
    available_memory,
    memory_bound,
    require_memory,
    surely_fits,
)
from schedulers.support.progress import progress


class Outcome(NamedTuple):
    matrix: Matrix
    pivots: np.ndarray
    is_new: np.ndarray  # for each row, whether it comes from D
    whole: Matrix | None = None  # a whole echelon form, if `matrix` is not one


class _Eliminated(NamedTuple):
    parts: Splice
    free: np.ndarray
    # An echelon form of the reduced D: dense in the free columns, or sparse in the input's.
    new: Kept | Matrix


def _without_empty_columns(matrix: Matrix) -> tuple[Matrix, np.ndarray]:
    """Return the matrix of the columns that are in use, and their numbers."""
    require_memory(32 * matrix.nonzeros, "finding the columns that are in use")
    used, columns = np.unique(matrix.columns, return_inverse=True)
    shape = (matrix.shape[0], len(used))
    return dataclasses.replace(matrix, shape=shape, columns=columns.astype(np.uint32)), used


def _in_columns(matrix: Matrix, numbers: np.ndarray, count: int) -> Matrix:
    """Return the matrix with `count` columns, of which it has those with these numbers."""
    require_memory(4 * matrix.nonzeros, "the echelon form")
    columns = numbers.astype(np.uint32)[matrix.columns]
    return dataclasses.replace(matrix, shape=(matrix.shape[0], count), columns=columns)


def _only_columns(matrix: Matrix, columns: np.ndarray) -> Matrix:
    """Return the matrix of these ascending columns, outside which it is zero."""
    numbers = np.zeros(matrix.shape[1], np.uint32)
    numbers[columns] = np.arange(len(columns))
    return _in_columns(matrix, numbers, len(columns))


def _unless_packed(context: Context, attempt: Callable[[], Matrix | None]) -> Matrix | None:
    """Return what the direct path gives, or None if the packed path is to be taken.

    That needs less memory for a dense D, so it is also taken where the direct path ran short.
    """
    if context.settings.packs:
        return None
    if context.settings.path != "auto":
        return attempt()
    with contextlib.suppress(TooLargeError):
        return attempt()
    return None


def _finish_dense(context: Context, free: np.ndarray, rest: Matrix) -> Matrix:
    """Return an echelon form of rows of D that have filled in, by the packed path."""
    narrow = _only_columns(rest, free)
    found = _assemble(context, narrow, _eliminate(context, narrow, packed=True))
    return _in_columns(written_out(context, found.matrix), free, rest.shape[1])


def _reduce_d(
    context: Context,
    matrix: Matrix,
    source: SharedRows,
    parts: Splice,
    free: np.ndarray,
    later: int,
) -> Kept:
    """Reduce by the known pivots on the packed path, in the order that suits it, and eliminate D.

    `later` is the memory that must be left for what follows.
    """
    settings, output = context.settings, Output(len(parts.lower_rows), len(free))
    purpose = f"reducing this matrix, whose D is {output.rows}×{output.columns},"
    order = settings.forced_order or choose_order(context, matrix, source, parts, free)
    context.counters |= {"path": "packed", "order": order}
    if not all(output):
        if later > context.budget(later):
            raise context.refusal(later, purpose)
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
    system = TriangularSystem(context, source, nodes, output, purpose, sides, later)
    if settings.probabilistic:
        kept = reduce_combinations(context, system)
    else:
        kept = (reduce_by_rows if order == "new" else reduce_by_columns)(context, system)
    context.counters |= {"windows": system.plan.windows.count, "passes": system.passes}
    return kept


def _eliminate(
    context: Context, matrix: Matrix, reduced: bool = False, packed: bool = False
) -> _Eliminated:
    parts = splice(matrix)
    free = parts.free_columns(matrix.shape[1])
    known, rows, columns = len(parts.pivot_rows), len(parts.lower_rows), len(free)
    source = SharedRows.of(context, matrix.source)
    new: Kept | Matrix | None = None
    if not packed:
        finish = functools.partial(_finish_dense, context, free)
        new = _unless_packed(
            context, lambda: eliminate_directly(context, matrix, source, parts, finish)
        )
    if new is None:
        later = 0
        if reduced:
            most = 0 if context.settings.probabilistic else min(rows, columns)
            later = reduced_form_bytes(
                known, most, columns, matrix.nonzeros, context.element.itemsize, context.workers
            )
        new = _reduce_d(context, matrix, source, parts, free, later)
    context.begin("reconstruct")
    context.counters |= {"known_pivots": known, "d_rank": len(new.leads)}
    context.counters |= {"d_rows": rows, "d_columns": columns}
    return _Eliminated(parts, free, new)


def _assemble(context: Context, matrix: Matrix, done: _Eliminated) -> Outcome:
    """Merge the known pivot rows with the new ones. No entry is copied."""
    (parts, free, new), count, source = done, len(done.new.leads), matrix.source
    if count and source.layout.added_size:  # the input is made of rows of an echelon form
        source = written_out(context, matrix).source
    merged = new.after(source, free) if isinstance(new, Kept) else source.with_added_sparse(new)
    leads = np.concatenate([parts.pivot_columns, merged.leads[matrix.shape[0] :]])
    order = np.argsort(leads, kind="stable")
    rows = np.concatenate([parts.pivot_rows, matrix.shape[0] + np.arange(count)])[order]
    is_new = rows >= matrix.shape[0]
    merged = dataclasses.replace(merged.select(rows), origin=(source, np.where(is_new, -1, rows)))
    return Outcome(Matrix.of_source(merged), leads[order], is_new)


def _reduce_fully(
    context: Context, matrix: Matrix, leads: np.ndarray, numbers: np.ndarray, width: int
) -> Matrix:
    """Return the reduced form of an echelon form: the standard order, with no lower rows.

    The result has `width` columns, of which those of `matrix` are the ones with these `numbers`.
    """
    parts, purpose = Splice(np.arange(len(leads)), leads, NO_WORDS), "the reduced echelon form"
    free, source = parts.free_columns(matrix.shape[1]), SharedRows.of(context, matrix.source)
    if not len(leads) or not len(free):
        kept = no_rows_yet(context, len(leads), 0)
    elif context.settings.multiline:
        solved = solve_multiline(context, source, parts, free, "standard", purpose)
        kept = no_rows_yet(context, len(leads), -(-len(free) // STRIP))
        keep_solved(context, solved, np.arange(len(leads))[::-1].copy(), kept)
        del solved
    else:
        nodes, output = number_nodes(context, parts, free, "standard"), Output(0, len(free))
        kept = solve_for_columns(context, TriangularSystem(context, source, nodes, output, purpose))
    rows = kept.after(Source.empty(context.prime, width), numbers[free], numbers[leads])
    return Matrix.of_source(rows)


def _reduce_directly(context: Context, matrix: Matrix, free: int) -> Matrix | None:
    return _unless_packed(context, lambda: reduce_fully_directly(context, matrix, free))


def _reduce_new_rows(context: Context, done: _Eliminated, width: int) -> Matrix:
    """Return the reduced form of the rows that D has given, in the input's `width` columns."""
    _, free, new = done
    spare = len(free) - len(new.leads)
    if isinstance(new, Kept):
        empty = Source.empty(context.prime, width)
        reduced = _reduce_directly(context, Matrix.of_source(new.after(empty, free)), spare)
    else:
        reduced = _reduce_directly(context, new, spare)
    if reduced is not None:
        return reduced
    if isinstance(new, Kept):
        empty = Source.empty(context.prime, len(free))
        rows = Matrix.of_source(new.after(empty, np.arange(len(free))))
    else:
        rows = _only_columns(new, free).select(np.argsort(new.leads))
    return _reduce_fully(context, rows, rows.leads, free, width)


def _in_memory_if_room(context: Context, matrix: Matrix) -> Matrix:
    """Write out a reduced form, unless that would take over half of the memory that is left."""
    size = matrix.nonzeros * (4 + context.value.itemsize)
    fits = surely_fits(size) or 2 * size <= available_memory()
    return written_out(context, matrix) if fits else matrix


def echelon_form(context: Context, matrix: Matrix) -> Outcome:
    width = matrix.shape[1]
    if width > matrix.nonzeros:  # the tables by column would outweigh the matrix
        narrow, used = _without_empty_columns(written_out(context, matrix))
        found = echelon_form(context, narrow)
        wide = _in_columns(written_out(context, found.matrix), used, width)
        return Outcome(wide, used[found.pivots].astype(np.int64), found.is_new)
    found = _assemble(context, matrix, _eliminate(context, matrix, context.settings.reduced))
    if not context.settings.reduced:
        context.counters["shares_rows"] = True
        return found
    reduced = _reduce_directly(context, found.matrix, width - len(found.pivots))
    if reduced is None:
        reduced = _reduce_fully(context, found.matrix, found.pivots, np.arange(width), width)
    return found._replace(matrix=_in_memory_if_room(context, reduced))


def only_new_rows(context: Context, matrix: Matrix, with_whole: bool) -> Outcome:
    """Return the reduced echelon form of the reduced D, in the input's columns."""
    done = _eliminate(context, matrix)
    reduced = _reduce_new_rows(context, done, matrix.shape[1])
    whole = _assemble(context, matrix, done).matrix if with_whole else None
    is_new = np.ones(reduced.shape[0], bool)
    return Outcome(_in_memory_if_room(context, reduced), reduced.leads, is_new, whole)


def digest(outcome: Outcome, memory: int | None = None) -> str:
    """Return the hash of the pivot columns and of the reduced echelon form of the reduced D."""
    new = outcome.matrix.select(np.flatnonzero(outcome.is_new))
    with memory_bound(memory), progress("hashing", 0) as bar, Serial() as scheduler:
        context = Context(scheduler, Settings(reduced=True), new.prime, bar)
        reduced = echelon_form(context, new).matrix
        hashed = outcome.pivots.astype("<u4").tobytes() + reduced.digest().encode()
    return hashlib.sha256(hashed).hexdigest()

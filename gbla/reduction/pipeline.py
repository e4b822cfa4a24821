"""The phases of a reduction, in their order. `paths` chooses the path that they take."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.matrix.matrix import Matrix, Sizes
from gbla.matrix.source import Source
from gbla.matrix.store import RowStore
from gbla.reduction.context import Context
from gbla.reduction.direct.eliminate import quickest_path
from gbla.reduction.direct.small import eliminate_at_once, reduce_fully_at_once
from gbla.reduction.elimination.kept import Kept, keep_solved, no_rows_yet
from gbla.reduction.estimate import is_sparse, sure_bytes, table_bytes
from gbla.reduction.packed.multiline import solve_multiline
from gbla.reduction.passes import solve_for_columns
from gbla.reduction.paths import Spliced, eliminate_d, reduce_fully
from gbla.reduction.shapes import NO_WORDS
from gbla.reduction.source import (
    SharedRows,
    gather,
    monic,
    only_columns,
    renumbered,
)
from gbla.reduction.splicing.order import choose_order
from gbla.reduction.splicing.splice import Splice, splice
from gbla.settings import Settings
from schedulers.backends.serial import Serial
from schedulers.support.memory import (
    TooLargeError,
    memory_bound,
    require_tables,
    resident_memory,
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


def advise(context: Context, error: TooLargeError, sizes: Sizes, held: float) -> None:
    """Make a refusal that came before the plan name a bound that does for the reduction too.

    `held` is what the process will hold when the reduction begins.
    """
    if error.least is not None:
        error.least = held + sure_bytes(context, sizes)
        error.basis = "allowing for the worst matrix of its size, "
        context.in_file = (4 + context.value.itemsize) * sizes.nonzeros
        context.allow_for_reading(error)


@contextlib.contextmanager
def _admitted(context: Context, matrix: Matrix) -> Iterator[Matrix]:
    """Give the matrix to plan for, if the tables of a plan fit, and watch its file meanwhile."""
    sizes = Sizes(*matrix.shape, matrix.nonzeros, matrix.prime)
    rows, columns, nonzeros, _ = sizes
    context.is_sparse = is_sparse(rows, columns, nonzeros)
    if not matrix.in_memory and matrix.source.file is not None:
        context.in_file = (4 + context.value.itemsize) * nonzeros
    size = table_bytes(min(rows, nonzeros), min(columns, nonzeros))
    try:
        require_tables(size + 48 * nonzeros * (columns > nonzeros), "planning this reduction")
    except TooLargeError as error:
        advise(context, error, sizes, resident_memory())
        raise
    with contextlib.nullcontext() if matrix.in_memory else matrix.source.watched():
        yield matrix.without_empty_rows() if rows > nonzeros else matrix


def _without_empty_columns(matrix: Matrix) -> tuple[Matrix, np.ndarray]:
    """Return the matrix of the columns that are in use, and their numbers."""
    matrix = matrix.part(0, matrix.shape[0])
    used, columns = np.unique(matrix.columns, return_inverse=True)
    shape = (matrix.shape[0], len(used))
    return dataclasses.replace(matrix, shape=shape, columns=columns.astype(np.uint32)), used


def _eliminate(context: Context, matrix: Matrix, new: Kept | Matrix | None) -> _Eliminated:
    """Splice a matrix, and reduce and eliminate D unless its `new` rows are known."""
    parts = splice(matrix)
    new = eliminate_d(context, matrix, parts) if new is None else new
    free = parts.free_columns(matrix.shape[1])
    known, rows, columns = len(parts.pivot_rows), len(parts.lower_rows), len(free)
    context.begin("reconstruct")
    context.counters |= {"known_pivots": known, "d_rank": len(new.leads)}
    context.counters |= {"d_rows": rows, "d_columns": columns}
    return _Eliminated(parts, free, new)


def _copied(context: Context, *parts: Matrix) -> Matrix:
    """Return the rows of these matrices in one, which lies in a file if memory is short."""
    store = RowStore(context.prime, parts[0].shape[1], context.has_room)
    for part in parts:
        gather(context, store, part)
    return store.matrix()


def _assemble(context: Context, matrix: Matrix, done: _Eliminated) -> Outcome:
    """Merge the known pivot rows with the new ones, copying none unless those are in a file."""
    (parts, free, new), count, source = done, len(done.new.leads), matrix.source
    context.counters["shares_rows"] = not context.settings.reduced
    if isinstance(new, Matrix) and not new.in_memory:
        context.counters["shares_rows"] = False
        whole = _copied(context, monic(matrix.select(parts.pivot_rows)), new)
        order = np.argsort(whole.leads)
        return Outcome(whole.select(order), whole.leads[order], order >= len(parts.pivot_rows))
    if count and source.layout.added_size:  # the input is made of rows of an echelon form
        source = _copied(context, matrix).source
    merged = new.after(source, free) if isinstance(new, Kept) else source.with_added_sparse(new)
    leads = np.concatenate([parts.pivot_columns, merged.leads[matrix.shape[0] :]])
    order = np.argsort(leads, kind="stable")
    rows = np.concatenate([parts.pivot_rows, matrix.shape[0] + np.arange(count)])[order]
    is_new = rows >= matrix.shape[0]
    merged = dataclasses.replace(merged.select(rows), origin=(source, np.where(is_new, -1, rows)))
    return Outcome(Matrix.of_source(merged), leads[order], is_new)


def _reduce_packed(
    context: Context, matrix: Matrix, leads: np.ndarray, numbers: np.ndarray, width: int
) -> Matrix:
    """Return the reduced form of an echelon form: the standard order, with no lower rows.

    The result has `width` columns, of which those of `matrix` are the ones with these `numbers`.
    """
    parts, purpose = Splice(np.arange(len(leads)), leads, NO_WORDS), "the reduced echelon form"
    free = parts.free_columns(matrix.shape[1])
    if not len(leads) or not len(free):
        kept = no_rows_yet(context, len(leads), 0)
    elif context.settings.multiline:
        source = SharedRows.of(context, matrix.source)
        solved = solve_multiline(context, source, parts, free, "standard", purpose)
        kept = no_rows_yet(context, len(leads), -(-len(free) // STRIP))
        keep_solved(context, solved, np.arange(len(leads))[::-1].copy(), kept)
        del solved
    elif context.elsewhere is not None:
        kept = context.elsewhere.solve_for_columns(context, matrix)
    else:
        kept = solve_for_columns(context, matrix.source)
    rows = kept.after(Source.empty(context.prime, width), numbers[free], numbers[leads])
    return Matrix.of_source(rows)


def _reduce_new_rows(context: Context, done: _Eliminated, width: int) -> Matrix:
    """Return the reduced form of the rows that D has given, in the input's `width` columns."""
    _, free, new = done

    def packed() -> Matrix:
        if isinstance(new, Kept):
            empty = Source.empty(context.prime, len(free))
            rows = Matrix.of_source(new.after(empty, np.arange(len(free))))
        else:
            rows = only_columns(context, new, free).select(np.argsort(new.leads))
        return _reduce_packed(context, rows, rows.leads, free, width)

    if isinstance(new, Kept):
        rows = Matrix.of_source(new.after(Source.empty(context.prime, width), free))
    else:
        rows = new
    return reduce_fully(context, rows, len(free) - len(new.leads), packed)


def _echelon_form(context: Context, matrix: Matrix) -> Outcome:
    done = _eliminate(context, matrix, eliminate_at_once(context, matrix))
    found, width = _assemble(context, matrix, done), matrix.shape[1]
    del done
    if not context.settings.reduced:
        return found

    def packed() -> Matrix:
        return _reduce_packed(context, found.matrix, found.pivots, np.arange(width), width)

    reduced = reduce_fully(context, found.matrix, width - len(found.pivots), packed)
    return found._replace(matrix=reduced)


def echelon_form(context: Context, matrix: Matrix) -> Outcome:
    width = matrix.shape[1]
    with _admitted(context, matrix) as matrix:
        if width <= matrix.nonzeros:
            return _echelon_form(context, matrix)
        # The tables by column would outweigh the matrix.
        narrow, used = _without_empty_columns(matrix)
    found = _echelon_form(context, narrow)
    wide = renumbered(context, found.matrix, used, width)
    return Outcome(wide, used[found.pivots].astype(np.int64), found.is_new)


def only_new_rows(context: Context, matrix: Matrix, with_whole: bool) -> Outcome:
    """Return the reduced echelon form of the reduced D, in the input's columns."""
    whole = None
    if (new := eliminate_at_once(context, matrix)) is not None:
        reduced = reduce_fully_at_once(context, new)
        if with_whole:
            whole = _assemble(context, matrix, _eliminate(context, matrix, new)).matrix
    else:
        with _admitted(context, matrix) as matrix:
            done = _eliminate(context, matrix, None)
            reduced = _reduce_new_rows(context, done, matrix.shape[1])
            whole = _assemble(context, matrix, done).matrix if with_whole else None
    is_new = np.ones(reduced.shape[0], bool)
    return Outcome(reduced, reduced.leads, is_new, whole)


def choices(matrix: Matrix, settings: Settings, workers: int) -> dict[str, str]:
    """Return the `path` and `order` that so many workers would take, if memory is no obstacle."""
    cut = dataclasses.replace(settings, cut_for=settings.cut_for or workers)
    with (
        Serial() as serial,
        _admitted(context := Context(serial, cut, matrix.prime), matrix) as matrix,
    ):
        if matrix.shape[1] > matrix.nonzeros:
            matrix = _without_empty_columns(matrix)[0]
        spliced = Spliced.of(context, matrix, splice(matrix))
        path = "packed" if settings.packs else quickest_path(context, *spliced[:3])
        order = settings.forced_order or choose_order(context, *spliced)
    return {"path": path, "order": order if path == "packed" else "new"}


def digest(outcome: Outcome, memory: int | None = None) -> str:
    """Return the hash of the pivot columns and of the reduced echelon form of the reduced D."""
    new = outcome.matrix.select(np.flatnonzero(outcome.is_new))
    with memory_bound(memory), progress("hashing", 0) as bar, Serial() as scheduler:
        context = Context(scheduler, Settings(reduced=True), new.prime, bar)
        reduced = echelon_form(context, new).matrix
        hashed = outcome.pivots.astype("<u4").tobytes() + reduced.digest().encode()
    return hashlib.sha256(hashed).hexdigest()

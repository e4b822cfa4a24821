"""The phases of a reduction, in their order."""

import dataclasses
import hashlib
from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.matrix.matrix import Matrix
from gbla.reduction.context import Context
from gbla.reduction.elimination.choice import eliminate
from gbla.reduction.elimination.dense import Dense
from gbla.reduction.estimate import choose_order, estimate_bytes
from gbla.reduction.probabilistic import reduce_combinations
from gbla.reduction.reconstruct import from_dense, from_solved
from gbla.reduction.shapes import NO_WORDS, starts
from gbla.reduction.solving.multiline import solve_multiline
from gbla.reduction.solving.solve import Solved, solve
from gbla.reduction.source import Source
from gbla.reduction.splicing.nodes import number_nodes
from gbla.reduction.splicing.splice import Splice, splice
from gbla.reduction.splicing.system import build_system
from gbla.settings import Settings
from gbla.support.memory import require_memory
from schedulers.backends.serial import Serial


class Outcome(NamedTuple):
    matrix: Matrix
    pivots: np.ndarray
    is_new: np.ndarray  # for each row, whether it comes from D
    whole: Matrix | None = None  # a whole echelon form, if `matrix` is not one


class _Eliminated(NamedTuple):
    source: Source
    parts: Splice
    free: np.ndarray
    dense: Dense
    rows: np.ndarray  # the nonzero rows of `dense`, by pivot column
    leads: np.ndarray  # those columns, among the free ones


def _without_empty_columns(matrix: Matrix) -> tuple[Matrix, np.ndarray]:
    """Return the matrix of the columns that are in use, and their numbers."""
    used, columns = np.unique(matrix.columns, return_inverse=True)
    shape = (matrix.shape[0], len(used))
    return dataclasses.replace(matrix, shape=shape, columns=columns.astype(np.uint32)), used


def _in_columns(matrix: Matrix, numbers: np.ndarray, count: int) -> Matrix:
    """Return the matrix with `count` columns, of which it has those with these numbers."""
    columns = numbers.astype(np.uint32)[matrix.columns]
    return dataclasses.replace(matrix, shape=(matrix.shape[0], count), columns=columns)


def _solve(
    context: Context, source: Source, parts: Splice, free: np.ndarray, order: str, second: bool
) -> Solved:
    """Reduce by the known pivots. The second pass, for the reduced form, keeps A⁻¹B."""
    if context.settings.multiline:
        return solve_multiline(context, source, parts, free, order, keep=second)
    system = build_system(context, source, number_nodes(context, parts, free, order), free)
    return solve(context, source, system, parts.lower_rows, keep_unknowns=second)


def _eliminate(context: Context, matrix: Matrix) -> _Eliminated:
    settings = context.settings
    parts = splice(matrix)
    free = parts.free_columns(matrix.shape[1])
    known, rows, columns = len(parts.pivot_rows), len(parts.lower_rows), len(free)
    order = settings.forced_order or choose_order(matrix, parts, free)
    held = 0 if settings.probabilistic else rows  # the rows of D that are ever in memory
    widest = 2 ** (8 * context.value.itemsize) - 1
    size = estimate_bytes(known + held, matrix.shape[1], matrix.nonzeros, known, widest)
    require_memory(size, f"reducing this matrix, whose D is {rows}×{columns},")
    source = Source.of(context, matrix)
    if not rows or not columns:
        dense, leads = Dense(np.zeros(0, context.element), 0, 1, -(-columns // STRIP)), NO_WORDS
    elif settings.probabilistic:
        nodes = number_nodes(context, parts, free, order, combined=True)
        system = build_system(context, source, nodes, free)
        dense, leads = reduce_combinations(context, source, system, rows, columns)
    else:
        solved = _solve(context, source, parts, free, order, second=False)
        dense, leads = eliminate(context, solved, rows, columns)
    context.begin("reconstruct")
    nonzero = np.flatnonzero(leads >= 0)
    nonzero = nonzero[np.argsort(leads[nonzero])]
    context.counters |= {"order": order, "known_pivots": known, "d_rank": len(nonzero)}
    context.counters |= {"d_rows": rows, "d_columns": columns}
    return _Eliminated(source, parts, free, dense, nonzero, leads[nonzero])


def _assemble(context: Context, done: _Eliminated) -> Outcome:
    """Merge the known pivot rows, as they came, with the new ones."""
    leads = np.concatenate([done.parts.pivot_columns, done.free[done.leads]])
    order = np.argsort(leads, kind="stable")
    origins, leads = np.concatenate([~done.parts.pivot_rows, done.rows])[order], leads[order]
    columns = len(done.parts.pivot_columns) + len(done.free)
    matrix = from_dense(context, done.source, done.dense, done.free, origins, leads, columns)
    return Outcome(matrix, leads, origins >= 0)


def _reduce_fully(context: Context, matrix: Matrix, leads: np.ndarray) -> Matrix:
    """Return the reduced form of an echelon form: the standard order, with no lower rows."""
    if not len(leads):
        return matrix
    parts = Splice(np.arange(len(leads)), leads, NO_WORDS)
    free = parts.free_columns(matrix.shape[1])
    size = context.element.itemsize * (len(leads) * len(free) + 6 * matrix.nonzeros)
    require_memory(size, "the reduced echelon form")
    source = Source.of(context, matrix)
    solved = _solve(context, source, parts, free, "standard", second=True)
    return from_solved(context, source, solved, free, leads)


def echelon_form(context: Context, matrix: Matrix) -> Outcome:
    if matrix.shape[1] > matrix.nonzeros:  # the tables by column would outweigh the matrix
        narrow, used = _without_empty_columns(matrix)
        found = echelon_form(context, narrow)
        wide = _in_columns(found.matrix, used, matrix.shape[1])
        return Outcome(wide, used[found.pivots].astype(np.int64), found.is_new)
    found = _assemble(context, _eliminate(context, matrix))
    if context.settings.reduced:
        return found._replace(matrix=_reduce_fully(context, found.matrix, found.pivots))
    return found


def only_new_rows(context: Context, matrix: Matrix, with_whole: bool) -> Outcome:
    """Return the reduced echelon form of the reduced D, in the input's columns."""
    done = _eliminate(context, matrix)
    count = len(done.free)
    rows = from_dense(
        context, done.source, done.dense, np.arange(count), done.rows, done.leads, count
    )
    rows = _in_columns(_reduce_fully(context, rows, done.leads), done.free, matrix.shape[1])
    whole = _assemble(context, done).matrix if with_whole else None
    return Outcome(rows, done.free[done.leads], np.ones(len(done.rows), bool), whole)


def digest(outcome: Outcome) -> str:
    """Return the hash of the pivot columns and of the reduced echelon form of the reduced D."""
    matrix, rows = outcome.matrix, np.flatnonzero(outcome.is_new)
    columns = np.concatenate([matrix.columns[:0], *(matrix.row(row)[0] for row in rows.tolist())])
    start = starts(np.diff(matrix.row_start)[rows])
    shape, value_start = (len(rows), matrix.shape[1]), matrix.value_start[rows]
    new = Matrix(matrix.prime, shape, start, columns, value_start, matrix.values)
    with Serial() as scheduler:
        context = Context(scheduler, Settings(reduced=True), matrix.prime)
        reduced = echelon_form(context, new).matrix
    return hashlib.sha256(
        outcome.pivots.astype("<u4").tobytes() + reduced.digest().encode()
    ).hexdigest()

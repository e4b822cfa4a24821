"""The coarse tasks. Each is an ordinary reduction of some rows, on the threads of one worker."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from dask.sizeof import sizeof
from scipy.sparse import block_array

from gbla.matrix.matrix import Matrix
from gbla.matrix.source import Source
from gbla.reduction.context import Context
from gbla.reduction.elimination.kept import Kept
from gbla.reduction.passes import solve_for_columns
from gbla.reduction.paths import eliminate_d
from gbla.reduction.shapes import NO_WORDS
from gbla.reduction.source import only_columns, written_out
from gbla.reduction.splicing.splice import splice
from gbla.settings import Settings
from schedulers.base import Scheduler

for kind in (Source, Matrix):  # for Dask's accounts; two members may be the same array
    sizeof.register(kind, lambda x: sum({id(a): sizeof(a) for a in vars(x).values()}.values()))


class SentFile(NamedTuple):
    """Stands in for a source's file on a worker."""

    path: np.ndarray  # by which workers open the file; empty if its bytes were sent

    def name(self) -> np.ndarray:
        return self.path

    def check_unchanged(self) -> None:
        """The client does that."""


class Panel(NamedTuple):
    """An echelon form of some rows of the reduced D, in the `columns` that have no pivot yet."""

    rows: Kept | Matrix  # dense or sparse
    columns: np.ndarray  # their numbers in the input
    counters: dict[str, Any]

    def matrix(self, prime: int) -> Matrix:
        if isinstance(rows := self.rows, Matrix):
            return rows
        width = len(self.columns)
        return Matrix.of_source(rows.after(Source.empty(prime, width), np.arange(width)))


def _panel(team: Scheduler, settings: Settings, source: Source, columns: np.ndarray) -> Panel:
    """Return an echelon form of the reduced D of a source that has these columns of the input."""
    context, matrix = Context(team, settings, source.layout.prime), Matrix.of_source(source)
    parts = splice(matrix)
    rows, free = eliminate_d(context, matrix, parts), parts.free_columns(matrix.shape[1])
    if isinstance(rows, Matrix):
        rows = written_out(context, only_columns(context, rows, free))
    return Panel(rows, columns[free], context.counters | {"rows": len(rows.leads)})


def reduce_rows(team: Scheduler, settings: Settings, source: Source, rows: np.ndarray) -> Panel:
    """Reduce a group of lower rows. `rows` has all the pivot rows, and then that group."""
    return _panel(team, settings, source.select(rows), np.arange(source.layout.width))


def update(team: Scheduler, settings: Settings, prime: int, pivots: Panel, panel: Panel) -> Panel:
    """Reduce a panel by another in the same columns.

    A column is put in front, in which the panel's rows and one new row have a 1. That row, which
    has nothing else, is the sparsest there, so a splice makes all of the panel's rows lower rows.
    """
    above, below, width = pivots.rows, panel.rows, len(panel.columns) + 1
    if isinstance(above, Kept) and isinstance(below, Kept):
        lengths = np.append(above.lengths - 1, below.lengths)  # `after` adds each leading 1
        both = Kept(np.append(above.residues, below.residues), above.width, lengths)
        first, settings = np.eye(1, width), dataclasses.replace(settings, path="packed")
        leads = np.append(above.leads + 1, 0 * below.leads)
        source = both.after(Matrix.from_scipy(first, prime).source, np.arange(1, width), leads)
    else:
        upper, lower = (one.matrix(prime).to_scipy() for one in (pivots, panel))
        ones = np.ones((lower.shape[0], 1), int)
        blocks = block_array([[ones[:1], None], [None, upper], [ones, lower]])
        source = Matrix.from_scipy(blocks, prime).source
    return _panel(team, settings, source, np.append(-1, panel.columns))


def solve_columns(team: Scheduler, settings: Settings, source: Source, strips: range) -> Panel:
    """Return some strips of an echelon form's free columns, as they are in its reduced form."""
    context = Context(team, settings, source.layout.prime)
    return Panel(solve_for_columns(context, source, strips), NO_WORDS, context.counters)

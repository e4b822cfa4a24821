"""A randomised check of an echelon form, sharing no arithmetic with the reduction.

A result E is an echelon form of M if three things hold.

1. E has the shape of one. This is checked exactly, and then its rows are independent.
2. M's rows lie in the span of E. A row that does not has a uniformly random product with a random
   vector x for which E·x = 0, so k such vectors with p^k ≥ 2^42 are tried. A row of M that E takes
   over as it is needs no trial.
3. M has E's rank. Take a pivot row of M for each of its leading columns. For each other leading
   column of E, take the vector that the pivot rows send to zero, that is 1 in that column, and that
   is 0 in the other columns without a pivot row. M's remaining rows must send these vectors to
   independent ones, which a plain elimination shows.

Only 2 can accept a wrong result, and a right one is never rejected. Where E takes over M's pivot
rows, one pass over them serves 1, 2 and as many vectors of 3 as fit. A vector of 3 is zero to the
right of its 1, so a further pass reads only the rows that start to the left of that.
"""

import functools
import itertools
import math

import numpy as np

from gbla.inspection.independence import RankCounter
from gbla.inspection.null_vectors import FEW_LANES, Panel, full_lanes
from gbla.inspection.passes import Visitor, pass_upwards, working_bytes
from gbla.matrix.matrix import Matrix, value_type
from gbla.matrix.store import RowStore
from schedulers.support.memory import available_memory, require_memory, surely_fits
from schedulers.support.progress import Bar, progress

_ERROR_BITS = 42
_MOST_PANELS = 16  # in one pass; by then, reading the rows is a small part of the time
_PURPOSE = "verifying the result"
_OUTSIDE = "the input has rows outside the span of the result"


class VerificationError(RuntimeError):
    """A result is not an echelon form of its input."""


def _check_outline(matrix: Matrix, result: Matrix) -> None:
    """Check what can be seen without reading a row."""
    if (result.prime, result.shape[1]) != (matrix.prime, matrix.shape[1]):
        raise VerificationError(f"the result {result} is not of the width and field of {matrix}")
    if (empty := np.diff(result.row_start) <= 0).any():
        raise VerificationError(f"row {empty.argmax()} of the result is zero")
    if (wrong := result.leads[1:] <= result.leads[:-1]).any():
        raise VerificationError(f"row {wrong.argmax() + 1} does not start right of the one before")
    if result.leads.max(initial=-1) >= result.shape[1]:
        raise VerificationError("the result has a column out of range")


def _check_leads(matrix: Matrix, first: int, part: Matrix) -> None:
    if not np.array_equal(part.leads, matrix.leads[first : first + part.shape[0]]):
        raise VerificationError("a row does not start in the column that is recorded for it")


def _check_rows(result: Matrix, is_pivot: np.ndarray | None, first: int, part: Matrix) -> None:
    """Check the shape of a part of the result. `is_pivot` is given if it should be reduced."""
    columns, values = part.columns, part.row_values(0, part.shape[0])
    descents = columns[1:] <= columns[:-1]
    descents[part.row_start[1:-1] - 1] = False
    if descents.any() or values.min() < 1 or values.max() >= result.prime:
        raise VerificationError("the result has unsorted columns, or values outside 1..p-1")
    if columns[part.row_start[1:] - 1].max() >= result.shape[1]:
        raise VerificationError("the result has a column out of range")
    _check_leads(result, first, part)
    if (wrong := values[part.row_start[:-1]] != 1).any():
        raise VerificationError(f"row {first + wrong.argmax()} of the result is not monic")
    if is_pivot is not None and np.count_nonzero(is_pivot[columns]) > part.shape[0]:
        raise VerificationError("the result is not reduced: a pivot column has two entries")


def _narrowed(matrix: Matrix, result: Matrix) -> list[Matrix]:
    """Return both matrices without the columns that are empty in both, in files if need be."""
    require_memory(24 * matrix.nonzeros, _PURPOSE)
    used, narrowed = np.unique(matrix.part(0, matrix.shape[0]).columns), []
    for _, part in result.batches():  # only a wrong result has further columns
        places = used.searchsorted(part.columns)
        if (places == len(used)).any() or (used[places] != part.columns).any():
            used = np.union1d(used, part.columns)
    if len(used) and used[-1] >= matrix.shape[1]:
        raise VerificationError("the result has a column out of range")
    for wide in (matrix, result):
        store = RowStore(matrix.prime, len(used), lambda size: 2 * size < available_memory())
        for _, part in wide.batches():
            columns = used.searchsorted(part.columns).astype(np.uint32)
            store.add(np.diff(part.row_start), columns, part.row_values(0, part.shape[0]))
        narrowed.append(store.matrix())
    return narrowed


def _taken_over(matrix: Matrix, result: Matrix) -> np.ndarray:
    """Return for each row of the result the input's row that it is read from, or -1.

    The result says which those are. It is believed where both read the same bytes in the same way.
    """
    ours, theirs = result.source, matrix.source
    rows = np.full(result.shape[0], -1) if ours.origin is None else np.array(ours.origin[1])
    stores = ["column_bytes", "value_bytes", "lookup", "file"]
    free = {"monic": 0, "longest": 0}
    if theirs.layout.added_size:
        stores += ["added_bytes", "added_columns"]
    else:
        free["added_size"] = 0
    is_alike = ours.layout._replace(**free) == theirs.layout._replace(**free)
    if not is_alike or any(getattr(ours, name) is not getattr(theirs, name) for name in stores):
        return np.full(result.shape[0], -1)
    claimed = np.flatnonzero((rows >= 0) & (rows < matrix.shape[0]))
    is_same = (ours.places[claimed] == theirs.places[rows[claimed]]).all(axis=1)
    confirmed = np.full(result.shape[0], -1)
    confirmed[claimed[is_same]] = rows[claimed[is_same]]
    return confirmed


def _ends_apart(matrix: Matrix) -> int:
    """Return the number of distinct last columns, a lower bound on the rank, if it is at hand."""
    if not matrix.in_memory:
        return 0
    return len(np.unique(matrix.columns[matrix.row_start[1:][matrix.leads >= 0] - 1]))


def _folded_length(rank: int) -> int:
    """Return the length to which longer vectors are folded, before this rank is looked for."""
    return max(1024, 2 * rank + 64)


class _Check:
    """The steps of one verification. `new` holds the columns for the vectors of step 3."""

    def __init__(self, matrix: Matrix, result: Matrix, threads: int, bar: Bar) -> None:
        self._matrix, self._result, self._threads, self._bar = matrix, result, threads, bar
        filled = np.flatnonzero(matrix.leads >= 0)
        is_new = np.zeros(matrix.shape[1], bool)
        is_new[result.leads] = True
        if not is_new[matrix.leads[filled]].all():
            raise VerificationError(_OUTSIDE)
        is_new[matrix.leads[filled]] = False
        self.new = np.flatnonzero(is_new)
        taken = _taken_over(matrix, result)
        self._is_taken, self._pivot_rows = taken >= 0, taken[taken >= 0]
        self._untaken = self._lower_rows = self._others(self._pivot_rows)
        self.shares_pivots = np.array_equal(self._is_taken, ~is_new[result.leads])
        if not self.shares_pivots:
            keys = matrix.leads[filled] << 32 | np.diff(matrix.row_start)[filled]
            rows = filled[np.argsort(keys, kind="stable")]
            self._pivot_rows = rows[np.diff(matrix.leads[rows], prepend=-1) > 0]
            self._lower_rows = self._others(self._pivot_rows)
        self.lower = len(self._lower_rows)

    def _others(self, rows: np.ndarray) -> np.ndarray:
        is_other = self._matrix.leads >= 0
        is_other[rows] = False
        return np.flatnonzero(is_other)

    def _solve(self, rows: Matrix, check: Visitor, wanted: dict[Panel, np.ndarray]) -> None:
        def visit(panel: Panel, first: int, part: Matrix) -> None:
            panel.solve(part, wanted[panel][first : first + part.shape[0]])

        visitors = [functools.partial(visit, panel) for panel in wanted]
        pass_upwards(rows, check, visitors, self._threads, self._bar)

    def _products(
        self, rows: np.ndarray, nulls: list[Panel], units: list[Panel]
    ) -> list[np.ndarray]:
        """Return the products of these input rows with `units`. With `nulls` they must be zero."""
        selected, dtype = self._matrix.select(rows), value_type(self._matrix.prime)
        products = {panel: np.empty((len(rows), panel.x.shape[1]), dtype) for panel in units}

        def visit(panel: Panel, first: int, part: Matrix) -> None:
            if panel in products:
                products[panel][first : first + part.shape[0]] = panel.products(part)
            elif panel.products(part).any():
                raise VerificationError(_OUTSIDE)

        visitors = [functools.partial(visit, panel) for panel in nulls + units]
        check = functools.partial(_check_leads, selected)
        pass_upwards(selected, check, visitors, self._threads, self._bar)
        return list(products.values())

    def nulls(self, random: np.random.Generator) -> list[Panel]:
        """Return the panels of step 2, random and not yet solved."""
        prime, width = self._matrix.prime, self._matrix.shape[1]
        trials, dtype = math.ceil(_ERROR_BITS / math.log2(prime)), np.dtype(value_type(prime))
        lanes = FEW_LANES if trials <= 2 * FEW_LANES else full_lanes(prime)
        count = -(-trials // lanes)
        require_memory(width * (count * lanes + 1) * dtype.itemsize, _PURPOSE)
        panels = [Panel(width, lanes, prime) for _ in range(count)]
        for vector in (panel.x[:, lane] for panel in panels for lane in range(lanes)):
            vector[:] = random.integers(prime, size=width, dtype=dtype)
        return panels

    def plan(self) -> list[list[np.ndarray]]:
        """Return the columns of step 3 by pass and by panel, the rightmost first."""
        prime, new = self._matrix.prime, self.new[::-1]
        if not len(new):
            return []
        lane = (int(new[0]) + 1 + self.lower) * np.dtype(value_type(prime)).itemsize
        lanes, count = full_lanes(prime), _MOST_PANELS
        if not surely_fits(lane * min(len(new) + lanes, lanes * count)):
            room = (available_memory() - working_bytes(self._threads)) // 2
            lanes = lanes if lane * lanes <= room else FEW_LANES
            count = min(count, max(1, room // (lane * lanes)))
            require_memory(lane * lanes + working_bytes(self._threads), _PURPOSE)
        panels = [new[at : at + lanes] for at in range(0, len(new), lanes)]
        return [panels[at : at + count] for at in range(0, len(panels), count)]

    def _units(self, columns: list[np.ndarray]) -> list[Panel]:
        prime, panels = self._matrix.prime, []
        for ones in columns:
            lanes = FEW_LANES if len(ones) <= FEW_LANES else full_lanes(prime)
            panels.append(Panel(int(ones[0]) + 1, lanes, prime))
            panels[-1].x[ones, np.arange(len(ones))] = 1
        return panels

    def _reaching(self, columns: list[np.ndarray]) -> np.ndarray:
        """Return the pivot rows that start to the left of the last of these columns."""
        return self._pivot_rows[self._matrix.leads[self._pivot_rows] < columns[0][0]]

    def nonzeros(self, passes: list[list[np.ndarray]] | None = None) -> int:
        """Return the nonzeros that `span` reads, or that `rank` reads in these passes."""
        lengths = np.diff(self._matrix.row_start)
        if passes is None:
            return self._result.nonzeros + int(lengths[self._untaken].sum())
        before = np.concatenate([[0], np.cumsum(lengths[self._pivot_rows])])
        ends = np.searchsorted(self._matrix.leads[self._pivot_rows], [p[0][0] for p in passes])
        return int(before[ends].sum() + len(passes) * lengths[self._lower_rows].sum())

    def span(
        self, nulls: list[Panel], columns: list[np.ndarray], reduced: bool
    ) -> list[np.ndarray]:
        """Do steps 1 and 2. If the pivot rows are shared, also do `rank` for these columns."""
        result, units, is_pivot = self._result, self._units(columns), None
        if reduced:
            is_pivot = np.zeros(result.shape[1], bool)
            is_pivot[result.leads] = True
        wanted = dict.fromkeys(nulls, np.ones(result.shape[0], bool))
        wanted |= dict.fromkeys(units, self._is_taken)
        self._solve(result, functools.partial(_check_rows, result, is_pivot), wanted)
        return self._products(self._untaken, nulls, units)

    def rank(self, columns: list[np.ndarray]) -> list[np.ndarray]:
        """Return the products of the lower rows with the vectors of step 3 for these columns."""
        rows, units = self._matrix.select(self._reaching(columns)), self._units(columns)
        wanted = dict.fromkeys(units, np.ones(rows.shape[0], bool))
        self._solve(rows, functools.partial(_check_leads, rows), wanted)
        return self._products(self._lower_rows, [], units)


def verify(
    matrix: Matrix, result: Matrix, seed: int | None = None, reduced: bool = False, threads: int = 1
) -> None:
    """Raise VerificationError unless `result` is an echelon form with the row space of `matrix`.

    With `reduced` it must be the reduced one. Errs with probability below 2^-40, for every prime.
    """
    _check_outline(matrix, result)
    if matrix.shape[0] > matrix.nonzeros:
        matrix = matrix.without_empty_rows()
    if matrix.shape[1] > matrix.nonzeros:
        matrix, result = _narrowed(matrix, result)
    require_memory(128 * matrix.shape[0] + 2 * matrix.shape[1], _PURPOSE)
    # A stream of its own: a probabilistic reduction may have drawn from the same seed.
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(b"verify")))
    with progress("verifying", 0) as bar:
        check = _Check(matrix, result, threads, bar)
        nulls, wanted = check.nulls(random), len(check.new)
        passes = check.plan() if wanted and _ends_apart(matrix) < result.shape[0] else []
        done = int(check.shares_pivots and bool(passes))
        bar.total = check.nonzeros() + check.nonzeros(passes[done:])
        products = check.span(nulls, passes[0] if done else [], reduced)
        most = _folded_length(wanted)
        while passes:
            counter = RankCounter(check.lower, most, matrix.prime, random)
            for batch in itertools.chain([products], map(check.rank, passes[done:])):
                while batch:
                    counter.add(batch.pop())
            if counter.rank == wanted:
                return
            if counter.is_exact:
                rank = result.shape[0] - wanted + counter.rank
                raise VerificationError(
                    f"the result has {result.shape[0]} rows, but the input has rank {rank}"
                )
            done, most = 0, 8 * most  # the folding may have lost some of the rank
            bar.total += check.nonzeros(passes)

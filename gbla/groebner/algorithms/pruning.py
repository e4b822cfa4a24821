"""An F4 step without the rows that reduce to zero, which has the size of the paper's F5 matrices.

The lower rows are taken in an order of preference, and those stay whose remainders are independent
of the earlier ones. The pivot rows that stay are those that they need, directly or through other
pivot rows. So the result has full rank, and gives the same new polynomials as the whole step.

Finding those rows takes far less than the whole reduction. Remainders are independent as soon as
they are so on some of the free columns, and the entries of a remainder up to a column depend on no
column after it. So only the beginnings of the rows are reduced, in the standard order.
"""

import functools
from collections.abc import Callable

import numpy as np

from gbla.groebner.algebra.monomials import MonomialTable, descending, pack
from gbla.groebner.algebra.step import Multiples, Step
from gbla.groebner.algorithms.computation import Computation
from gbla.reduction.splicing.splice import Splice

_SPARE_COLUMNS = 8  # beyond the rank, in the first attempt
_WIDENING = 3  # from one attempt to the next


# Puts a step's rows in order, the most wanted first, given how many of them will stay.
Preference = Callable[[Step, int], np.ndarray]


def smallest_multiplier(step: Step, rank: int) -> np.ndarray:
    """Prefer small multipliers, and then small leads. This leaves the fewest nonzeros as a rule."""
    return descending(step.rows.leads - step.store.leads[step.rows.polynomials])[::-1]


def newest_polynomial(step: Step, rank: int) -> np.ndarray:
    """Prefer multiples of the latest polynomials, and then small leads.

    A row that stays alone has a large lead, since a small one needs few of the step's pivot rows.
    """
    if rank == 1:
        return np.argsort(-step.rows.polynomials.astype(np.int64), kind="stable")
    return np.argsort(step.rows.polynomials, kind="stable")[::-1]


def both_in_turn(step: Step, rank: int) -> np.ndarray:
    """Take the next row by the smallest multiplier and by the newest polynomial alternately."""
    orders = smallest_multiplier(step, rank), newest_polynomial(step, rank)
    in_turn = np.column_stack(orders).ravel()
    return in_turn[np.sort(np.unique(in_turn, return_index=True)[1])]


class Pruner:
    """Prunes one step, whose rows come by leading monomial and for each the shortest first."""

    def __init__(self, step: Step, run: Computation, preference: Preference) -> None:
        self._step, self._preference = step, preference
        self._algebra, self._preprocessor = run.algebra, run.preprocessor
        self._columns = MonomialTable.of(step.monomials)
        self._leads = self._columns.find(pack(step.rows.leads)).astype(np.int64)
        firsts = np.flatnonzero(np.diff(self._leads, prepend=-1))
        self._pivot_row = np.full(step.shape[1], -1)  # of each column
        self._pivot_row[self._leads[firsts]] = firsts

    def of_rank(self, rank: int) -> Step | None:
        """Return the pruned step if the first free columns show that D has this rank, or None.

        The caller must know that the rank is no greater.
        """
        free = np.flatnonzero(self._pivot_row < 0)
        if rank > min(len(free), len(self._leads) - (len(self._pivot_row) - len(free))):
            return None
        width, found = rank + _SPARE_COLUMNS if rank else 0, -1
        while True:
            lower = self._independent_on(free[:width], rank)
            if len(lower) == rank:
                return self._with_reducers(lower)
            if width >= len(free) or len(lower) == found:  # more columns are unlikely to help
                return None
            width, found = width * _WIDENING, len(lower)

    def of_new_leads(self, leads: np.ndarray) -> Step:
        """Return the pruned step, given the leading monomials that its reduction has found."""
        columns = np.sort(self._columns.find(pack(leads)))
        return self._with_reducers(self._independent_on(columns, len(columns)))

    def _independent_on(self, free: np.ndarray, rank: int) -> np.ndarray:
        """Return the lower rows to keep, judged on these free columns, which ascend."""
        width = int(free.max(initial=-1)) + 1
        count = int(np.searchsorted(self._leads, width))
        pivot_row = self._pivot_row[:width].copy()
        lower = np.flatnonzero(pivot_row[self._leads[:count]] != np.arange(count))
        if not len(lower):
            return lower
        # Every other free column gets a pivot row of one term, so that it counts for nothing.
        others = np.setdiff1d(np.flatnonzero(pivot_row < 0), free)
        pivot_row[others] = count + np.arange(len(others))
        step = self._step
        rows = Multiples(
            np.append(step.rows.polynomials[:count], np.zeros(len(others), np.int64)),
            np.concatenate((step.rows.leads[:count], step.monomials[others])),
        )
        lengths = np.append(self._lengths_before(width, count), np.ones(len(others), np.int64))
        beginnings = Step(step.store, rows, lengths, step.monomials[:width])
        known = np.flatnonzero(pivot_row >= 0)
        parts = Splice(pivot_row[known], known, lower)
        order = self._preference(step.take(lower), rank)
        return self._algebra.independent_lower_rows(beginnings.matrix, parts, order)

    def _lengths_before(self, width: int, count: int) -> np.ndarray:
        """Return how many terms each of the first rows has before a column, by bisection."""
        store, rows = self._step.store, self._step.rows.take(np.arange(count))
        first, multipliers = store.start[rows.polynomials], rows.multipliers(store)
        low, high = np.ones(count, np.int64), self._step.lengths[:count].copy()
        while len(open_ := np.flatnonzero(low < high)):
            middle = (low[open_] + high[open_]) // 2
            products = store.table.packed[store.terms[first[open_] + middle]] + multipliers[open_]
            before = self._columns.find(products) < width
            low[open_[before]], high[open_[~before]] = middle[before] + 1, middle[~before]
        return low

    def _with_reducers(self, lower: np.ndarray) -> Step:
        """Return the step of these lower rows and of the pivot rows that they need."""
        rows = self._step.rows
        reducers = np.where(self._pivot_row < 0, -1, rows.polynomials[self._pivot_row])
        choose = functools.partial(self._of_columns, reducers)
        found = self._preprocessor.step(rows.take(lower), choose, covered=False)
        needed = self._of_columns(self._pivot_row, found.rows.leads[len(lower) :])
        kept = np.sort(np.concatenate((lower, needed)))
        return Step.of(found.store, rows.take(kept), found.monomials)

    def _of_columns(self, table: np.ndarray, monomials: np.ndarray) -> np.ndarray:
        return table[self._columns.find(pack(monomials))]

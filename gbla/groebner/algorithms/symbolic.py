"""Symbolic preprocessing: from some multiples of polynomials to the matrix that reduces them.

The monomials are found in waves: the new monomials of one wave's rows get reducers, which are the
next wave's rows. No entry is stored, or even visited. Rows with the same multiplier share most of
their products, so their polynomials' supports are united as bit masks, 64 terms at a time, and
each product is looked up once.

Threads only read the table of monomials, and report those that it lacks. Every call of compiled
code does a bounded amount of work, so that a signal is acted on promptly.
"""

import collections
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from gbla.groebner.algebra.monomials import MAXIMUM_DEGREE, MonomialTable, descending, look_up
from gbla.groebner.algebra.polynomial_store import PolynomialStore, Supports
from gbla.groebner.algebra.step import Multiples, Step
from schedulers.compiled.jit import compiled
from schedulers.support.memory import TooLargeError, available_memory, require_memory
from schedulers.support.sizes import format_size

Choice = Callable[[np.ndarray], np.ndarray]  # for each of some monomials, its reducer or -1
Report = Callable[[int, int], None]  # is told the rows and the monomials found so far

_STEPS_PER_CALL = 2**21  # masks and look-ups: about a tenth of a second
_NEW_PER_CALL = 2**16
_CHOICES_PER_CALL = 2**14
_THREADED_TERMS = 2**20  # a smaller wave is not worth handing to threads
_REPORT_SECONDS = 4.0


@compiled
def _missing_products(
    supports: Supports,
    factors: np.ndarray,
    polynomials: np.ndarray,
    multipliers: np.ndarray,
    slots: np.ndarray,
    packed: np.ndarray,
    missing: np.ndarray,
) -> tuple[int, int]:
    """Put in `missing` the monomials of some rows that a table lacks, perhaps with repeats.

    Row i is `multipliers[i]` times `polynomials[i]`, whose terms are numbers in `factors`. The
    rows are taken in order until a limit of the call is reached, so `missing` needs room for
    `_NEW_PER_CALL` monomials and one more row. Returns the rows done and the monomials written.
    """
    start, words, masks = supports
    width = packed.shape[1]
    seen = np.zeros((len(factors) // 64 + 1, 2), np.uint64)  # for which multiplier, and the terms
    run, count, steps = np.uint64(0), 0, 0
    for row in range(len(polynomials)):
        if count >= _NEW_PER_CALL or steps >= _STEPS_PER_CALL:
            return row, count
        changed = row == 0
        for part in range(width):
            changed |= multipliers[row, part] != multipliers[max(row - 1, 0), part]
        run += np.uint64(changed)
        for place in range(start[polynomials[row]], start[polynomials[row] + 1]):
            word = np.int64(words[place])
            before = seen[word, 1] if seen[word, 0] == run else np.uint64(0)
            fresh = masks[place] & ~before
            seen[word, 0], seen[word, 1] = run, before | fresh
            steps += 1
            while fresh:
                term = 64 * word + np.int64(trailing_zeros(fresh))
                fresh &= fresh - np.uint64(1)
                for part in range(width):
                    missing[count, part] = factors[term, part] + multipliers[row, part]
                count += look_up(slots, packed, missing, count) < 0
                steps += 1
    return len(polynomials), count


def step_bytes(rows: float, columns: float, variables: int) -> int:
    """Return about the most memory that making a step of this size takes, beside the basis."""
    exponents, packed = 4 * variables, 2 * variables + 16
    return int(rows * (3 * exponents + 32) + columns * (2 * exponents + 2 * packed + 32))


class Preprocessor:
    """Makes the steps of one computation, on up to `threads` threads."""

    def __init__(self, store: PolynomialStore, threads: int = 1, report: Report | None = None):
        self._store, self._threads, self._report = store, threads, report

    def step(self, rows: Multiples, choose: Choice, covered: bool) -> Step:
        """Return the step of `rows` followed by their reducers, or raise TooLargeError.

        If `covered`, the leading monomials of `rows` get no reducer.
        """
        if (degree := int(rows.leads.sum(axis=1).max(initial=0))) > MAXIMUM_DEGREE:
            raise ValueError(
                f"the computation reaches degree {degree}; monomials hold up to {MAXIMUM_DEGREE}"
            )
        table = MonomialTable.of(rows.leads if covered else rows.leads[:0])
        waves, count = [rows], len(rows.polynomials)
        reported, checked = time.monotonic(), 0
        with ThreadPoolExecutor(self._threads) as pool:
            while len(waves[-1].polynomials):
                seen = table.count
                for _ in self._enter(waves[-1], table, pool):
                    if table.count > checked * 1.1:
                        checked = table.count
                        self._require_room(degree, count, checked)
                    if self._report and time.monotonic() > reported + _REPORT_SECONDS:
                        self._report(count, table.count)
                        reported = time.monotonic()
                monomials = table.exponents(seen)
                cuts = range(0, max(1, len(monomials)), _CHOICES_PER_CALL)
                parts = [monomials[first : first + _CHOICES_PER_CALL] for first in cuts]
                reducers = np.concatenate(self._each(choose, parts, pool))
                waves.append(Multiples(reducers, monomials).take(reducers >= 0))
                count += len(waves[-1].polynomials)
        rows, monomials = (
            Multiples(*map(np.concatenate, zip(*waves, strict=True))),
            table.exponents(),
        )
        del waves, table
        return Step.of(self._store, rows, monomials[descending(monomials)])

    def _require_room(self, degree: int, rows: int, columns: int) -> None:
        """Refuse to go on unless the step could still be finished at its present size."""
        size = step_bytes(rows, columns, self._store.table.variables)
        try:
            require_memory(size, "the step")
        except TooLargeError:  # whose advice on a bound that would do cannot hold
            raise TooLargeError(
                f"the step of degree {degree} has {rows} rows and {columns} monomials and is still "
                f"growing; it already needs about {format_size(size)} of memory, "
                f"and {format_size(available_memory())} is available"
            ) from None

    def _each(
        self, function: Callable[[Any], Any], items: Sequence[Any], pool: ThreadPoolExecutor
    ) -> list[Any]:
        return list((pool.map if min(len(items), self._threads) > 1 else map)(function, items))

    def _enter(
        self, rows: Multiples, table: MonomialTable, pool: ThreadPoolExecutor
    ) -> Iterator[None]:
        """Put the monomials of the rows in the table, yielding after each short round of work."""
        store = self._store
        multipliers = rows.multipliers(store)
        order = np.argsort(multipliers[:, 0])
        polynomials, multipliers = rows.polynomials[order], multipliers[order]
        lengths = store.start[polynomials + 1] - store.start[polynomials]
        ends = np.cumsum(lengths)
        room = 1 + min(int(ends[-1]), _NEW_PER_CALL + int(lengths.max()))

        def search(span: range) -> tuple[range, np.ndarray]:
            missing = np.empty((room, multipliers.shape[1]), np.uint64)
            some = polynomials[span.start : span.stop], multipliers[span.start : span.stop]
            done, count = _missing_products(
                store.supports, store.table.packed, *some, table.slots, table.packed, missing
            )
            return span[done:], missing[:count]

        parts = 8 * self._threads if self._threads > 1 and ends[-1] >= _THREADED_TERMS else 1
        cuts = [*np.searchsorted(ends, ends[-1] // parts * np.arange(parts)).tolist(), len(ends)]
        waiting = collections.deque(filter(None, map(range, cuts, cuts[1:])))
        while waiting:
            spans = [waiting.popleft() for _ in range(min(self._threads, len(waiting)))]
            for rest, missing in self._each(search, spans, pool):
                table.insert(missing)
                waiting.extend(filter(None, [rest]))
            yield

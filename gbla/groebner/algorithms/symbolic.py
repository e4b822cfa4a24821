"""Symbolic preprocessing: from some multiples of polynomials to the matrix that reduces them.

A first pass finds the monomials, in waves: the new monomials of one wave's rows get reducers, which
are the next wave's rows. It stores no entry, so the size is known before the memory is taken. A
second pass writes the columns. The values are the store's own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gbla.groebner.algebra.monomials import MAXIMUM_DEGREE, MonomialTable, descending, intern, pack
from gbla.groebner.algebra.polynomial_store import PolynomialStore
from gbla.matrix.matrix import Matrix
from gbla.support.memory import require_memory
from schedulers.compiled.jit import compiled


class Multiples(NamedTuple):
    """Rows: for each, the multiple of a polynomial of the store with a given leading monomial."""

    polynomials: np.ndarray  # int64 [rows]
    leads: np.ndarray  # int32 [rows, variables]

    def take(self, rows: np.ndarray) -> "Multiples":
        return Multiples(self.polynomials[rows], self.leads[rows])


class Step(NamedTuple):
    """A matrix as it stands before its reduction, and the monomial of each column."""

    matrix: Matrix
    monomials: np.ndarray  # int32 [columns, variables], descending

    @property
    def degree(self) -> int:
        return int(self.monomials[:1].sum())


class _Products(NamedTuple):
    """Row i is `multipliers[i]` times `factors[terms[first[i]:last[i]]]`, all packed."""

    factors: np.ndarray
    terms: np.ndarray
    first: np.ndarray
    last: np.ndarray
    multipliers: np.ndarray


@compiled
def _multiply(
    products: _Products,
    order: np.ndarray,
    slots: np.ndarray,
    packed: np.ndarray,
    count: int,
    row_start: np.ndarray,
    columns: np.ndarray,
) -> tuple[int, int]:
    """Put the monomials of the rows `order` in a table, and their numbers in `columns`, if any.

    Stops before a row that might overfill the table; returns the rows done and the table's count.
    Neighbouring rows with one multiplier share most products, and each is looked up only once.
    """
    factors, terms, first, last, multipliers = products
    words = packed.shape[1]
    known = np.zeros(len(factors), np.int64)  # the run of rows << 32 | the product's number
    run = 0
    for place in range(len(order)):
        row = order[place]
        if count + last[row] - first[row] >= len(packed):
            return place, count
        changed = place == 0
        for word in range(words):
            changed |= multipliers[row, word] != multipliers[order[max(place - 1, 0)], word]
        run += changed << 32
        offset = row_start[row] - first[row] if len(columns) else 0
        for position in range(first[row], last[row]):
            term = terms[np.uint64(position)]
            if known[term] < run:
                for word in range(words):
                    packed[count, word] = factors[term, word] + multipliers[row, word]
                number = intern(slots, packed, count)
                count += number == count
                known[term] = run | number
            if len(columns):
                columns[np.uint64(offset + position)] = known[term] & 0xFFFFFFFF
    return len(order), count


def _enter(
    store: PolynomialStore,
    rows: Multiples,
    table: MonomialTable,
    row_start: np.ndarray,
    columns: np.ndarray,
) -> None:
    first, last = store.start[rows.polynomials], store.start[rows.polynomials + 1]
    multipliers = pack(rows.leads - store.leads[rows.polynomials])
    products = _Products(store.table.packed, store.terms, first, last, multipliers)
    order = np.argsort(multipliers[:, 0])
    while len(order):
        table.reserve(int(last[order[0]] - first[order[0]]))
        done, table.count = _multiply(
            products, order, table.slots, table.packed, table.count, row_start, columns
        )
        order = order[done:]


def preprocess(
    store: PolynomialStore,
    rows: Multiples,
    choose: Callable[[np.ndarray], np.ndarray],
    covered: bool,
) -> tuple[Multiples, np.ndarray]:
    """Return `rows` followed by their reducers, and all their monomials, descending.

    `choose` gives for each of some monomials the polynomial to reduce it by, or -1. If `covered`,
    the leading monomials of `rows` get no reducer.
    """
    if (degree := int(rows.leads.sum(axis=1).max())) > MAXIMUM_DEGREE:
        raise ValueError(
            f"the computation reaches degree {degree}; monomials hold up to {MAXIMUM_DEGREE}"
        )
    table = MonomialTable(store.table.variables)
    if covered:
        table.insert(pack(rows.leads))
    waves = [rows]
    while len(waves[-1].polynomials):
        seen = table.count
        _enter(store, waves[-1], table, np.empty(0, np.int64), np.empty(0, np.uint32))
        monomials = table.exponents(seen)
        reducers = choose(monomials)
        waves.append(Multiples(reducers, monomials).take(reducers >= 0))
    monomials = table.exponents()
    return Multiples(*map(np.concatenate, zip(*waves, strict=True))), monomials[
        descending(monomials)
    ]


def assemble(store: PolynomialStore, rows: Multiples, monomials: np.ndarray) -> Step:
    """Return the matrix of `rows` on the columns `monomials`, or raise TooLargeError."""
    row_start = np.concatenate(([0], np.cumsum(np.diff(store.start)[rows.polynomials])))
    shape, nonzeros = (len(rows.polynomials), len(monomials)), int(row_start[-1])
    require_memory(4 * nonzeros, f"a {shape[0]}×{shape[1]} matrix with {nonzeros} nonzeros")
    table = MonomialTable(store.table.variables)
    table.insert(pack(monomials))
    columns = np.empty(nonzeros, np.uint32)
    _enter(store, rows, table, row_start, columns)
    values = store.values[: store.start[-1]]
    matrix = Matrix(store.prime, shape, row_start, columns, store.start[rows.polynomials], values)
    return Step(matrix, monomials)

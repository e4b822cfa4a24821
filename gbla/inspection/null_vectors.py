"""Vectors that the rows of a triangular matrix send to zero, for the check of an echelon form.

A panel is a few vectors side by side, x[column, lane]. Given their entries in the other columns,
back substitution finds those in the rows' leading columns. Each step is a dot product, whose sums
stay in registers. This arithmetic is written apart from the reduction's, on purpose.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gbla.matrix.entries import Rows
from gbla.matrix.matrix import Matrix, value_type
from schedulers.compiled.jit import compiled, internal

FEW_LANES = 4
_LINE = 64  # bytes of a column in a full panel
_MOST_TERMS = 1 << 16  # of one sum


def full_lanes(prime: int) -> int:
    """Return the vectors in a full panel. The only other size is FEW_LANES."""
    return _LINE // np.dtype(value_type(prime)).itemsize


@intrinsic
def _sum_products(typing: Any, columns: Any, values: Any, x: Any, sums: Any) -> Any:
    """Sum the products values[k] × x[columns[k], lane] of b-bit numbers, in 2b bits.

    sums[0, lane] gets their sum modulo 2^2b, and sums[1, lane] the sum of their upper halves.
    """
    bits = x.dtype.bitwidth

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        columns, values, x, sums = (context.make_array(kind)(context, b, it) for kind, it in pairs)
        word = ir.IntType(64)
        for lanes in (FEW_LANES, 8 * _LINE // bits):
            narrow, wide, stored = (
                ir.VectorType(ir.IntType(n), lanes) for n in (bits, 2 * bits, 64)
            )
            with b.if_then(b.icmp_signed("==", b.extract_value(x.shape, 1), word(lanes))):
                totals = [cgutils.alloca_once_value(b, wide(None)) for _ in range(2)]
                with cgutils.for_range(b, columns.nitems) as loop:
                    column = b.zext(b.load(b.gep(columns.data, [loop.index])), word)
                    value = b.zext(b.load(b.gep(values.data, [loop.index])), wide.element)
                    spread = b.insert_element(wide(None), value, word(0))
                    spread = b.shuffle_vector(
                        spread, spread, ir.VectorType(ir.IntType(32), lanes)(None)
                    )
                    place = b.bitcast(
                        b.gep(x.data, [b.mul(column, word(lanes))]), narrow.as_pointer()
                    )
                    product = b.mul(spread, b.zext(b.load(place, align=1), wide))
                    terms = product, b.lshr(product, wide([bits] * lanes))
                    for total, term in zip(totals, terms, strict=True):
                        b.store(b.add(b.load(total), term), total)
                for half, total in enumerate(totals):
                    place = b.bitcast(b.gep(sums.data, [word(half * lanes)]), stored.as_pointer())
                    b.store(b.zext(b.load(total), stored), place, align=1)
        return context.get_dummy_value()

    return types.void(columns, values, x, sums), emit


@internal
def _dot(columns: np.ndarray, values: np.ndarray, x: np.ndarray, p: int, work: np.ndarray) -> None:
    """Put the residues of the sums of values[k] × x[columns[k], lane] in work[2, lane].

    The lower halves of 2^16 products add up to less than 2^2b, so the two sums determine them.
    """
    bits = np.uint64(8 * x.itemsize)
    mask = (np.uint64(1) << bits) - np.uint64(1)
    for lane in range(x.shape[1]):
        work[2, lane] = 0
    for at in range(0, len(columns), _MOST_TERMS):
        _sum_products(columns[at : at + _MOST_TERMS], values[at:], x, work)
        for lane in range(x.shape[1]):
            low = (work[0, lane] - (work[1, lane] << bits) & (mask << bits | mask)) + work[2, lane]
            high = work[1, lane] + (low >> bits)
            work[2, lane] = (high % p << bits | low & mask) % p if high or low else 0


@internal
def _inverse(value: Any, p: Any) -> np.uint64:
    result, exponent = np.uint64(1), np.int64(p) - 2
    while exponent and value != 1:
        if exponent & 1:
            result = result * value % p
        value, exponent = value * value % p, exponent >> 1
    return result


@compiled
def _apply(rows: Rows, wanted: np.ndarray, x: np.ndarray, p: int, products: np.ndarray) -> None:
    """Store the wanted rows' products with x in `products[row, lane]`. Beyond its end x is zero.

    If `products` is empty, go from the last row upwards, and set x in each row's leading column so
    that its products are zero. All numbers are residues, so a product of two fits 64 bits.
    """
    work, solving = np.empty((3, x.shape[1]), np.uint64), len(products) == 0
    for row in range(len(wanted) - 1, -1, -1):
        columns = rows.columns[rows.row_start[row] : rows.row_start[row + 1]]
        values, within, beyond = rows.values[rows.value_start[row] :], 0, len(columns)
        while within < beyond:
            middle = (within + beyond) // 2
            within, beyond = (middle + 1, beyond) if columns[middle] < len(x) else (within, middle)
        if not (wanted[row] and within):
            continue
        _dot(columns[int(solving) : within], values[int(solving) :], x, p, work)
        factor = p - _inverse(np.uint64(values[0]), p) if solving else p
        for lane in range(x.shape[1]):
            if solving:
                x[columns[0], lane] = work[2, lane] * factor % p if work[2, lane] else 0
            else:
                products[row, lane] = work[2, lane]


class Panel:
    """Vectors x[column, lane], which are zero from the column `len(x)` on."""

    def __init__(self, length: int, lanes: int, prime: int) -> None:
        self.prime, dtype = prime, np.dtype(value_type(prime))
        space = np.zeros(length * lanes + _LINE, dtype)
        skipped = -space.ctypes.data % _LINE // dtype.itemsize  # so that a column is a cache line
        self.x = space[skipped : skipped + length * lanes].reshape(length, lanes)

    def _apply(self, part: Matrix, wanted: np.ndarray, products: np.ndarray) -> None:
        rows = Rows(part.row_start, part.columns, part.value_start, part.values)
        _apply(rows, wanted, self.x, np.uint64(self.prime), products)

    def solve(self, part: Matrix, wanted: np.ndarray) -> None:
        """Make the wanted rows, whose leading columns ascend, send the vectors to zero.

        The rows of a matrix that lie below these must have been solved before.
        """
        self._apply(part, wanted, self.x[:0])

    def products(self, part: Matrix) -> np.ndarray:
        """Return the residues [row, lane] of these rows times the vectors."""
        products = np.zeros((part.shape[0], self.x.shape[1]), self.x.dtype)
        if len(products):
            self._apply(part, np.ones(len(products), bool), products)
        return products

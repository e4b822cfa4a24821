"""The paper's Algorithm 1: subtracting multiples of a multiline from as many dense rows.

A multiline holds n = 1, 2 or 4 rows, its *lines*. It lists the positions at which any line is
nonzero, and for each the n values side by side. A dense multiline has every position, and so lists
none. The dense rows are int64 sums, side by side in the same way, so that one vector operation
serves all n.

The sums are reduced modulo p only when they are read, by `fold`. For 16-bit primes a product is
below 2^30 and a sum has fewer than 2^32 of them, so it cannot overflow. For wider primes a product
is below 2^62, and after each one a sum beyond ±`sum_limit` is brought back by that multiple of p.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gbla.choices import LINES
from gbla.kernels.primitives import kernel
from gbla.kernels.simd.arithmetic import I32, I64
from gbla.kernels.simd.products import unwrapped

DENSE_STEP = 8  # sums that a dense multiline updates at once; its length is a multiple of this


class _Loop:
    """Emits the loop over a multiline, for one number of lines."""

    def __init__(
        self, b: Any, lines: int, sums: Any, scalars: Any, values: Any, limit: Any
    ) -> None:
        self.b, self.lines, self.limit = b, lines, limit
        self.sums, self.scalars, self.values = sums, scalars, values

    def _vector(self, base: Any, index: Any, element: Any, count: int) -> Any:
        return self.b.bitcast(self.b.gep(base, [index]), ir.VectorType(element, count).as_pointer())

    def _pick(self, vector: Any, lanes: list[int]) -> Any:
        return self.b.shuffle_vector(vector, vector, ir.VectorType(I32, len(lanes))(lanes))

    def _splat(self, scalar: Any, count: int) -> Any:
        first = self.b.insert_element(ir.VectorType(I64, 1)(None), scalar, I32(0))
        return self._pick(first, [0] * count)

    def emit(self, element: Any, used: range, positions: Any, count: Any) -> None:
        """Emit the loop that subtracts the lines in `used`. Without `positions` it is dense."""
        b, n = self.b, self.lines
        size = n if positions is not None else DENSE_STEP
        wide = ir.VectorType(I64, size)
        scalars = {}
        for line in used:
            column = b.load(self._vector(self.scalars, I64(line * n), I32, n), align=1)
            scalars[line] = b.sext(self._pick(column, [k % n for k in range(size)]), wide)
        with cgutils.for_range_slice(b, I64(0), b.mul(count, I64(n)), I64(size)) as (index, _):
            place = index
            if positions is not None:
                position = b.load(b.gep(positions, [b.udiv(index, I64(n))]))
                place = b.mul(b.zext(position, I64), I64(n))
            target = self._vector(self.sums, place, I64, size)
            total = b.load(target, align=1)
            values = b.load(self._vector(self.values, index, element, size), align=1)
            if isinstance(element, ir.FloatType):
                values = b.fptosi(values, ir.VectorType(I32, size))
            for line in used:
                repeated = self._pick(values, [k - k % n + line for k in range(size)])
                total = b.sub(total, b.mul(b.sext(repeated, wide), scalars[line]))
                if element != ir.IntType(16):
                    limit = self._splat(self.limit, size)
                    total = b.select(b.icmp_signed(">", total, limit), b.sub(total, limit), total)
                    low = b.icmp_signed("<", total, b.neg(limit))
                    total = b.select(low, b.add(total, limit), total)
            b.store(total, target, align=1)


@intrinsic
def _subtract(
    typing: Any,
    sums: Any,
    scalars: Any,
    positions: Any,
    values: Any,
    count: Any,
    case: Any,
    limit: Any,
) -> Any:
    """Run the loop that is specialised for `case`. The other arguments are those of `axpy`.

    `case` is 16 * lines + 2 * line + dense. Here `line` is the only line to subtract, or equals
    `lines` to subtract them all, and `dense` is 0 or 1.
    """

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        sums, scalars, places, data, count, case, limit = unwrapped(
            context, b, signature, arguments
        )
        end = b.append_basic_block()
        switch = b.switch(case, end)
        for n in LINES:
            for line in range(n + 1):
                for dense in (0, 1):
                    block = b.append_basic_block()
                    switch.add_case(I64(16 * n + 2 * line + dense), block)
                    b.position_at_end(block)
                    _Loop(b, n, sums, scalars, data, limit).emit(
                        context.get_data_type(values.dtype),
                        range(n) if line == n else range(line, line + 1),
                        None if dense else places,
                        count,
                    )
                    b.branch(end)
        b.position_at_end(end)
        return context.get_dummy_value()

    return types.void(sums, scalars, positions, values, *[types.int64] * 3), emit


@kernel
def sum_limit(prime: int) -> int:
    """Return the greatest multiple of the prime that is at most 2^62."""
    return 2**62 // prime * prime


@kernel
def axpy(
    sums: np.ndarray,
    scalars: np.ndarray,
    lines: int,
    positions: np.ndarray,
    values: np.ndarray,
    count: int,
    limit: int,
) -> None:
    """For each position k and dense row r: sums[k, r] -= Σ scalars[line, r] * values[k, line].

    sums:      int64 [position, dense row]; for primes above 2^16, within ±`limit` before and after
    scalars:   int32 [line, dense row], centred. If only one line has any, the others are skipped.
    positions: uint32 [count], or empty for a dense multiline. Then `count * lines` must be a
               multiple of DENSE_STEP.
    values:    element [count, line]
    limit:     `sum_limit(prime)`
    """
    used = only = 0
    for line in range(lines):
        found = False
        for row in range(lines):
            found |= scalars[np.uint64(line * lines + row)] != 0
        used += found
        only = line if found else only
    if used:
        case = 16 * lines + 2 * (only if used == 1 else lines) + (len(positions) == 0)
        _subtract(sums, scalars, positions, values, count, case, limit)


@kernel
def fold(value: int, prime: int) -> int:
    """Return a sum of at most about 2^62 in size as a centred element.

    It has no division, so that loops of it are vectorised. The first quotient has only the 53 bits
    of a float64 and leaves a remainder below p + 2^12, from which the second is right to within
    one.
    """
    reciprocal = 1.0 / prime
    value -= int(value * reciprocal) * prime
    value -= int(np.rint(value * reciprocal)) * prime
    value = value - prime if value > prime >> 1 else value
    return value + prime if value <= (prime >> 1) - prime else value

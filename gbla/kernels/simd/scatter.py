"""The inner loops of the direct path: subtracting a sparse row from a narrow strip or from one row.

A narrow strip has one *line* of 64 bytes for each column, which holds the sums of that column in
several rows at once. The type of the matrix's values decides how many:

    uint16 values   16 sums of uint32, each below 2^30
    uint32 values    8 sums of uint64, each below p * 2^32

A sum stands for its class modulo p. Every step brings it back into range by a multiple of p, so any
number of steps may follow one another. Strips are passed as uint32 [column, LINE].
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gbla.kernels.simd.arithmetic import I32, I64, Uint16, Uint32
from gbla.kernels.simd.products import either, unwrapped

LINE_BYTES = 64
LINE = LINE_BYTES // 4
WORD = 64  # entries that one call of `subtract_multiple` may take
_BATCH = 4

Step = Callable[[Any, Any], Any]  # emits the new line, from the old one and a value of the row


def lanes_for(value_size: int) -> int:
    """Return the rows in a narrow strip, for values of so many bytes."""
    return LINE_BYTES // (2 * value_size)


@intrinsic
def lanes_of(typing: Any, values: Any) -> Any:
    """Return `lanes_for` the values in an array, as a constant."""
    return types.int64(values), lambda *_: I64(lanes_for(values.dtype.bitwidth // 8))


def _batches(b: Any, columns: Any, values: Any, count: Any) -> Iterator[tuple[Any, list, list]]:
    """Emit loops over a row: yield the first index, the columns and the values of each batch.

    A batch's loads all come before its stores. Many virtual machines let no load pass a store whose
    address is still unknown, and one entry at a time would then take twice as long.
    """
    whole = b.and_(count, I64(-_BATCH))
    for start, stop, size in ((I64(0), whole, _BATCH), (whole, count, 1)):
        with cgutils.for_range_slice(b, start, stop, I64(size)) as (first, _):
            indices = [b.add(first, I64(k)) for k in range(size)]
            places = [b.zext(b.load(b.gep(columns, [index])), I64) for index in indices]
            yield first, places, [b.load(b.gep(values, [index])) for index in indices]


def negated_pairs(b: Any, factors: Any, prime: Any) -> Any:
    """Emit -x and -256x, centred, for each residue x of a line, where p < 2^16.

    One pmaddwd multiplies them by a value's two bytes, which gives a term below 2^24 in size.
    """
    field = Uint16(b, LINE_BYTES, prime)
    scaled = (b.neg(b.shl(factors, field.integers(shift))) for shift in (0, 8))
    return field.zip(*(field.finish(part, field.zeros()) for part in scaled))


def corrector(b: Any, prime: Any) -> Callable[[Any], Any]:
    """Return what emits a line of sums in 0..2m-1 from one in -m..3m-1, where p < 2^16.

    m is the largest multiple of p up to 2^29. Of sum + m and sum - m modulo 2^32, take the lesser.
    """
    p = b.trunc(prime, I32)
    multiple = Uint16(b, LINE_BYTES, prime).splat(b.mul(b.udiv(I32(2**29), p), p))
    return lambda total: _lesser(b, b.add(total, multiple), b.sub(total, multiple))


def _short_step(b: Any, factors: Any, prime: Any) -> Step:
    """For p < 2^16."""
    field, negated = Uint16(b, LINE_BYTES, prime), negated_pairs(b, factors, prime)
    two_bytes = ir.VectorType(ir.IntType(8), 2)
    widened = ir.VectorType(I32, LINE_BYTES)([0, 2, 1, 2] * LINE)  # byte 2 is a zero
    corrected = corrector(b, prime)

    def step(line: Any, value: Any) -> Any:
        parts = b.shuffle_vector(b.bitcast(value, two_bytes), two_bytes(None), widened)
        return corrected(b.add(line, field.term(negated, b.bitcast(parts, field.pairs))))

    return step


def _lesser(b: Any, first: Any, second: Any) -> Any:
    return b.select(b.icmp_unsigned("<", first, second), first, second)


def _product(b: Any, field: Uint32, factors: Any, value: Any) -> Any:
    """Return the 64-bit products of the low halves of `factors` and a uint32."""
    words, low = ir.VectorType(I32, LINE), field.integers(2**32 - 1)
    repeated = b.shuffle_vector(b.insert_element(words(None), value, I32(0)), words(None), words(0))
    return b.mul(b.and_(factors, low), b.and_(b.bitcast(repeated, field.integers), low))


def _long_step(b: Any, factors: Any, prime: Any) -> Step:
    """For p < 2^31. A sum plus a product is below 2p * 2^32, which does not wrap.

    Only the high half needs correcting, and of h and h - p modulo 2^32 the lesser is in 0..p-1.
    """
    field, words = Uint32(b, LINE_BYTES, prime), ir.VectorType(I32, LINE)
    negated = b.sub(field.splat(prime), factors)
    limit = b.bitcast(field.splat(b.shl(prime, I64(32))), words)

    def step(line: Any, value: Any) -> Any:
        total = b.bitcast(b.add(line, _product(b, field, negated, value)), words)
        return b.bitcast(_lesser(b, b.sub(total, limit), total), field.integers)

    return step


def _longest_step(b: Any, factors: Any, prime: Any) -> Step:
    """For any p < 2^32. A product is below p * 2^32, which is added where subtracting borrows."""
    field = Uint32(b, LINE_BYTES, prime)
    limit = field.splat(b.shl(prime, I64(32)))

    def step(line: Any, value: Any) -> Any:
        product = _product(b, field, factors, value)
        borrowed = b.select(b.icmp_unsigned("<", line, product), limit, field.integers(None))
        return b.add(b.sub(line, product), borrowed)

    return step


def long_steps(b: Any, prime: Any) -> Iterator[Callable[[Any, Any, Any], Step]]:
    """Yield each maker of steps for uint32 values, within the branch for the primes it serves."""
    with b.if_else(b.icmp_unsigned("<", prime, I64(2**31))) as (below, above):
        with below:
            yield _long_step
        with above:
            yield _longest_step


@intrinsic
def subtract_multiples(
    typing: Any, strip: Any, source: Any, columns: Any, values: Any, count: Any, prime: Any
) -> Any:
    """Subtract from each lane of a strip a sparse row times that lane of the line `source`.

    strip:   uint32 [column, LINE], aligned to 64 bytes; the line `source` holds residues
    columns: uint32 [count], all different, and none of them `source`
    values:  uint16 or uint32 [count], residues
    """

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        words, source, places, data, count, prime = unwrapped(context, b, signature, arguments)
        short = values.dtype == types.uint16
        kind = ir.VectorType(I32, LINE) if short else ir.VectorType(I64, LINE // 2)

        def line_at(column: Any) -> Any:
            return b.bitcast(b.gep(words, [b.mul(column, I64(LINE))]), kind.as_pointer())

        def loop(make_step: Callable[[Any, Any, Any], Step]) -> None:
            step = make_step(b, b.load(line_at(source), align=LINE_BYTES), prime)
            for _, batch, entries in _batches(b, places, data, count):
                lines = [line_at(column) for column in batch]
                old = [b.load(line, align=LINE_BYTES) for line in lines]
                for line, sums, value in zip(lines, old, entries, strict=True):
                    b.store(step(sums, value), line, align=LINE_BYTES)

        if short:
            loop(_short_step)
        else:
            for make_step in long_steps(b, prime):
                loop(make_step)
        return context.get_dummy_value()

    return types.void(strip, types.int64, columns, values, types.int64, types.int64), emit


@intrinsic
def subtract_multiple(
    typing: Any, sums: Any, factor: Any, columns: Any, values: Any, count: Any, prime: Any
) -> Any:
    """Subtract a sparse row times a factor in 1..p-1, and return a bit for each sum that was zero.

    sums:    uint64 [column]
    columns: uint32 [count], all different; `count` is at most WORD
    values:  residues. If they are uint16, a sum grows by less than 2^32, so that 2^32 calls may
             follow one another. If they are uint32, a sum is and stays below p * 2^32.
    """

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        totals, factor, places, data, count, prime = unwrapped(context, b, signature, arguments)
        zeros = cgutils.alloca_once_value(b, I64(0))
        for first, batch, entries in _batches(b, places, data, count):
            targets, bits = [b.gep(totals, [column]) for column in batch], I64(0)
            for index, old in enumerate([b.load(target) for target in targets]):
                value = b.zext(entries[index], I64)
                if values.dtype == types.uint16:
                    new = b.add(old, b.mul(b.sub(prime, factor), value))
                else:
                    product = b.mul(factor, value)
                    borrows = b.icmp_unsigned("<", old, product)
                    borrowed = either(b, borrows, b.shl(prime, I64(32)), I64(0))
                    new = b.add(b.sub(old, product), borrowed)
                b.store(new, targets[index])
                was_zero = b.zext(b.icmp_unsigned("==", old, I64(0)), I64)
                bits = b.or_(bits, b.shl(was_zero, I64(index)))
            b.store(b.or_(b.load(zeros), b.shl(bits, first)), zeros)
        return b.load(zeros)

    return types.int64(sums, types.uint64, columns, values, types.int64, types.int64), emit


@intrinsic
def high_product(typing: Any, left: Any, right: Any) -> Any:
    """Return the upper 64 bits of the product of two uint64."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = b.mul(*(b.zext(argument, wide) for argument in arguments))
        return b.trunc(b.lshr(product, wide(64)), I64)

    return types.uint64(types.uint64, types.uint64), emit

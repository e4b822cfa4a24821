"""The inner loops for a group of rows with the same columns (see `gbla.kernels.direct.groups`).

The group's values are first laid side by side in a *table*, uint32 [row, CHUNK]. A uint16 value is
entered there as its two bytes, each in an int16, and a uint32 value as it is.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gbla.kernels.primitives import emit_prefetch
from gbla.kernels.simd.arithmetic import I32, I64, Uint16
from gbla.kernels.simd.instruction_sets import target_of
from gbla.kernels.simd.products import unwrapped
from gbla.kernels.simd.scatter import LINE, LINE_BYTES, corrector, long_steps, negated_pairs

GROUP = 32  # rows at most: their terms add up to 32 * 2 * 255 * 32760, which `corrector` allows
CHUNK = 528  # columns of the table; not a power of two, or its rows would evict each other
_AHEAD = 32  # columns, by which the lines of a strip are fetched early


def _vector_at(b: Any, base: Any, index: Any, count: int) -> Any:
    kind = ir.VectorType(base.type.pointee, count)
    return b.bitcast(b.gep(base, [index]), kind.as_pointer())


@intrinsic
def enter_matching(
    typing: Any, wanted: Any, terms: Any, values: Any, count: Any, table: Any
) -> Any:
    """Enter values in a table for as long as their terms are those wanted, and return how many.

    wanted, terms: uint32 [count]
    table:         uint32 [count]. Places beyond those that match may be written too.
    """

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        theirs, ours, data, count, target = unwrapped(context, b, signature, arguments)
        done, end = cgutils.alloca_once_value(b, I64(0)), b.append_basic_block()
        for size in (LINE, 1):
            test, body, after = (b.append_basic_block() for _ in range(3))
            b.branch(test)
            b.position_at_end(test)
            at = b.load(done)
            b.cbranch(b.icmp_signed("<=", b.add(at, I64(size)), count), body, after)
            b.position_at_end(body)
            left, right, entries = (
                b.load(_vector_at(b, array, at, size), align=1) for array in (theirs, ours, data)
            )
            if values.dtype == types.uint16:
                wide = b.zext(entries, left.type)
                entries = b.and_(b.or_(wide, b.shl(wide, wide.type(8))), wide.type(0xFF00FF))
            b.store(entries, _vector_at(b, target, at, size), align=1)
            if size > 1:  # these rows come back for their next chunk after all the others
                for array in (ours, data):
                    emit_prefetch(b, b.gep(array, [b.add(at, I64(CHUNK))]))
            differs = b.bitcast(b.icmp_unsigned("!=", left, right), ir.IntType(size))
            with b.if_then(b.icmp_unsigned("!=", differs, differs.type(0)), likely=False):
                b.store(b.add(at, b.zext(b.cttz(differs, cgutils.true_bit), I64)), done)
                b.branch(end)
            b.store(b.add(at, I64(size)), done)
            b.branch(test)
            b.position_at_end(after)
        b.branch(end)
        b.position_at_end(end)
        return b.load(done)

    return types.int64(wanted, terms, values, types.int64, table), emit


@intrinsic
def subtract_table(
    typing: Any, strip: Any, source: Any, rows: Any, columns: Any, table: Any, like: Any, prime: Any
) -> Any:
    """Subtract from each lane of a strip each row j of a table times that lane of line source + j.

    strip:   as for `subtract_multiples`; the `rows` lines from `source` on hold residues
    columns: uint32, at most CHUNK, all different, and none of them among those lines. They
             lie in the scratch space, since _AHEAD more are read and ignored.
    like:    an array of the type of the matrix's values

    A few lines at a time stay in registers while all the rows are applied to them.
    """

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        words, source, rows, places, entries, _, prime = unwrapped(context, b, signature, arguments)
        count = context.make_array(columns)(context, b, arguments[3]).nitems
        short, width = like.dtype == types.uint16, target_of(context).register_bytes
        kind = ir.VectorType(I32, LINE) if short else ir.VectorType(I64, LINE // 2)
        held = {64: 16, 32: 4}.get(width, 2) if short else 4

        def line_at(column: Any) -> Any:
            return b.bitcast(b.gep(words, [b.mul(column, I64(LINE))]), kind.as_pointer())

        def line_of(index: Any) -> Any:
            return line_at(b.zext(b.load(b.gep(places, [index])), I64))

        def loop(step_of: Any, finish: Any) -> None:
            whole = b.and_(count, I64(-held))
            for start, stop, size in ((I64(0), whole, held), (whole, count, 1)):
                with cgutils.for_range_slice(b, start, stop, I64(size)) as (first, _):
                    indices = [b.add(first, I64(k)) for k in range(size)]
                    sums = [cgutils.alloca_once_value(b, b.load(line_of(k))) for k in indices]
                    for index in indices:
                        emit_prefetch(b, line_of(b.add(index, I64(_AHEAD))))
                    with cgutils.for_range(b, rows) as row:
                        step = step_of(row.index)
                        own = b.gep(entries, [b.mul(row.index, I64(CHUNK))])
                        for total, index in zip(sums, indices, strict=True):
                            b.store(step(b.load(total), b.load(b.gep(own, [index]))), total)
                    for total, line in zip(sums, [line_of(k) for k in indices], strict=True):
                        b.store(finish(b.load(total)), line)

        def factors(row: Any) -> Any:
            return b.load(line_at(b.add(source, row)))

        if not short:
            for make in long_steps(b, prime):
                loop(lambda row, make=make: make(b, factors(row), prime), lambda line: line)
            return context.get_dummy_value()
        field = Uint16(b, LINE_BYTES, prime)
        prepared = cgutils.alloca_once(b, field.pairs, size=GROUP)
        with cgutils.for_range(b, rows) as each:
            b.store(negated_pairs(b, factors(each.index), prime), b.gep(prepared, [each.index]))

        def short_step(row: Any) -> Any:
            negated = b.load(b.gep(prepared, [row]))
            return lambda line, entry: b.add(
                line, field.term(negated, b.bitcast(field.splat(entry), field.pairs))
            )

        loop(short_step, corrector(b, prime))
        return context.get_dummy_value()

    whole = types.int64
    return types.void(strip, whole, whole, columns, table, like, whole), emit

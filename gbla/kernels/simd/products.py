"""The two inner loops: sparse and dense dot products whose terms are whole strips.

A *source* is a pair of unknowns, each with a value for every right-hand side of a strip, stored
interleaved as element [STRIP, 2]. A term is a source times two coefficients. Both loops subtract
sums of terms from two outputs at once, so that each load serves twice, and keep the sums in
registers. Where the registers cannot hold a whole strip, a loop makes one pass for each part of it.

Sources and outputs are centred elements, and no coefficient is larger than p/2 in size. A call has
at most MAX_TERMS terms, for which `arithmetic` shows that no sum overflows.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import accumulate, pairwise, product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gbla.kernels.primitives import PAIR, STRIP, emit_prefetch
from gbla.kernels.simd.arithmetic import I1, I32, I64, MAX_TERMS, Arithmetic, Grouped
from gbla.kernels.simd.instruction_sets import InstructionSet, target_of

_SAMPLES = 4  # flags that are read to guess whether a segment has any zero sources
_AHEAD = 640  # words of the packed terms that are prefetched: more than a whole segment

# From a term's number, emits a pointer to its source pair and one to each output's coefficients.
Term = Callable[[Any], tuple[Any, list[Any]]]
Outputs = tuple[int, ...]


def _pair(b: Any, pairs: Any, number: Any) -> Any:
    """Return a pointer to one pair in an array element [pair, STRIP, 2]."""
    return b.gep(pairs, [b.mul(number, I64(PAIR))])


class _Sums:
    """Emits, through the LLVM builder `b`, the sums of two outputs over one part of a strip."""

    def __init__(self, b: Any, target: InstructionSet, kind: type[Arithmetic], prime: Any) -> None:
        count = target.registers
        self.b, self.field = b, kind(b, target.register_bytes, prime)
        self.offsets = [I64(index * self.field.lanes) for index in range(count)]
        self.passes, self.step = STRIP // (count * self.field.lanes), I64(count * self.field.lanes)
        self.slots = [  # [output][register][sum]; LLVM keeps these variables in registers
            [[cgutils.alloca_once(b, z.type) for z in self.field.zeros()] for _ in range(count)]
            for _ in range(2)
        ]

    def parts(self, lanes: Any) -> Iterator[Any]:
        """Emit a loop over the parts with so many lanes: yield the first, with sums of zero."""
        b = self.b
        needed = b.udiv(b.add(lanes, b.sub(self.step, I64(1))), self.step)
        with cgutils.for_range(b, needed if self.passes > 1 else I64(1)) as loop:
            for slots in (*self.slots[0], *self.slots[1]):
                for slot, zero in zip(slots, self.field.zeros(), strict=True):
                    self.b.store(zero, slot)
            yield self.b.mul(loop.index, self.step)

    def pointer(self, base: Any, offset: Any, kind: Any) -> Any:
        """Return the address `offset` elements after `base`, as a pointer to the type `kind`."""
        return self.b.bitcast(self.b.gep(base, [offset]), kind.as_pointer())

    def pair_pointers(self, pair: Any, lane: Any) -> list[Any]:
        """Return a pointer for each register's share of a pair, from right-hand side `lane` on."""
        b = self.b
        row = b.gep(pair, [b.add(lane, lane)])
        return [b.gep(row, [b.add(k, k)]) for k in self.offsets]

    def _factors(self, term: Term, index: Any, lane: Any) -> Iterator[tuple[int, int, Any, Any]]:
        """Yield a term's operand and coefficient for each register and each of its outputs."""
        b, field = self.b, self.field
        pair, places = term(index)
        words = (b.load(b.bitcast(place, field.integer.as_pointer()), align=1) for place in places)
        factors = [field.coefficient(b.bitcast(field.splat(word), field.pairs)) for word in words]
        for register, pointer in enumerate(self.pair_pointers(pair, lane)):
            operand = field.operand(field.load(pointer))
            for output, factor in enumerate(factors):
                yield output, register, operand, factor

    def _update(self, output: int, register: int, change: Callable[..., Any], *more: Any) -> None:
        slots = self.slots[output][register]
        sums = change([self.b.load(slot) for slot in slots], *more)
        for slot, value in zip(slots, sums, strict=True):
            self.b.store(value, slot)

    def add(self, outputs: Outputs, lane: Any, begin: Any, end: Any, term: Term) -> None:
        """Emit the loop that adds the terms begin..end to these outputs."""
        if isinstance(self.field, Grouped):
            self._add_in_groups(self.field, outputs, lane, begin, end, term)
        else:
            with cgutils.for_range_slice(self.b, begin, end, I64(1)) as (index, _):
                for k, register, *factors in self._factors(term, index, lane):
                    self._update(outputs[k], register, self.field.step, *factors)

    def _add_in_groups(
        self, field: Grouped, outputs: Outputs, lane: Any, begin: Any, end: Any, term: Term
    ) -> None:
        b, size, groups = self.b, field.group(), {}
        with cgutils.for_range_slice(b, begin, end, size) as (first, _):
            for k, register, *factors in self._factors(term, first, lane):
                groups[k, register] = cgutils.alloca_once_value(b, field.term(*factors))
            stop = b.add(first, size)
            stop = b.select(b.icmp_signed("<", stop, end), stop, end)
            with cgutils.for_range_slice(b, b.add(first, I64(1)), stop, I64(1)) as (index, _):
                for k, register, *factors in self._factors(term, index, lane):
                    group = groups[k, register]
                    b.store(b.add(b.load(group), field.term(*factors)), group)
            for (k, register), group in groups.items():
                self._update(outputs[k], register, field.gathered, b.load(group))

    def finish(self, output: int, index: int, initial: Any) -> Any:
        """Return `initial` minus the sums in one register of an output, centred."""
        return self.field.finish(initial, [self.b.load(s) for s in self.slots[output][index]])


def _variants(context: Any, b: Any, dtype: Any, prime: Any) -> Iterator[_Sums]:
    """Emit a branch for each arithmetic of a field, of which the prime chooses one when it runs."""
    target, end = target_of(context), b.append_basic_block()
    *special, general = target.arithmetic[dtype]
    for kind in special:
        with b.if_then(b.icmp_unsigned("<", prime, I64(kind.below))):
            yield _Sums(b, target, kind, prime)
            b.branch(end)
    yield _Sums(b, target, general, prime)
    b.branch(end)
    b.position_at_end(end)


def unwrapped(context: Any, b: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return the arguments, with each array replaced by the pointer to its data."""
    return [
        context.make_array(kind)(context, b, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _constants(b: Any, kind: Any, values: list[int]) -> Any:
    """Return a pointer to a table of these values."""
    array = ir.ArrayType(kind, len(values))(values)
    table = cgutils.global_constant(b, b.module.get_unique_name("table"), array)
    table.align = 64
    return b.bitcast(table, kind.as_pointer())


def either(b: Any, flag: Any, first: Any, second: Any) -> Any:
    """Return `first` if the flag is set and else `second`, without a branch."""
    choice = b.select(b.trunc(flag, I1), first, second)
    choice.set_metadata("unpredictable", b.module.add_metadata([]))
    return choice


def _source(b: Any, sources: Any, flags: Any, term: Any) -> tuple[Any, Any]:
    """Return the number of a term's source pair, and that pair's flag."""
    source = b.zext(b.load(b.gep(sources, [term])), I64)
    return source, b.load(b.gep(flags, [source]))


def _mostly_live(b: Any, sources: Any, flags: Any, count: Any) -> Any:
    """Return whether a few sampled sources of a segment are all live."""
    places = (b.udiv(b.mul(count, I64(2 * k + 1)), I64(2 * _SAMPLES)) for k in range(_SAMPLES))
    return b.trunc(reduce(b.and_, (_source(b, sources, flags, k)[1] for k in places)), I1)


def _live_terms(b: Any, sources: Any, flags: Any, ends: list[Any], skip: Any) -> tuple[Any, Any]:
    """Return a list of the terms whose sources are live, and where each run ends in that list.

    They are listed beforehand, without branches, because a branch on each flag in the inner loop
    would often be mispredicted. If `skip` is set, nothing is listed, and the ends are as given.
    """
    chosen, before = (cgutils.alloca_once(b, I32, MAX_TERMS + 1) for _ in range(2))
    bounds = [cgutils.alloca_once_value(b, end) for end in ends]
    with b.if_then(b.not_(skip)):
        found = cgutils.alloca_once_value(b, I64(0))
        b.store(I32(0), before)
        with cgutils.for_range(b, ends[-1]) as loop:
            so_far = b.load(found)
            b.store(b.trunc(loop.index, I32), b.gep(chosen, [so_far]))
            so_far = b.add(so_far, b.zext(_source(b, sources, flags, loop.index)[1], I64))
            b.store(so_far, found)
            b.store(b.trunc(so_far, I32), b.gep(before, [b.add(loop.index, I64(1))]))
        for bound, end in zip(bounds, ends, strict=True):
            b.store(b.zext(b.load(b.gep(before, [end])), I64), bound)
    return chosen, [I64(0), *map(b.load, bounds)]


def _emit_segment(
    sums: _Sums,
    lanes: Any,
    pairs: Any,
    flags: Any,
    words: Any,
    first: Any,
    counts: Any,
    target: Any,
) -> None:
    b, field = sums.b, sums.field
    flag, size = b.gep(flags, [target]), field.integer.width // 32  # words in two coefficients
    lengths = (b.and_(b.lshr(counts, I64(shift)), I64(255)) for shift in (0, 8, 16))
    ends = list(accumulate(lengths, b.add))
    sources = b.gep(words, [first])
    # Where nearly all sources are live, listing them costs more than it saves, unless the list
    # serves several passes. The few others are then replaced by zeros.
    sampled = sums.passes == 1
    takes_all = _mostly_live(b, sources, flags, ends[2]) if sampled else I1(0)
    chosen, bounds = _live_terms(b, sources, flags, ends, takes_all)
    zeros = _constants(b, pairs.type.pointee, [0] * PAIR)
    doubles = b.gep(sources, [ends[2]])
    # Offset so that a term's own number finds its coefficients, as among the doubles.
    singles = b.gep(doubles, [b.mul(ends[0], I64(size))])
    ahead = b.gep(sources, [I64(_AHEAD * size)])

    def term(base: Any, outputs: int, lane: Any, listed: bool, index: Any) -> tuple[Any, list[Any]]:
        number = b.zext(b.load(b.gep(chosen, [index])), I64) if listed else index
        source, is_live = _source(b, sources, flags, number)
        row, tile = _pair(b, pairs, source), b.gep(base, [b.mul(number, I64(size * outputs))])
        if not listed:
            row = either(b, is_live, row, zeros)
        elif not sampled:  # start loading the part of this source that the next pass needs
            emit_prefetch(b, sums.pair_pointers(row, b.add(lane, sums.step))[0])
        # This address moves on by a source and a tile, and so sweeps the segments that follow.
        emit_prefetch(b, b.gep(ahead, [b.mul(number, I64(1 + 2 * size))]))
        return row, [b.gep(tile, [I64(size * k)]) for k in range(outputs)]

    def add_runs(lane: Any, listed: bool) -> None:
        runs = ((doubles, (0, 1)), (singles, (0,)), (singles, (1,)))
        for (base, outputs), span in zip(runs, pairwise(bounds), strict=True):
            sums.add(outputs, lane, *span, partial(term, base, len(outputs), lane, listed))

    with b.if_then(b.icmp_unsigned("!=", bounds[3], I64(0))):
        own = _pair(b, pairs, target)
        old = either(b, b.load(flag), own, zeros)
        nonzero = cgutils.alloca_once_value(b, field.integers(None))
        for lane in sums.parts(lanes):
            if sampled:
                with b.if_else(takes_all) as branches:
                    for listed, branch in enumerate(branches):
                        with branch:
                            add_runs(lane, bool(listed))
            else:
                add_runs(lane, listed=True)
            initials = sums.pair_pointers(old, lane)
            for index, pointer in enumerate(sums.pair_pointers(own, lane)):
                halves = enumerate(field.unzip(field.load(initials[index])))
                result = field.zip(*(sums.finish(k, index, half) for k, half in halves))
                field.store(result, pointer)
                b.store(b.or_(b.load(nonzero), b.bitcast(result, field.integers)), nonzero)
        bits = b.bitcast(b.load(nonzero), ir.IntType(field.lanes * field.integer.width))
        b.store(b.zext(b.icmp_unsigned("!=", bits, bits.type(0)), ir.IntType(8)), flag)


@intrinsic
def subtract_segment(
    typing: Any,
    strip: Any,
    live: Any,
    terms: Any,
    start: Any,
    counts: Any,
    target: Any,
    prime: Any,
    lanes: Any,
) -> Any:
    """Subtract a segment (see `gbla.kernels.splicing.pack`) from the pair `target` of a strip.

    strip:  element [pair, STRIP, 2]; for p < 2^8 it may be int8, with int16 coefficients
    live:   uint8 [pair], 0 or 1. A pair that is not live counts as zero, whatever the strip holds
            there. If the target is written, its flag is set to whether it is nonzero.
    terms:  int32 words. From `start` on come the numbers of the source pairs, and then the
            coefficients, as elements: two for each output that a term enters. If the target is
            among the sources, its old value is used.
    counts: from its lowest byte up, the number of terms that enter both outputs, only the first,
            and only the second. The terms are in that order, and there are 1 to MAX_TERMS in all.
    lanes:  the right-hand sides that count, from the first. The target's others may be left as they
            were, even if it was not live.
    """

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        *data, prime, lanes = unwrapped(context, b, signature, arguments)
        for sums in _variants(context, b, strip.dtype, prime):
            _emit_segment(sums, lanes, *data)
        return context.get_dummy_value()

    return types.void(strip, live, terms, *[types.int64] * 5), emit


@intrinsic
def subtract_dense(
    typing: Any, rows: Any, sources: Any, first: Any, second: Any, count: Any, prime: Any
) -> Any:
    """Subtract from two plain rows their combinations of `count` <= MAX_TERMS source pairs.

    rows:          element [2, STRIP]
    sources:       element [count, STRIP, 2]
    first, second: element [2 * count], the coefficients of each row
    """

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        targets, pairs, *factors, count, prime = unwrapped(context, b, signature, arguments)

        def term(index: Any) -> tuple[Any, list[Any]]:
            return _pair(b, pairs, index), [b.gep(row, [b.add(index, index)]) for row in factors]

        for sums in _variants(context, b, rows.dtype, prime):
            for lane in sums.parts(I64(STRIP)):
                sums.add((0, 1), lane, I64(0), count, term)
                for output, (index, offset) in product(range(2), enumerate(sums.offsets)):
                    row = b.gep(targets, [b.add(lane, I64(output * STRIP))])
                    pointer = sums.pointer(row, offset, sums.field.singles)
                    initial = sums.field.widen(b.load(pointer, align=1))
                    result = sums.field.narrow(sums.finish(output, index, initial))
                    b.store(result, pointer, align=1)
        return context.get_dummy_value()

    return types.void(rows, sources, first, second, types.int64, types.int64), emit

"""Each field's vector arithmetic, as portable LLVM code that names no instruction.

A vector holds `lanes` pairs (x0, x1) of centred elements. A step adds c0*x0 + c1*x1 to each lane's
sum, and after at most MAX_TERMS steps `finish` reduces the sums modulo p, once.

The true sum S does not fit a lane of the integer fields, so they keep two sums. The *exact* one is
S modulo 2^w, where w is the lane's width: it wraps round. The *coarse* one is S / `coarse_unit`
with the low bits of each term dropped, and does not wrap. From the coarse sum `finish` finds a
multiple q*p that is within 2^(w-1) of S. Then S - q*p fits a lane, so the exact sum minus q*p,
wrapping again, is that very number.

For most primes the sum of several steps still fits a lane. A *grouped* arithmetic first adds up
such a group by itself, and so pays for the coarse sum once for each group.

Every method here runs at compile time: its arguments and results are LLVM values.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

MAX_TERMS = 128  # steps between two reductions; the bounds on the sums below rely on it

I1, I8, I16, I32, I64 = map(ir.IntType, (1, 8, 16, 32, 64))
F32, F64 = ir.FloatType(), ir.DoubleType()


class Arithmetic:
    """Emits one field's operations through the builder `b`, for registers of `width` bytes."""

    element: Any  # the LLVM type of an element as it is stored
    integer: Any  # the integer type that is as wide as a lane
    real: Any  # the floating-point type that is as wide as a lane
    below = 2**32  # it serves the primes below this

    def __init__(self, b: Any, width: int, prime: Any) -> None:
        self.b, self.prime = b, prime
        self.lanes = width * 8 // self.integer.width
        self.pairs = ir.VectorType(self.element, 2 * self.lanes)
        self.singles = ir.VectorType(self.element, self.lanes)
        self.integers = ir.VectorType(self.integer, self.lanes)
        self.reals = ir.VectorType(self.real, self.lanes)

    def load(self, address: Any) -> Any:
        """Return the vector of pairs that starts at this address in a strip."""
        return self.b.load(self.b.bitcast(address, self.pairs.as_pointer()), align=1)

    def store(self, pairs: Any, address: Any) -> None:
        """Undo `load`."""
        self.b.store(pairs, self.b.bitcast(address, pairs.type.as_pointer()), align=1)

    def zeros(self) -> list[Any]:
        """Return the sums of no terms."""
        return [self.integers(None), self.integers(None)]

    def operand(self, pairs: Any) -> Any:
        """Prepare a vector of pairs, once for all the sums that it enters."""
        return pairs

    def coefficient(self, pairs: Any) -> Any:
        """Prepare a pair of coefficients that is repeated in every lane."""
        return self.operand(pairs)

    def step(self, sums: list[Any], operand: Any, coefficient: Any) -> list[Any]:
        """Return the sums with c0*x0 + c1*x1 added in each lane."""
        raise NotImplementedError

    def finish(self, initial: Any, sums: list[Any]) -> Any:
        """Return `initial` minus the sums, centred. Both are widened elements."""
        raise NotImplementedError

    def widen(self, singles: Any) -> Any:
        """Return a vector of elements with each widened to a whole lane."""
        raise NotImplementedError

    def narrow(self, values: Any) -> Any:
        """Undo `widen`, for values that are centred."""
        raise NotImplementedError

    def unzip(self, pairs: Any) -> list[Any]:
        """Return the first and the second members of a vector of pairs, widened."""
        return [self.widen(half) for half in self.halves(pairs)]

    def zip(self, first: Any, second: Any) -> Any:
        """Undo `unzip`."""
        order = [lane + half for lane in range(self.lanes) for half in (0, self.lanes)]
        mask = ir.VectorType(I32, len(order))(order)
        return self.b.shuffle_vector(self.narrow(first), self.narrow(second), mask)

    def splat(self, scalar: Any) -> Any:
        """Return a vector that has this scalar in every lane."""
        kind = ir.VectorType(scalar.type, self.lanes)
        first = self.b.insert_element(kind(None), scalar, I32(0))
        return self.b.shuffle_vector(first, first, ir.VectorType(I32, self.lanes)(None))

    def halves(self, pairs: Any) -> list[Any]:
        """Return the first and the second members of a vector of pairs."""
        mask = ir.VectorType(I32, self.lanes)
        return [
            self.b.shuffle_vector(pairs, pairs, mask(list(range(first, 2 * self.lanes, 2))))
            for first in (0, 1)
        ]

    def _call(self, name: str, *vectors: Any) -> Any:
        """Call the LLVM intrinsic of this name on vectors of one type."""
        kind = vectors[0].type
        full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        signature = ir.FunctionType(kind, [kind] * len(vectors))
        return self.b.call(
            cgutils.get_or_insert_function(self.b.module, signature, full_name), vectors
        )

    def _quotient(self, reals: Any, scale: float = 1.0) -> Any:
        """Return reals * scale / p, rounded to a whole number."""
        ratio = self.b.fdiv(self.real(scale), self.b.sitofp(self.prime, self.real))
        return self._call("rint", self.b.fmul(reals, self.splat(ratio)))


class _Integers(Arithmetic):
    """What the two integer fields share.

    A pair of elements is exactly as wide as a lane, so it is taken apart by shifts, which are
    cheaper than shuffles.
    """

    coarse_unit: float  # the part of the true sum that 1 in the coarse sum stands for

    def widen(self, singles: Any) -> Any:
        return self.b.sext(singles, self.integers)

    def narrow(self, values: Any) -> Any:
        return self.b.trunc(values, self.singles)

    def unzip(self, pairs: Any) -> list[Any]:
        b, shift = self.b, self.integers(self.element.width)
        words = b.bitcast(pairs, self.integers)
        return [b.ashr(b.shl(words, shift), shift), b.ashr(words, shift)]

    def zip(self, first: Any, second: Any) -> Any:
        b, width = self.b, self.element.width
        low, high = b.and_(first, self.integers(2**width - 1)), b.shl(second, self.integers(width))
        return b.bitcast(b.or_(low, high), self.pairs)

    def term(self, operand: Any, coefficient: Any) -> Any:
        """Return c0*x0 + c1*x1 in each lane."""
        raise NotImplementedError

    def step(self, sums: list[Any], operand: Any, coefficient: Any) -> list[Any]:
        return self.gathered(sums, self.term(operand, coefficient))

    def gathered(self, sums: list[Any], term: Any) -> list[Any]:
        """Return the sums with a term added, which may be any number that fits a lane.

        The coarse sum is kept in the top 32 bits of a lane, since AVX2 has no wider shift.
        """
        b = self.b
        words = ir.VectorType(I32, self.lanes * self.integer.width // 32)
        coarse = b.add(b.bitcast(sums[1], words), b.ashr(b.bitcast(term, words), words(8)))
        return [b.add(sums[0], term), b.bitcast(coarse, self.integers)]

    def _to_reals(self, integers: Any) -> Any:
        return self.b.sitofp(integers, self.reals)

    def _to_integers(self, reals: Any) -> Any:
        return self.b.fptosi(reals, self.integers)

    def finish(self, initial: Any, sums: list[Any]) -> Any:
        """Needs the coarse sum, in its units, to be within half a lane's range of the true sum."""
        b = self.b
        coarse = b.ashr(sums[1], self.integers(self.integer.width - 32))
        near = self._multiple(coarse, self.coarse_unit)
        return self._centred(b.add(b.sub(initial, sums[0]), near))

    def _multiple(self, value: Any, unit: float) -> Any:
        """Return a multiple of p that is near `value` times `unit`."""
        quotient = self._to_integers(self._quotient(self._to_reals(value), unit))
        return self.b.mul(quotient, self.splat(self.b.trunc(self.prime, self.integer)))

    def _centred(self, value: Any) -> Any:
        b = self.b
        prime = self.splat(b.trunc(self.prime, self.integer))
        value = b.sub(value, self._multiple(value, 1.0))  # within p/2, but for a rounding error
        top = b.lshr(prime, self.integers(1))
        value = b.select(b.icmp_signed(">", value, top), b.sub(value, prime), value)
        return b.select(b.icmp_signed("<=", value, b.sub(top, prime)), b.add(value, prime), value)


class Grouped(_Integers):
    """Adds up as many steps as fit a lane, and gathers them into the two sums as one term.

    With h = p // 2 a step is at most 2h² in size, so ⌊(2^(w-1) - 1) / 2h²⌋ steps fit. A group is
    then no larger than a single step can be for the field's largest prime, and there are no more
    groups than steps, so the field's bounds on both sums hold as they are.
    """

    def group(self) -> Any:
        """Return the steps in a group, as an int64 from 1 to MAX_TERMS."""
        b, half = self.b, self.b.lshr(self.prime, I64(1))
        fitting = b.udiv(I64(2 ** (self.integer.width - 2) - 1), b.mul(half, half))
        return b.select(b.icmp_unsigned("<", fitting, I64(MAX_TERMS)), fitting, I64(MAX_TERMS))


class Uint16(_Integers):
    """For p < 2^16. A step's two int16 products (pmaddwd or smlal) add up to less than 2^31.

    The coarse sum adds those terms divided by 256, so it stays below 128 * 2^23 = 2^30. What it
    drops adds up to less than 128 * 256 = 2^15.
    """

    element, integer, real = I16, I32, F32
    coarse_unit = 256.0

    def term(self, operand: Any, coefficient: Any) -> Any:
        b, wide = self.b, ir.VectorType(I32, 2 * self.lanes)
        return b.add(*self.halves(b.mul(b.sext(operand, wide), b.sext(coefficient, wide))))


class FusedUint16(Uint16):
    """For p < 2^16 with VNNI, where one instruction (vpdpwssd) both multiplies and adds.

    A step is two of those. The one for the coarse sum takes only the coefficients' high bytes, so
    over 256 products that sum is at most 256 * 128 * 32760 < 2^31. What it drops is at most 256 *
    255 * 32760 < 2^31 - 2^23, and rounding in float32 adds under 2^18 to that.
    """

    def coefficient(self, pairs: Any) -> Any:
        return pairs, self.b.ashr(pairs, self.pairs(8))

    def step(self, sums: list[Any], operand: Any, coefficient: Any) -> list[Any]:
        terms = (self.term(operand, part) for part in coefficient)
        return [self.b.add(total, term) for total, term in zip(sums, terms, strict=True)]


class SmallUint16(Grouped, Uint16):
    """For p < 2^15, where a group has 4 steps or more. Below 5793 one group holds a whole sum."""

    below = 2**15


class Bytes(Uint16):
    """For p < 2^8 and strips of int8, which halve what the loop loads. Coefficients stay int16.

    A sum is at most 256 * 127² < 2^22, so it is exact and needs no coarse companion.
    """

    def load(self, address: Any) -> Any:
        kind = ir.VectorType(I8, self.pairs.count)
        stored = self.b.load(self.b.bitcast(address, kind.as_pointer()), align=1)
        return self.b.sext(stored, self.pairs)

    def store(self, pairs: Any, address: Any) -> None:
        super().store(self.b.trunc(pairs, ir.VectorType(I8, self.pairs.count)), address)

    def zeros(self) -> list[Any]:
        return [self.integers(None)]

    def step(self, sums: list[Any], operand: Any, coefficient: Any) -> list[Any]:
        return [self.b.add(sums[0], self.term(operand, coefficient))]

    def finish(self, initial: Any, sums: list[Any]) -> Any:
        return self._centred(self.b.sub(initial, sums[0]))


class Float32(Arithmetic):
    """For p < 2^23, stored as float32 and summed as float64.

    A sum is at most 256 * 2^44 < 2^53, so it is exact and needs no coarse companion.
    """

    element, integer, real = F32, I64, F64

    def zeros(self) -> list[Any]:
        return [ir.VectorType(F64, 2 * self.lanes)(None)]

    def operand(self, pairs: Any) -> Any:
        return self.b.fpext(pairs, ir.VectorType(F64, 2 * self.lanes))

    def step(self, sums: list[Any], operand: Any, coefficient: Any) -> list[Any]:
        return [self._call("fmuladd", operand, coefficient, sums[0])]

    def finish(self, initial: Any, sums: list[Any]) -> Any:
        b = self.b
        prime = self.splat(b.sitofp(self.prime, F64))
        top = self.splat(b.sitofp(b.lshr(self.prime, I64(1)), F64))
        value = b.fsub(initial, b.fadd(*self.halves(sums[0])))
        value = b.fsub(value, b.fmul(self._quotient(value), prime))
        value = b.select(b.fcmp_ordered(">", value, top), b.fsub(value, prime), value)
        low = b.fcmp_ordered("<=", value, b.fsub(top, prime))
        return b.select(low, b.fadd(value, prime), value)

    def widen(self, singles: Any) -> Any:
        return self.b.fpext(singles, self.reals)

    def narrow(self, values: Any) -> Any:
        return self.b.fptrunc(values, self.singles)


class Uint32(Grouped):
    """For p < 2^32. A step's two 32 × 32 → 64-bit products add up to less than 2^63.

    A group has one step for the largest primes, 4 or more below 2^31, and all of them below 2^28.

    The coarse sum adds those terms divided by 2^40, so it stays below 128 * 2^23 = 2^30. What it
    drops adds up to less than 128 * 2^40.

    So all that `finish` converts is below 2^51 in size. Such a number plus 1.5 * 2^52 is a float64
    whose low bits are the integer, which gives conversions where AVX2 has no instruction for them.
    """

    element, integer, real = I32, I64, F64
    coarse_unit = 2.0**40
    _OFFSET, _OFFSET_BITS = 1.5 * 2**52, 0x4338 << 48

    def operand(self, pairs: Any) -> Any:
        return self.unzip(pairs)

    def term(self, operand: Any, coefficient: Any) -> Any:
        return self.b.add(*(self.b.mul(x, c) for x, c in zip(operand, coefficient, strict=True)))

    def _to_reals(self, integers: Any) -> Any:
        moved = self.b.bitcast(self.b.add(integers, self.integers(self._OFFSET_BITS)), self.reals)
        return self.b.fsub(moved, self.reals(self._OFFSET))

    def _to_integers(self, reals: Any) -> Any:
        moved = self.b.bitcast(self.b.fadd(reals, self.reals(self._OFFSET)), self.integers)
        return self.b.sub(moved, self.integers(self._OFFSET_BITS))

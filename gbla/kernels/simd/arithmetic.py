"""Each field's vector arithmetic, as portable LLVM code that names no instruction.

A vector holds `lanes` pairs (x0, x1) of centred elements. A step adds c0*x0 + c1*x1 to each lane's
sum, and after at most MAX_TERMS steps `finish` reduces the sums modulo p, once.

The integer fields keep two sums: the exact one, which wraps round, and a coarse one, which does
not. The coarse one says how many times p to take off the exact one to bring it into range.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

MAX_TERMS = 128

I1, I16, I32, I64 = map(ir.IntType, (1, 16, 32, 64))
F32, F64 = ir.FloatType(), ir.DoubleType()


class Arithmetic:
    """Emits one field's operations through the builder `b`, for registers of `width` bytes."""

    element: Any  # as stored
    integer: Any  # a lane of a sum, as an integer
    real: Any  # and as a float

    def __init__(self, b: Any, width: int, prime: Any) -> None:
        self.b, self.prime = b, prime
        self.lanes = width * 8 // self.integer.width
        self.pairs = ir.VectorType(self.element, 2 * self.lanes)
        self.singles = ir.VectorType(self.element, self.lanes)
        self.integers = ir.VectorType(self.integer, self.lanes)
        self.reals = ir.VectorType(self.real, self.lanes)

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
        raise NotImplementedError

    def finish(self, initial: Any, sums: list[Any]) -> Any:
        """Return `initial` minus the sums, centred. Both are widened elements."""
        raise NotImplementedError

    def widen(self, singles: Any) -> Any:
        raise NotImplementedError

    def narrow(self, values: Any) -> Any:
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
    """A lane holds a pair of elements, or one of them widened. Shifts are cheaper than shuffles."""

    coarse_unit: float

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

    def finish(self, initial: Any, sums: list[Any]) -> Any:
        """The coarse sum is less than half a lane's range away from the exact one."""
        b = self.b
        prime = self.splat(b.trunc(self.prime, self.integer))

        def multiple(value: Any, unit: float) -> Any:
            quotient = self._quotient(b.sitofp(value, self.reals), unit)
            return b.mul(b.fptosi(quotient, self.integers), prime)

        value = b.add(b.sub(initial, sums[0]), multiple(sums[1], self.coarse_unit))
        value = b.sub(value, multiple(value, 1.0))  # within p/2, give or take a rounding error
        top = b.lshr(prime, self.integers(1))
        value = b.select(b.icmp_signed(">", value, top), b.sub(value, prime), value)
        return b.select(b.icmp_signed("<=", value, b.sub(top, prime)), b.add(value, prime), value)


class Uint16(_Integers):
    """p < 2^16, in paired int16 products (pmaddwd or smlal), which add up to less than 2^31.

    The coarse sum adds those over 256, so it is below 2^30 and leaves out less than 2^15.
    """

    element, integer, real = I16, I32, F32
    coarse_unit = 256.0

    def _term(self, operand: Any, coefficient: Any) -> Any:
        b, wide = self.b, ir.VectorType(I32, 2 * self.lanes)
        return b.add(*self.halves(b.mul(b.sext(operand, wide), b.sext(coefficient, wide))))

    def step(self, sums: list[Any], operand: Any, coefficient: Any) -> list[Any]:
        b, term = self.b, self._term(operand, coefficient)
        return [b.add(sums[0], term), b.add(sums[1], b.ashr(term, self.integers(8)))]


class FusedUint16(Uint16):
    """The same where one instruction, vpdpwssd, multiplies and adds: two of them make a step.

    The coarse sum uses the coefficients' high bytes, so it is at most 256 * 128 * 32760 < 2^31.
    It leaves out at most 256 * 255 * 32760 < 2^31 - 2^23; float32 rounding adds under 2^18.
    """

    def coefficient(self, pairs: Any) -> Any:
        return pairs, self.b.ashr(pairs, self.pairs(8))

    def step(self, sums: list[Any], operand: Any, coefficient: Any) -> list[Any]:
        terms = (self._term(operand, part) for part in coefficient)
        return [self.b.add(total, term) for total, term in zip(sums, terms, strict=True)]


class Float32(Arithmetic):
    """p < 2^23, stored as float32 and summed as float64: at most 256 * 2^44 < 2^53, so exactly."""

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


class Uint32(_Integers):
    """p < 2^32, in 32 × 32 → 64-bit products, of which two add up to less than 2^63.

    The coarse sum adds the high halves of those, and so leaves out less than 128 * 2^32.
    """

    element, integer, real = I32, I64, F64
    coarse_unit = 2.0**32

    def operand(self, pairs: Any) -> Any:
        return self.unzip(pairs)

    def step(self, sums: list[Any], operand: Any, coefficient: Any) -> list[Any]:
        b = self.b
        term = b.add(*(b.mul(x, c) for x, c in zip(operand, coefficient, strict=True)))
        return [b.add(sums[0], term), b.add(sums[1], b.ashr(term, self.integers(32)))]


def arithmetic_for(dtype: Any, features: set[str]) -> type[Arithmetic]:
    """Return the arithmetic of an element type, on a processor with these LLVM features."""
    narrow = FusedUint16 if features & {"+avx512vnni", "+avxvnni"} else Uint16
    return {types.int16: narrow, types.float32: Float32, types.int32: Uint32}[dtype]

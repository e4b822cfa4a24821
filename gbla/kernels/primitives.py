"""What every kernel needs: scalar arithmetic, scratch space and bit counts.

A *residue* is a number in 0..p-1, as a `Matrix` stores it. An *element* is the same class modulo p
in its centred form, p//2 - p + 1 .. p//2, stored as int16, float32 or int32. Kernels compute with
elements. As p < 2^32, the product of two is below 2^62 in size and fits an int64.

Kernels check no bounds and allocate nothing. Their arrays are flat, and a comment such as
`element [pair, STRIP, 2]` gives the type and the shape that an array stands for. In their contracts
a range `first..last` of indices leaves out `last`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from schedulers.compiled.jit import internal

STRIP = 64  # right-hand sides that are reduced together, in vector registers
PAIR = 2 * STRIP  # elements of two neighbouring unknowns of a strip, interleaved
NOWHERE = 2**32 - 1  # in a uint32 array of indices: there is none

kernel = internal(_nrt=False)  # kernels never allocate, so they need no reference counts
inlined = internal(_nrt=False, forceinline=True)  # for a kernel that needs its callers' constants


@kernel
def centre(value: int, prime: int) -> int:
    """Return the centred form of a residue in 0..prime-1."""
    return value - prime if value > prime >> 1 else value


@kernel
def residue(element: Any, prime: int) -> int:
    """Return a centred element as a residue in 0..prime-1."""
    value = np.int64(element)
    return value + prime if value < 0 else value  # type: ignore[return-value]


@kernel
def multiply(left: int, right: int, prime: int) -> int:
    """Return the centred product of two centred elements."""
    return centre(left * right % prime, prime)


@kernel
def inverse(value: int, prime: int) -> int:
    """Return the centred inverse of a value that is not a multiple of the prime (by Euclid)."""
    a, b, x, y = value % prime, prime, 1, 0
    while b:
        quotient = a // b
        a, b, x, y = b, a - quotient * b, y, x - quotient * y
    return centre(x % prime, prime)


@kernel
def scaled(value: Any, factor: int, prime: int) -> int:
    """Return the centred product of a stored residue and a centred factor, quickly if that is 1."""
    element = centre(np.int64(value), prime)
    return element if factor == 1 else multiply(element, factor, prime)


@kernel
def fill(array: np.ndarray, value: int) -> None:
    """Set every entry of an array to `value`."""
    for index in range(len(array)):
        array[index] = value


@kernel
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy all of `source` to the beginning of `target`, which is at least as long."""
    for index in range(len(source)):
        target[index] = source[index]


def address_of(context: Any, b: Any, kind: Any, array: Any) -> Any:
    """Emit the address of an array's first byte."""
    return b.bitcast(context.make_array(kind)(context, b, array).data, cgutils.voidptr_t)


@intrinsic
def copy_bytes(typing: Any, source: Any, offset: Any, size: Any, target: Any) -> Any:
    """Copy `size` bytes, from an offset in one array to the beginning of another."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        start = b.gep(address_of(context, b, source, arguments[0]), [arguments[1]])
        cgutils.raw_memcpy(b, address_of(context, b, target, arguments[3]), start, arguments[2], 1)
        return context.get_dummy_value()

    return types.void(source, types.int64, types.int64, target), emit


@kernel
def is_zero(array: np.ndarray) -> bool:
    """Tell whether every entry is zero, as it is in an empty array."""
    found = False
    for index in range(len(array)):  # no early exit, so that it is vectorised
        found |= array[index] != 0
    return not found


@intrinsic
def carve(typing: Any, space: Any, offset: Any, length: Any, dtype: Any) -> Any:
    """Return an array of `length` items at byte `offset` of `space`, and the next free offset.

    This is how a kernel divides its scratch space. The new array is a view, and holds whatever was
    there. Its size is rounded up to 64 bytes; `carved_bytes` gives the space that several need.
    """
    kind = types.Array(dtype.dtype, 1, "C")

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        base = context.make_array(space)(context, b, arguments[0]).data
        element = context.get_data_type(kind.dtype)
        word = ir.IntType(64)
        size = word(context.get_abi_sizeof(element))
        data = cgutils.pointer_add(b, base, arguments[1], element.as_pointer())
        array = context.make_array(kind)(context, b)
        context.populate_array(
            array, data=data, shape=[arguments[2]], strides=[size], itemsize=size, meminfo=None
        )
        end = b.add(arguments[1], b.and_(b.add(b.mul(arguments[2], size), word(63)), word(-64)))
        return context.make_tuple(b, signature.return_type, [array._getvalue(), end])

    return types.Tuple([kind, types.int64])(space, types.int64, types.int64, dtype), emit


def carved_bytes(*sizes: int) -> int:
    """Return the scratch space that pieces of these sizes, in bytes, take."""
    return sum(-(-size // 64) * 64 for size in sizes)


@intrinsic
def named(typing: Any, words: Any, names: Any) -> Any:
    """Return an int64 array as an instance of the named tuple class `names`.

    A task receives only arrays, so its scalars travel as an array with one word for each field.
    """
    count = len(names.instance_class._fields)
    kind = types.NamedUniTuple(types.int64, count, names.instance_class)

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(words)(context, b, arguments[0]).data
        return context.make_tuple(b, kind, [b.load(cgutils.gep(b, data, k)) for k in range(count)])

    return kind(words, names), emit


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """Return the place of the lowest set bit of a nonzero word."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        return b.cttz(arguments[0], cgutils.true_bit)

    return types.int64(types.int64), emit


@intrinsic
def without_lowest_bit(typing: Any, word: Any) -> Any:
    """Return word & (word - 1), which Numba's own subtraction leaves undefined for the top bit."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        return b.and_(arguments[0], b.sub(arguments[0], ir.IntType(64)(1)))

    return types.int64(types.int64), emit


def emit_prefetch(b: Any, pointer: Any) -> None:
    """Emit, through the LLVM builder `b`, a hint that `pointer` will soon be read."""
    address, flag = b.bitcast(pointer, cgutils.voidptr_t), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
    function = cgutils.get_or_insert_function(b.module, kind, "llvm.prefetch.p0")
    b.call(function, [address, flag(0), flag(3), flag(1)])


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start loading an entry into the cache. The index may be out of bounds."""

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, b, arguments[0]).data
        emit_prefetch(b, b.gep(data, [arguments[1]]))
        return context.get_dummy_value()

    return types.void(array, types.int64), emit

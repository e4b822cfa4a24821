"""Atomic operations, waiting and the clock, for compiled code.

The atomic operations take a flat int64 array (or a pointer to int64) and an index. They are
sequentially consistent, and work between processes as between threads.
"""

import platform
import time
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from schedulers.compiled.jit import internal

_INT, _WORD = ir.IntType(32), ir.IntType(64)
_SPINS, _YIELDS = 64, 512
_NAP_STEP, _LONGEST_NAP = 5_000, 1_000_000  # ns
_PAUSES = {"x86_64": ("llvm.x86.sse2.pause", []), "aarch64": ("llvm.aarch64.hint", [_INT(1)])}
_PAUSES["arm64"] = _PAUSES["aarch64"]  # the name that macOS gives the same architecture


def _holds_words(words: Any) -> bool:
    flat = isinstance(words, numba.types.Array) and words.ndim == 1 and words.layout == "C"
    return (flat or isinstance(words, numba.types.CPointer)) and words.dtype == numba.int64


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the address of the element that the first two arguments name."""
    data = arguments[0]
    if isinstance(signature.args[0], numba.types.Array):
        data = context.make_array(signature.args[0])(context, builder, data).data
    return builder.gep(data, [arguments[1]])


def call_c(builder: Any, name: str, *arguments: Any) -> Any:
    """Emit a call of the C function of this name, which returns an int."""
    shape = ir.FunctionType(_INT, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), arguments)


@intrinsic
def atomic_load(typing: Any, words: Any, index: Any) -> Any:
    """Return words[index]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_element(context, builder, signature, arguments), "seq_cst", 8)

    return (numba.int64(words, numba.int64), emit) if _holds_words(words) else None


@intrinsic
def atomic_store(typing: Any, words: Any, index: Any, value: Any) -> Any:
    """Set words[index] to value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = _element(context, builder, signature, arguments)
        builder.store_atomic(arguments[2], element, "seq_cst", 8)
        return context.get_dummy_value()

    return (numba.void(words, numba.int64, numba.int64), emit) if _holds_words(words) else None


@intrinsic
def atomic_add(typing: Any, words: Any, index: Any, value: Any) -> Any:
    """Add value to words[index], and return what it held before."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = _element(context, builder, signature, arguments)
        return builder.atomic_rmw("add", element, arguments[2], "seq_cst")

    return (numba.int64(words, numba.int64, numba.int64), emit) if _holds_words(words) else None


@intrinsic
def compare_and_swap(typing: Any, words: Any, index: Any, expected: Any, new: Any) -> Any:
    """Set words[index] to new if it holds expected, and return whether it did."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = _element(context, builder, signature, arguments)
        outcome = builder.cmpxchg(element, arguments[2], arguments[3], "seq_cst", "seq_cst")
        return builder.extract_value(outcome, 1)

    return (numba.boolean(words, *[numba.int64] * 3), emit) if _holds_words(words) else None


@intrinsic
def pause(typing: Any) -> Any:
    """Tell the processor that this is a spin loop."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if platform.machine() in _PAUSES:
            name, operands = _PAUSES[platform.machine()]
            shape = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
            builder.call(cgutils.get_or_insert_function(builder.module, shape, name), operands)
        return context.get_dummy_value()

    return numba.void(), emit


@intrinsic
def yield_thread(typing: Any) -> Any:
    """Offer this core to another thread."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        call_c(builder, "sched_yield")
        return context.get_dummy_value()

    return numba.void(), emit


@intrinsic
def _nap(typing: Any, nanoseconds: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        time_spec = cgutils.pack_array(builder, [_WORD(0), arguments[0]])
        length = cgutils.alloca_once_value(builder, time_spec)
        call_c(builder, "nanosleep", length, length.type(None))
        return context.get_dummy_value()

    return numba.void(numba.int64), emit


@intrinsic
def clock(typing: Any) -> Any:
    """Return CLOCK_MONOTONIC in nanoseconds, which all processes of a machine share."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        now = cgutils.alloca_once(builder, ir.ArrayType(_WORD, 2))
        call_c(builder, "clock_gettime", _INT(time.CLOCK_MONOTONIC), now)
        seconds, nanoseconds = (builder.load(cgutils.gep(builder, now, 0, k)) for k in (0, 1))
        return builder.add(builder.mul(seconds, _WORD(10**9)), nanoseconds)

    return numba.int64(), emit


@internal
def back_off(attempts: int) -> int:
    """Wait after so many vain attempts, and return one more: spin, yield, sleep ever longer.

    With more threads than cores, the thread that we wait for may need this core.
    """
    if attempts < _SPINS:
        pause()
    elif attempts < _YIELDS:
        yield_thread()
    else:
        _nap(min((attempts - _YIELDS + 1) * _NAP_STEP, _LONGEST_NAP))
    return attempts + 1

"""Atomic operations that a policy can call from compiled code and from plain Python alike.

They take a flat int64 array and an index, are sequentially consistent, and work between processes
as between threads. The Python forms need no care, since a policy in Python runs under one lock.
"""

import time
from collections.abc import Callable
from typing import Any

import numba
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from schedulers.compiled import atomics

_Emit = Callable[..., Any]  # from the builder, an element's address and the operands to the result


def _compiled_as(result: Any, emit: _Emit) -> Callable[[Any], Any]:
    """Give a function of (words, index, integers...) the instruction that Numba emits for it."""

    def register(function: Any) -> Any:
        def typer(words: Any, index: Any, first: Any = None, second: Any = None) -> Any:
            numbers = [kind for kind in (index, first, second) if kind is not None]
            flat = isinstance(words, numba.types.Array) and words.ndim == 1
            fits = (flat or isinstance(words, numba.types.CPointer)) and words.dtype == numba.int64
            whole = all(isinstance(kind, numba.types.Integer) for kind in numbers)
            return result if fits and whole and len(numbers) == count - 1 else None

        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            words, kind = arguments[0], signature.args[0]
            index, *operands = (
                context.cast(builder, value, given, numba.int64)
                for value, given in zip(arguments[1:], signature.args[1:], strict=True)
            )
            if isinstance(kind, numba.types.Array):
                array = context.make_array(kind)(context, builder, words)
                element = cgutils.get_item_pointer(
                    context, builder, kind, array, [index], boundscheck=context.enable_boundscheck
                )
            else:
                element = builder.gep(words, [index])
            value = emit(builder, element, *operands)
            return context.get_dummy_value() if result == numba.void else value

        count = function.__code__.co_argcount
        type_callable(function)(lambda context: typer)
        lower_builtin(function, *[numba.types.Any] * count)(lower)
        return function

    return register


@_compiled_as(numba.int64, lambda builder, at: builder.load_atomic(at, "seq_cst", 8))
def atomic_load(words: Any, index: int) -> int:
    """Return words[index]."""
    return int(words[index])


@_compiled_as(numba.void, lambda builder, at, value: builder.store_atomic(value, at, "seq_cst", 8))
def atomic_store(words: Any, index: int, value: int) -> None:
    """Set words[index] to value."""
    words[index] = value


@_compiled_as(numba.void, lambda builder, at, value: builder.store_atomic(value, at, "release", 8))
def publish(words: Any, index: int, value: int) -> None:
    """Set words[index] after all earlier reads and writes. Later reads may still overtake it."""
    words[index] = value


@_compiled_as(numba.int64, lambda builder, at, step: builder.atomic_rmw("add", at, step, "seq_cst"))
def atomic_add(words: Any, index: int, value: int) -> int:
    """Add value to words[index], and return what it held before."""
    words[index] += value
    return int(words[index] - value)


def _swap(builder: Any, at: Any, expected: Any, new: Any) -> Any:
    return builder.extract_value(builder.cmpxchg(at, expected, new, "seq_cst", "seq_cst"), 1)


@_compiled_as(numba.boolean, _swap)
def compare_and_swap(words: Any, index: int, expected: int, new: int) -> bool:
    """Set words[index] to new if it holds expected, and return whether it did."""
    if words[index] != expected:
        return False
    words[index] = new
    return True


def clock() -> int:
    """Return CLOCK_MONOTONIC in nanoseconds."""
    return time.clock_gettime_ns(time.CLOCK_MONOTONIC)


type_callable(clock)(lambda context: lambda: numba.int64)
lower_builtin(clock)(
    lambda context, builder, signature, arguments: context.compile_internal(
        builder, lambda: atomics.clock(), signature, arguments
    )
)

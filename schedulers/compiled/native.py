"""What the compiled backends need beyond atomics: addresses, C calls, and loading ahead of use."""

import functools
import inspect
import sys
from collections.abc import Iterable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from schedulers.compiled.atomics import call_c

LINE = 8  # the words in a cache line: what different workers write lies this far apart
CPU_WORDS = 63  # the words of a set of CPUs, a bit for each
CPU_LIMIT = 64 * CPU_WORDS

_WORD = ir.IntType(64)


@intrinsic
def words_at(typing: Any, address: Any) -> Any:
    """Return an address as a pointer to int64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], _WORD.as_pointer())

    return numba.types.CPointer(numba.int64)(numba.int64), emit


@intrinsic
def call_entry(typing: Any, entry: Any, table: Any, task: Any, scratch: Any, flag: Any) -> Any:
    """Call the kernel's entry at the first address with the other four."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(_WORD, [_WORD.as_pointer()] * 4)
        pointers = [builder.inttoptr(address, _WORD.as_pointer()) for address in arguments[1:]]
        return builder.call(builder.inttoptr(arguments[0], shape.as_pointer()), pointers)

    return numba.int64(*[numba.int64] * 5), emit


@intrinsic
def current_cpu(typing: Any) -> Any:
    """Return the number of the CPU that runs this thread, or -1 where the system does not say."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if sys.platform != "linux":
            return _WORD(-1)
        return builder.sext(call_c(builder, "sched_getcpu"), _WORD)

    return numba.int64(), emit


@intrinsic
def set_affinity(typing: Any, mask: Any) -> Any:
    """Confine this thread to the set of CPUs at the address `mask`; return 0 if that was done."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if sys.platform != "linux":
            return _WORD(-1)
        mask = builder.inttoptr(arguments[0], _WORD.as_pointer())
        status = call_c(builder, "sched_setaffinity", ir.IntType(32)(0), _WORD(8 * CPU_WORDS), mask)
        return builder.sext(status, _WORD)

    return numba.int64(numba.int64), emit


@functools.cache
def load(*functions: Any) -> None:
    """Compile or load functions of integers and flat int64 arrays, so that no graph waits."""
    for function in functions:
        parameters = inspect.signature(function.py_func).parameters.values()
        function.compile(
            tuple(numba.int64 if p.annotation is int else numba.int64[::1] for p in parameters)
        )


def bit_set(numbers: Iterable[int]) -> np.ndarray:
    """Return CPUs or nodes as the system calls take them: CPU_WORDS words, a bit for each."""
    bits = np.zeros(CPU_LIMIT, np.bool_)
    bits[list(numbers)] = True
    return np.packbits(bits, bitorder="little").view(np.int64)


def members(words: np.ndarray) -> list[int]:
    """Return the numbers in a bit set."""
    return np.unpackbits(words.view(np.uint8), bitorder="little").nonzero()[0].tolist()

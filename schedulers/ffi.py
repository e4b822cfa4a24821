"""For backends on a native runtime: C callbacks and C calls, written in Numba, with no compiler.

Addresses are passed as data, in int64 words, so that the compiled code can be cached on disk.
"""

import ctypes
import functools
import threading
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from schedulers.compiled.entry import c_function
from schedulers.compiled.native import words_at

__all__ = ["Callback", "address_of", "callback", "caller", "words_at"]


class Callback:
    """A function with C's calling convention, which is compiled or loaded at its first use."""

    def __init__(self, function: Callable[..., Any], signature: Any) -> None:
        self._compile = functools.partial(c_function, function, signature, function.__module__)
        self._compiled: Any = None
        self._lock = threading.Lock()

    def load(self) -> Any:
        """Compile the function or load it from disk, if that has not been done, and return it."""
        with self._lock:
            if self._compiled is None:
                self._compiled = self._compile()
            return self._compiled

    @property
    def address(self) -> int:
        """The C function pointer."""
        return int(self.load().address)

    def __call__(self, *arguments: Any) -> Any:
        """Call the function, without the GIL."""
        return self.load().ctypes(*arguments)


def callback(signature: Any) -> Callable[[Callable[..., Any]], Callback]:
    """Make a module-level function a `Callback`, given a signature such as `void(int64)`."""
    return lambda function: Callback(function, signature)


def caller(signature: Any, fixed: int | None = None) -> Any:
    """Return `call(address, (arguments...))`, by which compiled code calls a C function pointer.

    `signature` holds Numba's types of numbers, or `void` as the result; a pointer is an `int64`.
    A variadic function needs `fixed`, the number of its parameters before the dots.
    """

    def emit(context: Any, builder: Any, called: Any, values: Any) -> Any:
        arguments = [
            context.cast(builder, builder.extract_value(values[1], index), given, wanted)
            for index, (given, wanted) in enumerate(
                zip(called.args[1], signature.args, strict=True)
            )
        ]
        void = signature.return_type == numba.void
        shape = ir.FunctionType(
            ir.VoidType() if void else context.get_value_type(signature.return_type),
            [argument.type for argument in arguments[:fixed]],
            var_arg=fixed is not None,
        )
        result = builder.call(builder.inttoptr(values[0], shape.as_pointer()), arguments)
        return context.get_dummy_value() if void else result

    @intrinsic
    def call(typing: Any, address: Any, arguments: Any) -> Any:
        if isinstance(arguments, numba.types.BaseTuple) and len(arguments) == len(signature.args):
            return signature.return_type(numba.int64, arguments), emit
        return None

    return call


def address_of(function: Any) -> int:
    """Return the address of a function of a `ctypes` library, or of a `ctypes` callback."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0

"""Ctrl-C and SIGTERM while the main thread is in compiled code.

Python handles a signal only between bytecodes. So while a graph runs, a handler in C stands in
front of Python's: it sets the job's flag, which ends the compiled code, and passes the signal on.
That is done only for a signal whose handler in Python is known to raise an exception.
"""

import contextlib
import ctypes
import functools
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from schedulers.compiled.atomics import atomic_load, atomic_store, call_c
from schedulers.compiled.entry import c_function
from schedulers.compiled.native import words_at
from schedulers.tasks.job import address_of

_SYMBOL = "schedulers_interrupt_flag"  # cached code cannot hold an address, but it can hold a name
_flag_address = np.zeros(1, np.int64)
binding.add_symbol(_SYMBOL, _flag_address.ctypes.data)
# `signal.getsignal` tries to make an enum of each handler, which takes microseconds.
_handler_of = sys.modules["_signal"].getsignal
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


@intrinsic
def _flag_pointer(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.add_global_variable(builder.module, ir.IntType(64), _SYMBOL)

    return numba.types.CPointer(numba.int64)(), emit


@intrinsic
def _tell_python(typing: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return call_c(builder, "PyErr_SetInterruptEx", arguments[0])  # safe in a signal handler

    return numba.int32(numba.int32), emit


def _on_interrupt(number: int) -> None:
    _tell_python(number)
    address = atomic_load(_flag_pointer(), 0)
    if address:
        atomic_store(words_at(address), 0, 1)


@functools.cache
def interrupt_handler() -> Any:
    """Return the handler, compiling or loading it at first."""
    return c_function(_on_interrupt, numba.void(numba.int32), __name__)


def exit_on_signal(number: int, frame: Any) -> None:
    """A handler for SIGTERM that unwinds as Ctrl-C does, and also ends a graph that is running."""
    sys.exit(128 + number)


@contextlib.contextmanager
def set_on_interrupt(flag: np.ndarray) -> Iterator[None]:
    """Within this block, set flag[0] on a signal that will raise an exception here."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    raising = signal.default_int_handler, exit_on_signal
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if _handler_of(n) in raising]
    before = {number: _set_handler(number, interrupt_handler().address) for number in numbers}
    try:
        _flag_address[0] = address_of(flag)
        yield
    finally:
        _flag_address[0] = 0
        for number, handler in before.items():
            _set_handler(number, handler)

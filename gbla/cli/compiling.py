"""Telling the user that a command is slow because it compiles, and how much longer that takes."""

import contextlib
import sys
import time
from collections.abc import Iterator

from numba.core import event
from numba.core.dispatcher import Dispatcher

from schedulers.compiled.code_cache import code_cache, is_writable
from schedulers.compiled.linking import COMPILING
from schedulers.support.progress import progress

# Numba translates the functions one by one, and LLVM then works on them all with no news.
_TRANSLATING = 0.55  # of the time


def _sizes(first: Dispatcher) -> dict[Dispatcher, int]:
    """Return the length of the bytecode of a function, and of all that it calls by name."""
    sizes, pending = {}, [first]
    while pending:
        if (function := pending.pop()) not in sizes:
            code, scope = function.py_func.__code__, function.py_func.__globals__
            sizes[function] = len(code.co_code)
            pending += (f for f in map(scope.get, code.co_names) if isinstance(f, Dispatcher))
    return sizes


class _Estimate(event.Listener):
    """The share of one compilation that is done, by the bytecode that has been translated."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._left: dict[Dispatcher, int] = {}
        self._total, self._rate = 0, 0.0

    def on_start(self, started: event.Event) -> None:
        function = started.data["dispatcher"]
        if not self._total and not str(function.py_func.__module__).startswith("numba."):
            self._left = _sizes(function)
            self._total = sum(self._left.values())

    def on_end(self, ended: event.Event) -> None:
        if self._left.pop(ended.data["dispatcher"], 0):
            translated = 1 - sum(self._left.values()) / self._total
            self._rate = _TRANSLATING * translated / (time.monotonic() - self._began)

    def share(self) -> float:
        return min(0.95, self._rate * (time.monotonic() - self._began))


class _Announcer(event.Listener):
    def __init__(self, program: str) -> None:
        self._program, self._announced = program, False
        self._open: list[contextlib.ExitStack] = []  # Numba's lock makes compilations nest

    def on_start(self, started: event.Event) -> None:
        if not self._announced:
            self._announced = True
            fate = "kept for the next runs"
            if not is_writable(code_cache()):
                fate = f"{code_cache()} cannot be written: set NUMBA_CACHE_DIR to a folder that can"
            news = f"{self._program}: compiling for this machine ({fate})"
            print(news, file=sys.stderr, flush=True)
        self._open.append(stack := contextlib.ExitStack())
        if len(self._open) == 1:
            estimate = _Estimate()
            stack.enter_context(event.install_listener("numba:compile", estimate))
            bar = stack.enter_context(progress("compiling", 1, alone=True))
            stack.enter_context(bar.following(estimate.share))

    def on_end(self, ended: event.Event) -> None:
        self._open.pop().close()


@contextlib.contextmanager
def announcing_compilation(program: str) -> Iterator[None]:
    """Say once on standard error that kernels are being compiled, and show a bar for long ones."""
    with event.install_listener(COMPILING, _Announcer(program)):
        yield

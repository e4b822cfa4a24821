"""Telling the user that a command is slow because it compiles, and that this happens once."""

import contextlib
import sys
from collections.abc import Iterator

from numba.core import event

from schedulers.compiled.code_cache import code_cache, is_writable
from schedulers.compiled.linking import COMPILING


class _Announcer(event.Listener):
    def __init__(self, program: str) -> None:
        self._program, self._announced = program, False

    def on_start(self, started: event.Event) -> None:
        if not self._announced:
            self._announced = True
            fate = "kept for the next runs"
            if not is_writable(code_cache()):
                fate = f"{code_cache()} cannot be written: set NUMBA_CACHE_DIR to a folder that can"
            news = f"{self._program}: compiling for this machine ({fate})"
            print(news, file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        pass


@contextlib.contextmanager
def announcing_compilation(program: str) -> Iterator[None]:
    """Print one line on standard error if anything of ours has to be compiled."""
    with event.install_listener(COMPILING, _Announcer(program)):
        yield

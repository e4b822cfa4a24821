"""What every command does around its work: exit codes, short errors, news of compilation."""

import contextlib
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from schedulers.environment import without_binding

BAD_INPUT, FAILED = 2, 1


def _fate_of_code() -> str:
    from schedulers.compiled.code_cache import code_cache

    folder = code_cache().absolute()
    nearest = next(place for place in (folder, *folder.parents) if os.path.exists(place))
    if nearest.is_dir() and os.access(nearest, os.W_OK):  # the rest is made with the first code
        return "kept for the next runs"
    return f"{code_cache()} cannot be written: set NUMBA_CACHE_DIR to a folder that can"


@contextlib.contextmanager
def announcing_compilation(program: str) -> Iterator[None]:
    """Name on standard error each module that Numba has to compile. This imports Numba."""
    from numba.core import event

    class Announcer(event.Listener):
        def __init__(self) -> None:
            self.depth = 0  # Numba compiles under a lock, so events nest even across threads
            self.announced: set[str] = set()

        def on_start(self, started: event.Event) -> None:
            module = started.data["dispatcher"].py_func.__module__ or ""
            ours = module.startswith(("gbla.", "schedulers.", "experiments."))
            if self.depth == 0 and ours and module not in self.announced:
                why = "" if self.announced else f" for this machine ({_fate_of_code()})"
                print(f"{program}: compiling {module}{why}", file=sys.stderr, flush=True)
                self.announced.add(module)
            self.depth += 1

        def on_end(self, ended: event.Event) -> None:
            self.depth -= 1

    with event.install_listener("numba:compile", Announcer()):
        yield


@contextlib.contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """Let `kill` unwind as Ctrl-C does, so that half-written files and workers go away."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    from schedulers.tasks.interrupt import exit_on_signal  # this imports Numba

    before = signal.signal(signal.SIGTERM, exit_on_signal)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextlib.contextmanager
def _short_warnings(program: str) -> Iterator[None]:
    """Print a warning about an input as one line, without Python's file and line."""
    from schedulers.support.streams import InputWarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, InputWarning):
            print(f"{program}: warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *place, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        usual, warnings.showwarning = warnings.showwarning, show
        yield


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return f"out of memory: {error}".removesuffix(": ")
    return str(error) or type(error).__name__


def run_command(
    function: Callable[[], int | None],
    program: str = "gbla",
    prepare: Callable[[], None] | None = None,
) -> int:
    """Call a command and return its exit code: its own or 0, 2 for bad input, 1 for a failure.

    Numba is imported between `prepare`, which may set its variables, and the command. With
    GBLA_TRACEBACK set, errors keep their traceback.
    """
    try:
        if prepare is not None:
            prepare()
        with (
            without_binding(),
            _exiting_on_sigterm(),
            announcing_compilation(program),
            _short_warnings(program),
        ):
            code = function()
        sys.stdout.flush()
        return code or 0
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except (ValueError, RuntimeError, OSError, MemoryError) as error:
        if os.environ.get("GBLA_TRACEBACK"):
            raise
        if isinstance(error, OSError):
            try:
                sys.stdout.flush()
            except OSError:  # Python would try again at exit, and complain
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # the reader has seen enough, as `head` does
            return 128 + signal.SIGPIPE
        print(f"{program}: error: {_describe(error)}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, ValueError) else FAILED

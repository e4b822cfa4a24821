"""What every command does around its work: exit codes, short errors, and text in any locale."""

import atexit
import codecs
import contextlib
import gc
import io
import os
import signal
import sys
import threading
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from schedulers.environment import without_binding

BAD_INPUT, FAILED = 2, 1
_PLAIN = {
    **{"×": "x", "−": "-", "–": "-", "—": "-", "·": "*", "÷": "/", "±": "+-", "µ": "u", "│": "|"},
    **{"≤": "<=", "≥": ">=", "≈": "~", "→": "->", "∞": "inf", "†": "+", "‡": "#", "§": "$"},
    **{"‘": "'", "’": "'", "“": '"', "”": '"', "█": "#"},
}


def _plain_spelling(error: UnicodeError) -> tuple[str | bytes, int]:
    """Stand in for the first character that an output's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff":  # a byte of a file's name, which goes out as it came in
        return bytes([ord(character) - 0xDC00]), error.start + 1
    if "─" <= character <= "▟":  # the lines of a table, or a bar
        return _PLAIN.get(character, "-"), error.start + 1
    letters = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _PLAIN.get(character) or letters or ascii(character)[1:-1], error.start + 1


def print_in_any_locale() -> None:
    """Let standard output and error spell in ASCII what their encoding cannot write."""
    codecs.register_error("gbla-plain", _plain_spelling)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="gbla-plain")


def _import_numba() -> None:
    """Import Numba, whose many objects last for good and so are not worth collecting."""
    if "numba" not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            import schedulers.compiled.jit  # noqa: F401
        finally:
            gc.freeze()
            gc.enable()
        atexit.register(gc.freeze)  # which spares the collections while the interpreter ends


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
        with without_binding():
            _import_numba()
        from gbla.cli.compiling import announcing_compilation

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

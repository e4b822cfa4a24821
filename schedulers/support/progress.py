"""A progress bar with the time left, for work that turns out to take more than a moment.

It appears on standard error if that is a terminal, and in a notebook, and is erased at the end.
`GBLA_PROGRESS=0` turns it off, and `GBLA_PROGRESS=1` shows it wherever standard error goes.
"""

import contextlib
import contextvars
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

DELAY = 2.0  # seconds of work before a bar appears
_INTERVAL = 0.25  # seconds between two drawings
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"
_SHORT_FORMAT = "{desc}: {percentage:.0f}%, {remaining} left"  # where bars share a line


def is_shown() -> bool:
    """Return whether anyone would see a bar."""
    if (choice := os.environ.get("GBLA_PROGRESS")) in ("0", "1"):
        return choice == "1"
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    with contextlib.suppress(AttributeError, ValueError):  # standard error is missing or closed
        return in_notebook or sys.stderr.isatty()
    return False


class Bar:
    """The state of some work. Its owner may change `label`, `total` and `done` at any time."""

    def __init__(self, label: str, total: float, outer: "Bar | None", alone: bool = False) -> None:
        self.label, self.total, self.done = label, total, 0.0
        self.outer, self.alone = outer, alone
        self.inner: Bar | None = None
        self._began = time.monotonic()
        self._poll: Callable[[], float] = float

    def restart(self, label: str, total: float) -> None:
        """Go on to other work, whose speed says nothing about the last."""
        self.label, self.total, self.done, self._began = label, total, 0.0, time.monotonic()

    def advance(self, amount: float) -> None:
        self.done += amount

    @contextlib.contextmanager
    def following(self, poll: Callable[[], float]) -> Iterator[None]:
        """Within this block, add to `done` what `poll` returns, called from another thread."""
        self._poll = poll
        try:
            yield
        finally:
            self._poll = float

    def text(self, width: int) -> str:
        """Return one line for this bar and for those within it that have lasted."""
        from tqdm import tqdm

        elapsed, total, inner = time.monotonic() - self._began, self.total, self.inner
        tail, innermost = "", inner
        while innermost is not None and innermost.inner is not None:
            innermost = innermost.inner
        if innermost and innermost.alone and time.monotonic() - innermost._began > DELAY / 2:
            return innermost.text(width)
        if inner is not None and time.monotonic() - inner._began > DELAY / 2:
            tail = f"; {inner.text(width)}"
        if total <= 0:
            return f"{self.label}: {tqdm.format_interval(elapsed)} so far{tail}"
        done = min(total, self.done + self._poll())
        shape = _SHORT_FORMAT if tail or (self.outer and not self.alone) else _FORMAT
        plain = "utf" not in (getattr(sys.stderr, "encoding", None) or "").lower()
        line = tqdm.format_meter(done, total, elapsed, width, self.label, plain, bar_format=shape)
        return f"{line}{tail}"


def _columns() -> int:
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return min(120, os.get_terminal_size(sys.stderr.fileno()).columns or 100) - 1
    return 100


def _draw(bar: Bar, stream: Any, stop: threading.Event) -> None:
    drawn = 0
    with contextlib.suppress(OSError, ValueError):  # a lost terminal must not end the work
        while not stop.wait(_INTERVAL if drawn else DELAY):
            width = _columns()
            line = bar.text(width)[:width]
            print(f"\r{line:<{min(drawn, width)}}", end="", file=stream, flush=True)
            drawn = len(line)
        if drawn:
            print(f"\r{'':<{drawn}}\r", end="", file=stream, flush=True)


_current: contextvars.ContextVar[Bar | None] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def progress(label: str, total: float, alone: bool = False) -> Iterator[Bar]:
    """Show the progress of this block towards `total`, in any unit, or 0 if that is unknown.

    A thread of its own draws, so the bar moves while the caller is in compiled code. A bar opened
    within another shares its line, or with `alone` has the line to itself. Do not keep one open
    across a `yield`.
    """
    outer = _current.get()
    bar, stop, painter = Bar(label, total, outer, alone), threading.Event(), None
    if outer is not None:
        outer.inner = bar
    elif is_shown():
        painter = threading.Thread(target=_draw, args=(bar, sys.stderr, stop), daemon=True)
        painter.start()
    token = _current.set(bar)
    try:
        yield bar
    finally:
        _current.reset(token)
        if outer is not None:
            outer.inner = None
        while alone and outer is not None:  # its time says nothing about their speed
            outer._began += time.monotonic() - bar._began
            outer = outer.outer
        if painter is not None:
            stop.set()
            painter.join()

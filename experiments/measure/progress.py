"""Progress with the time left: a bar on a terminal or in a notebook, and lines in a log."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator

from schedulers.support.progress import Bar, is_shown, progress

_LABEL = 48  # characters
_QUIET = 30.0  # seconds between two lines of a log, where steps are not counted


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}".removeprefix("0:")


class Meter:
    """Counts steps; or time, once it is told how much may be left."""

    def __init__(self, bar: Bar | None, total: int, log: bool, budget: float) -> None:
        self._bar, self._total, self._done, self._log = bar, total, 0, log
        self._began, self._printed = time.monotonic(), -math.inf
        self._taken = 0  # the steps that took time, and were not found done
        self._end: float | None = None
        self._deadline = self._began + budget

    def _update(self) -> None:
        if self._bar is None:
            return
        if self._end is None:
            self._bar.done, self._bar.total = self._taken, self._taken + self._total - self._done
        else:
            self._bar.done, self._bar.total = (
                time.monotonic() - self._began,
                self._end - self._began,
            )

    def doing(self, text: str) -> None:
        if self._bar is not None:
            self._bar.label = text if len(text) <= _LABEL else f"{text[: _LABEL - 3]}..."
        self._update()

    def more(self, steps: int) -> None:
        """Add steps that were not foreseen."""
        self._total += steps

    def expect(self, seconds: float) -> None:
        """Say that the work ends within so many seconds, after an unknown number of steps."""
        self._end = time.monotonic() + seconds

    def done(self, text: str = "", steps: int = 1, routine: bool = False) -> None:
        """Count steps. Of `routine` news a log gets only a line now and then."""
        self._done += steps
        self._taken += steps * bool(text)
        self._total, now = max(self._total, self._done), time.monotonic()
        self._update()
        if not (text and self._log) or (routine and now - self._printed < _QUIET):
            return
        self._printed, state = now, f"{self._done}/{self._total}"
        if self._end is not None:
            state = f"{_clock(now - self._began)}, up to {_clock(max(0, self._end - now))} left"
        elif self._taken:
            left = (now - self._began) / self._taken * (self._total - self._done)
            state += f", {_clock(max(0.0, min(left, self._deadline - now)))} left"
        print(f"[{state}] {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def meter(total: int, shown: bool = True, budget: float = math.inf) -> Iterator[Meter]:
    if shown and is_shown():
        with progress("measuring", total) as bar:
            yield Meter(bar, total, False, budget)
    else:
        yield Meter(None, total, shown, budget)

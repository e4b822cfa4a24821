"""A progress bar on a terminal or in a notebook, and a line for each step in a log."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


class Meter:
    """Counts steps. It redraws only when told something, and so never during a measurement."""

    def __init__(self, progress: Progress | None, total: int, log: bool) -> None:
        self._progress, self._total, self._done, self._log = progress, total, 0, log
        if progress is not None:
            self._task = progress.add_task("", total=total)

    def doing(self, text: str) -> None:
        if self._progress is not None:
            counts: dict[str, Any] = {"completed": self._done, "total": self._total}
            self._progress.update(self._task, description=text, refresh=True, **counts)

    def more(self, steps: int) -> None:
        """Add steps that were not foreseen."""
        self._total += steps

    def done(self, text: str = "", steps: int = 1) -> None:
        self._done += steps
        if text and self._log:
            print(f"[{self._done}/{self._total}] {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def meter(total: int, shown: bool = True) -> Iterator[Meter]:
    console = Console(stderr=True)
    if not shown or not console.is_terminal:
        yield Meter(None, total, shown and not console.is_jupyter)
        return
    columns = BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn()
    text = TextColumn("{task.description}", markup=False)
    with Progress(*columns, text, console=console, auto_refresh=False, transient=True) as progress:
        yield Meter(progress, total, False)

"""The seconds that a suite, and each of its tables, may still take in this invocation."""

import contextlib
import math
import time
from collections.abc import Collection, Iterator

from experiments.suites.file import Suite


class Budget:
    def __init__(self, suite: Suite) -> None:
        self._deadline = time.monotonic() + suite.budget
        self._left = {title: table.get("budget", math.inf) for title, table in suite.tables.items()}

    def left(self, tables: Collection[str]) -> float:
        """Return the seconds left for a run that belongs to these tables: the most of any."""
        own = max(self._left[title] for title in tables)
        return max(0.0, min(own, self._deadline - time.monotonic()))

    @contextlib.contextmanager
    def charged(self, tables: Collection[str]) -> Iterator[None]:
        """Take the time that a `with` block lasts from the table that has most left."""
        payer, began = max(tables, key=self._left.__getitem__), time.monotonic()
        try:
            yield
        finally:
            self._left[payer] -= time.monotonic() - began

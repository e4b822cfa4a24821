"""The samples that a directory holds, and so which a configuration still needs."""

import collections
from collections.abc import Iterator

from experiments.configuration import Configuration
from experiments.store.append_log import AppendLog
from experiments.store.csv_io import CsvRow
from experiments.store.schemas import FAILURES, NOT_TRIED, OK
from experiments.suites.plan import Entry


class History:
    """The rows of runs.csv, and what this invocation has given up on."""

    def __init__(self, runs: AppendLog, retry: bool) -> None:
        self.runs = runs
        self.given_up: set[Configuration] = set()
        self._open = NOT_TRIED + (FAILURES if retry else ())
        self._disturbed: collections.Counter[Configuration] = collections.Counter()

    def stored(self, configuration: Configuration) -> Iterator[CsvRow]:
        """Yield the repetitions that stand, up to the first that is missing."""
        repetition, identifier = 0, configuration.identifier
        while (row := self.runs.get(identifier, repetition)) and row["status"] not in self._open:
            yield row
            repetition += 1

    def next_repetition(self, configuration: Configuration) -> int:
        return sum(1 for _ in self.stored(configuration))

    def times(self, configuration: Configuration) -> list[float]:
        """Return the seconds of all its good samples, disturbed or not, for forecasts."""
        return [row["seconds"] for row in self.stored(configuration) if row["status"] == OK]

    def rounds(self, configuration: Configuration) -> list[int | None]:
        """Return the round of each sample that counts. Those of a shared process have none."""
        good = (row for row in self.stored(configuration) if row["status"] == OK)
        return [row.get("round") for row in good if not row.get("disturbed")]

    def last_round(self, matrix: str) -> int:
        """Return the latest round on a matrix, which may have been cut short; 0 before any."""
        own = (row for row in self.runs.rows if row["matrix"] == matrix)
        return max((row.get("round") or 0 for row in own), default=0)

    def add(self, configuration: Configuration, row: CsvRow) -> None:
        self.runs.add(row)
        self._disturbed[configuration] += bool(row.get("disturbed"))
        if row["status"] != OK:
            self.given_up.add(configuration)

    def allows(self, entry: Entry) -> bool:
        """Return whether one more sample may be taken.

        On a machine that stays busy, an invocation gives up after twice the samples asked for.
        """
        run = entry.configuration
        if run in self.given_up or any(row["status"] != OK for row in self.stored(run)):
            return False
        count = len(self.rounds(run))
        # By the serial time if there is one, so that rivals get the same number of repetitions.
        each = sum((self.times(run.baseline()) or self.times(run))[:1])
        most = max(1, entry.repeat_within / each) if each else entry.repeat
        patience = 2 * min(entry.repeat, most) + count
        return (count == 0 or count + 1 <= most) and self._disturbed[run] < patience

    def wants(self, entry: Entry) -> bool:
        """Return whether some of the repetitions that were asked for are still to be taken."""
        return len(self.rounds(entry.configuration)) < entry.repeat and self.allows(entry)

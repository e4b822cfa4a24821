"""The samples that a directory holds, and so which a configuration still needs.

Samples that were taken on other CPUs, or with a plug-in that has been edited since, stay in the
file and count for nothing here.
"""

import collections
import itertools
import json
from collections.abc import Iterator
from typing import Any

from experiments.configuration import Configuration, algorithm_words, plain_name
from experiments.store.csv_io import CsvRow
from experiments.store.directory import Directory, warn
from experiments.store.results import completed, round_of
from experiments.store.schemas import FAILURES, NOT_TRIED, OK, RUNS
from experiments.suites.plan import Entry, Plan
from experiments.workloads.lookup import workload_class
from experiments.workloads.plugins import source_digest, source_files
from schedulers import registry


def _users_classes(plan: Plan, label: str) -> dict[str, type]:
    """Return the classes of a workload and of the schedulers that run it, other than ours."""
    subject, entries = plan.subjects[label], plan.whole or plan.entries
    found: dict[str, type] = {}
    if subject.source_digest:
        found[subject.name] = workload_class(subject.place)
    for name in {e.configuration.scheduler for e in entries if e.configuration.workload == label}:
        if name not in registry.BUILT_IN and (kind := _scheduler_class(name)):
            found[plain_name(name)] = kind
    return found


def _scheduler_class(name: str) -> type | None:
    try:
        return registry.backend(name)
    except ValueError:  # it will be recorded as unavailable
        return None


class History:
    """The rows of runs.csv, and what this invocation has given up on."""

    def __init__(self, plan: Plan, directory: Directory, retry: bool) -> None:
        self.runs = directory.open_log(RUNS)
        self.given_up: set[Configuration] = set()
        self.software: dict[str, str] = {}  # the id that new rows get, by workload
        self._open = NOT_TRIED + (FAILURES if retry else ())
        self._disturbed: collections.Counter[Configuration] = collections.Counter()
        self._rows: dict[str, dict[int, CsvRow]] = collections.defaultdict(dict)
        self._last: dict[str, int] = {}
        self._texts: dict[str, bytes] = {}  # of the plug-ins' files
        plugins = {}
        for label in dict.fromkeys(entry.configuration.workload for entry in plan.entries):
            classes = _users_classes(plan, label)
            digests = {name: source_digest(kind) for name, kind in classes.items()}
            plugins[label] = {name: digest for name, digest in digests.items() if digest}
            self.software[label] = directory.software_with(plugins[label])
            for kind in classes.values():
                self._texts |= source_files(kind)
        recorded, causes = directory.recorded_software(), set()
        cpus = directory.circumstances["cpus"]
        for row in map(completed, self.runs.rows):
            self._note_round(row)
            now = plugins.get(row["workload"])
            if now is None or row["status"] in NOT_TRIED:
                own = set()
            else:
                then = recorded.get(row.get("software") or "", {}).get("plugins", {})
                own = {f"with other source of {n}" for n in then if now.get(n, then[n]) != then[n]}
                if (row.get("cpus") or cpus) != cpus:
                    own.add(f"on the CPUs {row['cpus']}, and these are {cpus}")
            causes |= own
            if not own:
                self._rows[row["configuration"]][row["repetition"]] = row
        for cause in sorted(causes):
            warn(
                f"{directory.path} has results that were taken {cause}. They stay, apart from "
                "the new ones, and do not count towards them"
            )

    def check_sources(self) -> None:
        """Refuse to go on if a plug-in has been edited, since new processes would run that."""
        for path, text in self._texts.items():
            with open(path, "rb") as file:
                if file.read() != text:
                    raise ValueError(
                        f"{plain_name(path)} was edited while it was being measured; the earlier "
                        "rounds are kept, and the same command measures the new text afresh"
                    )

    def _note_round(self, row: CsvRow) -> None:
        if row.get("round") is not None:
            self._last[row["workload"]] = max(row["round"], self._last.get(row["workload"], 0))

    def last_round(self, label: str) -> int:
        """Return the latest round on a workload, which may have been cut short; -1 before any."""
        return self._last.get(label, -1)

    def stored(self, configuration: Configuration) -> list[CsvRow]:
        """Return the runs that stand."""
        own = self._rows[configuration.identifier].values()
        return [row for row in own if row["status"] not in self._open]

    def current(self, configuration: Configuration) -> list[CsvRow]:
        """Return those of them that new runs can be pooled with."""
        software = self.software[configuration.workload]
        return [row for row in self.stored(configuration) if row.get("software") == software]

    def _free(self, identifier: str) -> Iterator[int]:
        """Yield the numbers for new repetitions: first those of rows that are to be replaced."""
        for number in itertools.count():
            old = self.runs.get(identifier, number)
            if old is None or (old["status"] in self._open and number in self._rows[identifier]):
                yield number

    def add(self, *samples: tuple[Configuration, CsvRow]) -> None:
        """Number the rows and store them, all or none."""
        free = {run: self._free(run.identifier) for run, _ in samples}
        for run, row in samples:
            row["repetition"] = next(free[run])
        self.runs.add(*(row for _, row in samples))
        for run, row in samples:
            self._rows[run.identifier][row["repetition"]] = row
            self._note_round(row)
            if row["status"] != OK:
                self.given_up.add(run)
        self._disturbed.update({run for run, row in samples if row.get("disturbed")})

    def was_tried(self, configuration: Configuration) -> bool:
        own = self._rows[configuration.identifier].values()
        return any(row["status"] not in NOT_TRIED for row in own)

    def times(self, configuration: Configuration) -> list[float]:
        """Return the seconds of all its good samples, disturbed or not, for forecasts."""
        return [row["seconds"] for row in self.stored(configuration) if row["status"] == OK]

    def chosen(self, configuration: Configuration) -> dict[str, Any] | None:
        """Return the automatic choices that were fixed for this workload and algorithm, if any."""
        wanted = configuration.workload, algorithm_words(configuration.algorithm)
        software = self.software[configuration.workload]
        for row in (row for own in self._rows.values() for row in own.values()):
            same = (row["workload"], row["algorithm"]) == wanted and row.get("software") == software
            if same and row.get("chosen"):
                return dict(json.loads(row["chosen"]))
        return None

    def rounds(self, entry: Entry) -> set[Any]:
        """Return the rounds that count.

        A comparison that goes on until it is decided can use only those of the present software.
        """
        rows = (self.current if entry.open_ended else self.stored)(entry.configuration)
        return {round_of(row) for row in rows if row["status"] == OK and not row.get("disturbed")}

    def allows(self, entry: Entry) -> bool:
        """Return whether one more round may be taken.

        On a machine that stays busy, an invocation gives up after twice the rounds asked for.
        """
        run = entry.configuration
        if run in self.given_up or any(row["status"] != OK for row in self.stored(run)):
            return False
        count = len(self.rounds(entry))
        # By the serial time if there is one, so that rivals get the same number of repetitions.
        each = sum((self.times(run.baseline()) or self.times(run))[:1])
        most = max(1, entry.repeat_within / each) if each else entry.repeat
        patience = 2 * min(entry.repeat, most) + count
        return (count == 0 or count + 1 <= most) and self._disturbed[run] < patience

    def wants(self, entry: Entry) -> bool:
        """Return whether some of the rounds that it gets in any case are still to be taken."""
        return len(self.rounds(entry)) < entry.repeat and self.allows(entry)

"""What is found out once about each input: its facts, and the result that every run must give."""

import math
from collections.abc import Sequence
from typing import Any

from experiments.configuration import Configuration
from experiments.measure import estimates
from experiments.measure.pacing import Budget
from experiments.measure.process import RunError
from experiments.measure.sampling import Sampler
from experiments.measure.sessions import Order
from experiments.measure.usage import Usage
from experiments.store import schemas
from experiments.store.csv_io import CsvRow
from experiments.store.directory import Directory
from experiments.store.machine import scrub
from experiments.workloads.base import overrides
from experiments.workloads.plugins import carried
from experiments.workloads.subject import Subject, column_name
from schedulers.support.memory import available_memory

LARGE = 10.0  # seconds on one thread, from which a workload is not run merely for a reference
_INSPECTION = "experiments.measure.sessions:Inspection"
_COMPILING = 120.0  # seconds that are allowed on top of the budget


class Facts:
    """The rows of matrices.csv and workloads.csv. A weak workload has one for each size."""

    def __init__(self, directory: Directory, sampler: Sampler, budget: Budget) -> None:
        self._directory, self._sampler, self._budget = directory, sampler, budget
        self._logs = {file: directory.open_log(layout) for file, layout in schemas.FACTS.items()}

    def of(self, subject: Subject, threads: int = 1) -> CsvRow:
        return self._logs[subject.facts_file].get(*subject.facts_key(threads).values()) or {}

    def check_unchanged(self, subject: Subject) -> None:
        if (facts := self.of(subject)) and facts.get("file_digest") != subject.file_digest:
            raise ValueError(
                f"{self._directory.path} holds results for another matrix named {subject.label}; "
                "rename the file or choose another --out"
            )

    def _wants_reference(self, subject: Subject, run: Configuration, facts: CsvRow) -> bool:
        if facts.get("reference_digest") or facts.get("reference_seconds"):
            return False
        kind = type(subject.make(run.threads))
        needed = overrides(kind, "digest") and not overrides(kind, "verify")
        return needed or not estimates.forecast(subject, run, facts).seconds >= LARGE

    def inspect(self, subject: Subject, threads: int, tables: Sequence[str]) -> None:
        """Store what is missing about the input of a run on so many threads, or raise RunError."""
        facts, run = self.of(subject, threads), Configuration(subject.label, threads=threads)
        methods = ([] if facts else ["facts"]) + subject.further_facts(facts, tables)
        if not methods and not self._wants_reference(subject, run, facts):
            return
        guess = estimates.forecast(subject, run, subject.known_facts())
        seconds = subject.generation_seconds() + guess.seconds
        if guess.least_memory > available_memory():
            size = f"{guess.least_memory / 2**30:.0f} GiB"
            time = "" if math.isnan(seconds) else f" and {seconds:.0f} s"
            raise RunError(schemas.TOO_LARGE, f"needs about {size}{time}")
        limit = self._budget.admit(0.0 if math.isnan(seconds) else seconds, tables) + _COMPILING
        key = subject.facts_key(threads) | {"file_digest": subject.file_digest}
        order = Order(subject, Configuration(subject.label), classes=carried(subject.place))
        try:
            with self._sampler.process({}) as process:
                process.call(_INSPECTION, order._replace(sized_for=threads), timeout=limit)
                for method in methods:
                    facts = facts | self._columns(process.call("facts", method, timeout=limit))
                if self._wants_reference(subject, run, facts):
                    usage = Usage(process.pid)
                    facts |= process.call("reference", timeout=limit)
                    facts["reference_peak_mib"] = usage.peak_mib()
        except RunError as error:
            if error.status == schemas.TIMEOUT:
                raise RunError(schemas.OVER_BUDGET, str(error)) from None
            raise
        self._logs[subject.facts_file].add(facts | key)

    @staticmethod
    def _columns(found: dict[str, Any]) -> CsvRow:
        types = {**schemas.RUNS.types, **schemas.MATRICES.types}
        return {
            schemas.column_for(column_name(key), value, types): (
                scrub(value) if isinstance(value, str) else value
            )
            for key, value in found.items()
        }

    def choices(self, subject: Subject, run: Configuration, threads: int) -> dict[str, Any]:
        """Ask a workload to fix its automatic choices for a curve that ends at `threads`."""
        order = Order(subject, run.baseline(), sized_for=threads, classes=carried(subject.place))
        with self._sampler.process({}) as process:
            process.call(_INSPECTION, order)
            return dict(process.call("choices", threads))

    def lacks_reference(self, subject: Subject, threads: int) -> bool:
        facts = self.of(subject, threads)
        return not (facts.get("reference_digest") or facts.get("reference_check"))

    def fault(self, subject: Subject, threads: int, columns: CsvRow) -> str:
        """Say what is wrong with a result. The first that is verified becomes the reference."""
        facts = self.of(subject, threads)
        if fault := columns.pop("fault", ""):
            return scrub(fault)
        kept = {key: columns.get(key) for key in (*subject.reference_details, "digest")}
        if facts.get("reference_digest"):
            if any(facts.get(f"reference_{key}") != value for key, value in kept.items()):
                words = (f"{key} {facts.get(f'reference_{key}')}" for key in kept)
                return f"the reference has {' and '.join(words)}"
        elif (
            facts
            and not facts.get("reference_check")
            and overrides(type(subject.make(threads)), "verify")
        ):
            reference = {f"reference_{key}": value for key, value in kept.items()}
            reference["reference_check"] = schemas.VERIFIED
            self._logs[subject.facts_file].add(facts | reference)
        return ""

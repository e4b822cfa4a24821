"""Carrying out a plan: matrix by matrix, with the repetitions of rivals interleaved."""

import datetime
import math
import random
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

from experiments.configuration import Configuration
from experiments.measure import estimates
from experiments.measure.budget import Budget
from experiments.measure.frozen_processes import FrozenProcesses, Sample
from experiments.measure.process import Process, RunError
from experiments.measure.progress import Meter
from experiments.store import schemas
from experiments.store.csv_io import CsvRow
from experiments.store.directory import Directory, trace_path, warn
from experiments.store.machine import scrub
from experiments.store.schemas import NOT_TRIED, OK, OVER_BUDGET, TIMEOUT, TOO_LARGE
from experiments.suites.inputs import Subject
from experiments.suites.plan import Entry, Plan
from gbla.support.memory import available_memory
from schedulers import registry

REHEARSAL = 0.5  # seconds: a shorter reduction warms its process up by running once untimed
_SHORTEST_LEASH = 10.0  # seconds that a run gets, once begun, whatever is left of the budget


class Campaign:
    """Takes the samples that the directory lacks, as far as memory and the budget go."""

    def __init__(self, plan: Plan, directory: Directory, meter: Meter, retry: bool) -> None:
        self.plan, self.directory, self.meter = plan, directory, meter
        self.runs = directory.ledger(schemas.RUNS)
        self.matrices = directory.ledger(schemas.MATRICES)
        self.budget = Budget(plan.suite)
        self._open = NOT_TRIED + (schemas.FAILURES if retry else ())
        self._given_up: set[Configuration] = set()

    def carry_out(self) -> None:
        groups = estimates.cheapest_first(self.plan)
        for subject, _ in groups:
            self._check_unchanged(subject)
        for subject, entries in groups:
            self._matrix(subject, entries)

    # What is stored

    def _check_unchanged(self, subject: Subject) -> None:
        facts = self.matrices.get(subject.label)
        if facts and facts.get("file_digest") != subject.file_digest:
            raise ValueError(
                f"{self.directory.path} holds results for another matrix named {subject.label}; "
                "rename the file or choose another --out"
            )

    def _stored(self, configuration: Configuration) -> Iterator[CsvRow]:
        """Yield the repetitions that stand, up to the first that is missing."""
        repetition, identifier = 0, configuration.identifier
        while (row := self.runs.get(identifier, repetition)) and row["status"] not in self._open:
            yield row
            repetition += 1

    def _times(self, configuration: Configuration) -> list[float]:
        return [row["seconds"] for row in self._stored(configuration) if row["status"] == OK]

    def _wants(self, entry: Entry, repetition: int) -> bool:
        """Return whether this repetition is still to be taken."""
        row = self.runs.get(entry.configuration.identifier, repetition)
        earlier = list(self._stored(entry.configuration))[:repetition]
        if repetition >= entry.repeat or entry.configuration in self._given_up:
            return False
        if (row and row["status"] not in self._open) or any(r["status"] != OK for r in earlier):
            return False
        # By the serial time, so that rivals all get the same number of repetitions.
        serial = self._times(entry.configuration.baseline())[:1]
        return repetition == 0 or (repetition + 1) * sum(serial) <= entry.repeat_within

    def _row(self, entry: Entry, repetition: int, status: str, **columns: Any) -> CsvRow:
        configuration = entry.configuration
        kind = schemas.kind_of(configuration.threads, self.directory.cores)
        return {
            **columns,
            **configuration.columns(),
            "repetition": repetition,
            "status": status,
            "kind": schemas.SIMULATED if configuration.simulated else kind,
            "tables": " ".join(entry.tables),
            "paper": " ".join(self.plan.subjects[configuration.matrix].paper),
            **self.directory.origin,
        }

    def _give_up(self, entries: Sequence[Entry], error: RunError) -> None:
        """Say why these entries get no more samples. Of a run not tried, only if they have none."""
        rows, note = [], scrub(str(error))
        for entry in entries:
            self._given_up.add(entry.configuration)
            count = len(list(self._stored(entry.configuration)))
            old = self.runs.get(entry.configuration.identifier, count)
            if error.status not in NOT_TRIED or not (
                count or (old and old["status"] not in NOT_TRIED)
            ):
                rows.append(self._row(entry, count, error.status, note=note))
        self.runs.add(*rows)
        what = entries[0].configuration if len(entries) == 1 else entries[0].configuration.matrix
        self.meter.done(f"{what}: {error.status} ({note})", 0)

    # One matrix

    def _matrix(self, subject: Subject, entries: list[Entry]) -> None:
        tables = sorted({title for entry in entries for title in entry.tables})
        rounds = range(max(entry.repeat for entry in entries))
        waiting = [e for e in entries if any(self._wants(e, number) for number in rounds)]
        try:
            with self.budget.charged(tables):
                facts = self._prepare(subject, tables)
        except RunError as error:
            if error.refused:
                raise ValueError(str(error)) from None
            if waiting:
                self._give_up(waiting, error)
            self.meter.done(steps=sum(entry.repeat for entry in entries))
            return
        with FrozenProcesses(subject, estimates.matrix_bytes(facts)) as pool:
            for repetition in rounds:
                order = [entry for entry in entries if repetition < entry.repeat]
                random.Random(f"{self.plan.suite.seed} {subject.label} {repetition}").shuffle(order)
                for entry in order:
                    self._step(pool, facts, entry, repetition)
            for entry in entries:
                self._trace(pool, facts, entry)

    def _prepare(self, subject: Subject, tables: Sequence[str]) -> CsvRow:
        """Return the facts of a matrix, generating and inspecting it first if need be."""
        facts = self.matrices.get(subject.label) or {}
        steps = [] if facts.get("reference_digest") else ["structure", "reference"]
        if not facts.get("format2_bytes") and set(tables) & subject.storage_tables:
            steps.append("storage")
        if subject.source is None:
            raise RunError(TOO_LARGE, subject.reason)
        if not steps:
            return facts
        memory = estimates.memory_bytes(subject.size, Configuration(subject.label))
        if memory > available_memory():
            raise RunError(TOO_LARGE, f"needs about {memory / 2**30:.0f} GiB")
        seconds = subject.generation_seconds() + 2 * estimates.serial_seconds(subject.size, {})
        leash = self._admit(0.0 if math.isnan(seconds) else seconds, tables)
        self.meter.doing(f"{subject.label}: generating or loading; compiling, the first time")
        facts = facts | {"matrix": subject.label, "file_digest": subject.file_digest}
        with Process() as process:
            try:
                session = "experiments.measure.sessions:Inspection"
                process.call(session, subject.source, subject.prime, timeout=leash + 120)
                for step in steps:
                    facts |= process.call(step, timeout=leash + 120)
            except RunError as error:
                raise (
                    RunError(OVER_BUDGET, str(error)) if error.status == TIMEOUT else error
                ) from None
        self.matrices.add(facts)
        self.meter.done(f"{subject.label}: {facts['rows']} × {facts['columns']}", 0)
        return facts

    # One sample

    def _admit(self, seconds: float, tables: Sequence[str]) -> float:
        """Return how long work of this forecast may go on; refuse it if the budget is short."""
        left = self.budget.left(tables)
        if seconds >= left:
            raise RunError(OVER_BUDGET, f"forecast {seconds:.0f} s, with {left:.0f} s left")
        return max(left, 2 * seconds, _SHORTEST_LEASH)

    def _seconds(self, facts: CsvRow, configuration: Configuration) -> float:
        if own := self._times(configuration):
            return statistics.median(own)
        serial = self._times(configuration.baseline())
        forecast = estimates.serial_seconds(facts, dict(configuration.algorithm))
        whole = statistics.median(serial) if serial else forecast
        return whole / min(configuration.threads, self.directory.cores)

    def reduce(
        self,
        pool: FrozenProcesses,
        facts: CsvRow,
        entry: Entry,
        configuration: Configuration,
        **changes: Any,
    ) -> Sample:
        """Take a sample of `configuration` at the expense of `entry`, or raise RunError."""
        if reason := registry.unavailable(configuration.scheduler):
            raise RunError(schemas.UNAVAILABLE, reason)
        seconds = self._seconds(facts, configuration)
        if configuration not in pool:
            seconds += estimates.start_seconds(facts, configuration, self.directory.cores)
        leash = self._admit(seconds, entry.tables)
        rehearse = estimates.serial_seconds(facts, dict(configuration.algorithm)) < REHEARSAL
        try:
            with self.budget.charged(entry.tables):
                return pool.sample(configuration, rehearse, min(entry.timeout, leash), **changes)
        except RunError as error:
            if error.status == TIMEOUT and leash < entry.timeout:
                raise RunError(OVER_BUDGET, str(error)) from None
            if error.refused:
                raise RunError(schemas.UNSUPPORTED, str(error)) from None
            raise

    def sample(self, pool: FrozenProcesses, facts: CsvRow, entry: Entry, repetition: int) -> CsvRow:
        """Return the columns of one repetition."""
        return self.reduce(pool, facts, entry, entry.configuration).columns

    def _step(self, pool: FrozenProcesses, facts: CsvRow, entry: Entry, repetition: int) -> None:
        configuration = entry.configuration
        if not self._wants(entry, repetition):
            self.meter.done()
            return
        self.meter.doing(f"{configuration}, repetition {repetition + 1}")
        started = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        try:
            columns = self.sample(pool, facts, entry, repetition)
        except RunError as error:
            self.meter.done()
            self._give_up([entry], error)
            return
        expected = facts["reference_rank"], facts["reference_digest"]
        status = OK if (columns["rank"], columns["digest"]) == expected else schemas.WRONG
        if status != OK:
            self._given_up.add(configuration)
            columns["note"] = "the serial run gives rank {} and digest {}".format(*expected)
        self.runs.add(self._row(entry, repetition, status, **columns, started=started))
        self.meter.done(f"{configuration}: {columns['seconds']:.3f} s, {status}")
        if entry.restart or not (entry.trace or self._wants(entry, repetition + 1)):
            pool.drop(configuration)

    def _trace(self, pool: FrozenProcesses, facts: CsvRow, entry: Entry) -> None:
        """Record one more run, which is no sample, since tracing takes time."""
        configuration = entry.configuration
        path = trace_path(self.directory.path, configuration.identifier)
        if entry.trace and self._times(configuration) and not path.exists():
            self.meter.doing(f"{configuration}, trace")
            try:
                trace = self.reduce(pool, facts, entry, configuration, trace=True).trace
                self.directory.save_trace(configuration.identifier, trace or "")
            except RunError as error:
                if error.status != OVER_BUDGET:
                    warn(f"no trace of {configuration}: {error}")
        pool.drop(configuration)

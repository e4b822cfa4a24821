"""Carrying out a plan: tier by tier, then matrix by matrix, and on each matrix round by round.

A round takes one sample of each configuration, in a random order. When a tier has had the rounds
that it asks for, the comparisons that are short of its precision get more, in turn.
"""

import collections
import contextlib
import datetime
import math
import random
import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from experiments.analysis.pairs import FEWEST, pairs
from experiments.analysis.summary import summarise
from experiments.analysis.verdicts import compare
from experiments.configuration import Configuration
from experiments.measure import estimates
from experiments.measure.budget import Budget
from experiments.measure.history import History
from experiments.measure.process import RunError
from experiments.measure.progress import Meter
from experiments.measure.sampling import REDUCTION, Request, Sample, Sampler
from experiments.store import schemas
from experiments.store.csv_io import CsvRow
from experiments.store.directory import Directory, trace_path, warn
from experiments.store.machine import scrub
from experiments.store.results import load
from experiments.store.schemas import NOT_TRIED, OK, OVER_BUDGET, TIMEOUT, TOO_LARGE
from experiments.suites.inputs import Subject
from experiments.suites.plan import Entry, Plan
from schedulers import registry
from schedulers.support.memory import available_memory

REHEARSAL = 0.5  # seconds: a shorter reduction warms its process up by running once untimed
LARGE = 10.0  # seconds on one thread, from which a matrix is not reduced merely for a reference
_LEAST_TIME = 10.0  # seconds that a run gets, once begun, whatever is left of the budget
_INSPECTION_SECONDS = 120.0  # allowed on top of that for compiling


class Campaign:
    """Takes the samples that the directory lacks, as far as memory and the budget go."""

    session = REDUCTION

    def __init__(self, plan: Plan, directory: Directory, meter: Meter, retry: bool) -> None:
        self.plan, self.directory, self.meter = plan, directory, meter
        self.history = History(directory.open_log(schemas.RUNS), retry)
        self.matrices = directory.open_log(schemas.MATRICES)
        self.budget, self.sampler = Budget(plan.suite), Sampler()

    def carry_out(self) -> None:
        for label in dict.fromkeys(entry.configuration.matrix for entry in self.plan.entries):
            self._check_unchanged(self.plan.subjects[label])
        with contextlib.closing(self.sampler):
            for tier in self.plan.tiers():
                self.history.given_up.clear()  # its tables have budgets of their own
                for subject, entries in estimates.cheapest_first(tier):
                    self._matrix(subject, entries)
                self._refine([entry for entry in tier.entries if entry.precision])

    # What is stored

    def _check_unchanged(self, subject: Subject) -> None:
        facts = self.matrices.get(subject.label)
        if facts and facts.get("file_digest") != subject.file_digest:
            raise ValueError(
                f"{self.directory.path} holds results for another matrix named {subject.label}; "
                "rename the file or choose another --out"
            )

    def _facts(self, label: str) -> CsvRow:
        return self.matrices.get(label) or {}

    def _row(self, entry: Entry, status: str, **columns: Any) -> CsvRow:
        configuration = entry.configuration
        shortfall = columns.get("shortfall", "")
        kind = schemas.kind_of(configuration.threads, self.directory.cpus, shortfall)
        return {
            **columns,
            **configuration.columns(),
            "repetition": self.history.next_repetition(configuration),
            "status": status,
            "kind": schemas.SIMULATED if configuration.simulated else kind,
            "tables": " ".join(entry.listed_in),
            "paper": " ".join(self.plan.subjects[configuration.matrix].paper),
            **self.directory.origin,
        }

    def _give_up(self, entries: Sequence[Entry], error: RunError) -> None:
        """Say why these entries get no more samples. Of a run not tried, only if they have none."""
        rows, note = [], scrub(str(error))
        for entry in entries:
            self.history.given_up.add(entry.configuration)
            row = self._row(entry, error.status, note=note)
            old = self.history.runs.get(row["configuration"], row["repetition"])
            tried = row["repetition"] or (old and old["status"] not in NOT_TRIED)
            if error.status not in NOT_TRIED or not tried:
                rows.append(row)
        self.history.runs.add(*rows)
        what = entries[0].configuration if len(entries) == 1 else entries[0].configuration.matrix
        self.meter.done(f"{what}: {error.status} ({note})", 0)

    # One matrix

    def _matrix(self, subject: Subject, entries: list[Entry]) -> None:
        tables = sorted({title for entry in entries for title in entry.tables})
        steps = sum(entry.repeat for entry in entries)
        try:
            with self.budget.charged(tables):
                self._prepare(subject, tables)
        except RunError as error:
            if error.refused:
                raise ValueError(str(error)) from None
            if waiting := [entry for entry in entries if self.history.wants(entry)]:
                self._give_up(waiting, error)
            self.history.given_up.update(entry.configuration for entry in entries)
            self.meter.done(steps=steps)
            return
        had = (min(e.repeat, len(self.history.rounds(e.configuration))) for e in entries)
        steps -= (done := sum(had))
        self.meter.done(steps=done)
        number = self.history.last_round(subject.label)
        while waiting := [entry for entry in entries if self.history.wants(entry)]:
            due = [e for e in waiting if number not in self.history.rounds(e.configuration)]
            steps -= self._round(due, number)
            number += 1
        self.meter.done(steps=steps)
        for entry in entries:
            self._trace(entry)

    def _prepare(self, subject: Subject, tables: Sequence[str]) -> None:
        """Store the facts of a matrix, generating and inspecting it if they are not there."""
        facts = self._facts(subject.label)
        steps = [] if facts.get("rows") is not None else ["structure"]
        if not facts.get("reference_digest") and (steps or not _is_large(facts)):
            steps.append("reference")
        if not facts.get("format2_bytes") and set(tables) & subject.storage_tables:
            steps.append("storage")
        if not steps:
            return
        seconds = subject.generation_seconds() + estimates.serial_seconds(subject.size, {})
        memory = estimates.memory_bytes(subject.size, Configuration(subject.label))
        if memory > available_memory():
            raise RunError(TOO_LARGE, f"needs about {memory / 2**30:.0f} GiB and {seconds:.0f} s")
        limit = self._admit(0.0 if math.isnan(seconds) else seconds, tables) + _INSPECTION_SECONDS
        self.meter.doing(f"{subject.label}: generating or loading; compiling, the first time")
        facts = facts | {"matrix": subject.label, "file_digest": subject.file_digest}
        try:
            with self.sampler.process({}) as process:
                session = "experiments.measure.sessions:Inspection"
                process.call(session, subject.source, subject.prime, timeout=limit)
                for step in steps:
                    if step != "reference" or not _is_large(facts):
                        facts |= process.call(step, timeout=limit)
        except RunError as error:
            if error.status == TIMEOUT:
                raise RunError(OVER_BUDGET, str(error)) from None
            raise
        self.matrices.add(facts)
        self.meter.done(f"{subject.label}: {facts['rows']} × {facts['columns']}", 0)

    # Rounds

    def _round(self, entries: Sequence[Entry], number: int) -> int:
        """Take a sample of each entry, and another of a disturbed one. Return how many count."""
        if not entries:
            return 0
        label, taken = entries[0].configuration.matrix, 0
        self.sampler.begin_round(label)
        shuffler = random.Random(f"{self.plan.suite.seed} {label} {number}")
        queue = collections.deque(shuffler.sample(entries, len(entries)))
        while queue:
            if self.history.allows(entry := queue.popleft()):
                if (row := self._step(entry, number)) and row.get("disturbed"):
                    queue.append(entry)
                elif row:
                    taken += 1
        return taken

    def _unsettled(self, entries: Sequence[Entry]) -> list[Entry]:
        """Return the entries of the comparisons that are short of their precision."""
        able = {e.configuration.identifier: e for e in entries if self.history.allows(e)}
        if not able:
            return []
        summary = summarise(load(self.directory.path, missing_ok=True))
        # A configuration that did not always get its cores might never complete another pair.
        short = set(summary.loc[summary["kind"] != schemas.MEASURED, "configuration"])
        wanted = set()
        for one, other in pairs(summary):
            names = {one.configuration, other.configuration}
            if names <= able.keys() - short:
                found, precision = compare(one, other), min(able[n].precision for n in names)
                planned = min(one.planned, other.planned)
                if found.rounds < planned < math.inf or not found.settled(precision):
                    wanted |= names
        return [entry for name, entry in able.items() if name in wanted]

    def _refine(self, entries: Sequence[Entry]) -> None:
        """Give each matrix with open comparisons one more round, until none is open."""
        while unsettled := self._unsettled(entries):
            self.meter.more(len(unsettled))
            for subject, own in estimates.cheapest_first(replace(self.plan, entries=unsettled)):
                taken = self._round(own, self.history.last_round(subject.label) + 1)
                self.meter.done(steps=len(own) - taken)

    # One sample

    def _admit(self, seconds: float, tables: Sequence[str]) -> float:
        """Return how long work of this forecast may go on; refuse it if the budget is short."""
        left = self.budget.left(tables)
        if seconds >= left:
            raise RunError(OVER_BUDGET, f"forecast {seconds:.0f} s, with {left:.0f} s left")
        return max(left, 2 * seconds, _LEAST_TIME)

    def _seconds(self, facts: CsvRow, configuration: Configuration) -> float:
        if own := self.history.times(configuration):
            return statistics.median(own)
        serial = self.history.times(configuration.baseline())
        forecast = estimates.serial_seconds(facts, dict(configuration.algorithm))
        whole = statistics.median(serial) if serial else forecast
        return whole / min(configuration.threads, self.directory.cores)

    def reduce(self, entry: Entry, run: Configuration, **changes: Any) -> Sample:
        """Take a sample of `run` at the expense of `entry`, or raise RunError."""
        if reason := registry.unavailable(run.scheduler, **dict(run.options)):
            raise RunError(schemas.UNAVAILABLE, reason)
        facts = self._facts(run.matrix)
        start = estimates.start_seconds(facts, run, self.directory.cores)
        limit = self._admit(start + self._seconds(facts, run), entry.tables)
        request = Request(
            self.plan.subjects[run.matrix],
            run,
            working_bytes=estimates.matrix_bytes(facts),
            rehearse=estimates.serial_seconds(facts, dict(run.algorithm)) < REHEARSAL,
            timeout=min(entry.timeout, limit),
            disturbance=entry.disturbance,
            session=self.session,
            verify=not facts.get("reference_digest"),
        )
        try:
            with self.budget.charged(entry.tables):
                return self.sampler.sample(request, **changes)
        except RunError as error:
            if error.status == TIMEOUT and limit < entry.timeout:
                raise RunError(OVER_BUDGET, str(error)) from None
            if error.refused:
                raise RunError(schemas.UNSUPPORTED, str(error)) from None
            raise

    def sample(self, entry: Entry, number: int) -> CsvRow:
        """Return the columns of a sample in the round of this number."""
        return self.reduce(entry, entry.configuration).columns

    def _fault(self, label: str, columns: CsvRow) -> str:
        """Say what is wrong with a result. The first that is verified becomes the reference."""
        facts, found = self._facts(label), (columns["rank"], columns["digest"])
        if fault := columns.pop("fault", ""):
            return f"verification failed: {fault}"
        if not facts.get("reference_digest"):
            reference = dict(zip(("reference_rank", "reference_digest"), found, strict=True))
            self.matrices.add(facts | reference | {"reference_check": schemas.VERIFIED})
        elif found != (expected := (facts["reference_rank"], facts["reference_digest"])):
            return "the reference has rank {} and digest {}".format(*expected)
        return ""

    def _step(self, entry: Entry, number: int) -> CsvRow | None:
        """Take and store a sample. Return its row, or None if the entry had to be given up."""
        run = entry.configuration
        self.meter.doing(f"{run}, round {number + 1}")
        started = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        try:
            columns = self.sample(entry, number)
        except RunError as error:
            self._give_up([entry], error)
            return None
        fault = self._fault(run.matrix, columns)
        columns |= {"started": started, "round": number, "margin": entry.margin}
        columns["planned"] = max(entry.repeat, FEWEST) if entry.precision else entry.repeat
        row = self._row(entry, schemas.WRONG if fault else OK, **columns, note=fault)
        self.history.add(run, row)
        again = bool(row.get("disturbed"))
        outcome = (
            row["status"] + ", simulated" * run.simulated + ", but disturbed by other work" * again
        )
        self.meter.done(f"{run}: {row['seconds']:.3f} s, {outcome}", int(not again))
        return row

    def _trace(self, entry: Entry) -> None:
        """Record one more run, which is no sample, since tracing takes time."""
        run = entry.configuration
        path = trace_path(self.directory.path, run.identifier)
        if entry.trace and self.history.times(run) and not path.exists():
            self.meter.doing(f"{run}, trace")
            try:
                trace = self.reduce(entry, run, trace=True).trace
                self.directory.save_trace(run.identifier, trace or "")
            except RunError as error:
                if error.status != OVER_BUDGET:
                    warn(f"no trace of {run}: {error}")


def _is_large(facts: CsvRow) -> bool:
    return estimates.serial_seconds(facts, {}) >= LARGE

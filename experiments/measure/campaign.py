"""Carrying out a plan: tier by tier, and on each workload round by round.

A round gives each configuration that takes part a new process. With `repeat`, a process gives one
run. Otherwise the processes live together and run in shuffled turns, so that rivals meet the same
state of the machine, and rounds go on for the comparisons that are open.
"""

import collections
import contextlib
import datetime
import json
import math
import random
import statistics
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from experiments.analysis.sequential import FEWEST
from experiments.configuration import Configuration
from experiments.measure import estimates, pacing
from experiments.measure.facts import Facts
from experiments.measure.history import History
from experiments.measure.pacing import Budget, Cost
from experiments.measure.process import RunError
from experiments.measure.progress import Meter
from experiments.measure.sampling import SESSION, Contender, Request, Sample, Sampler
from experiments.measure.sessions import Order
from experiments.measure.usage import IN_TURNS, disturbed
from experiments.store import schemas
from experiments.store.csv_io import CsvRow
from experiments.store.directory import Directory, trace_path, warn
from experiments.store.machine import scrub
from experiments.store.schemas import NOT_TRIED, OK, OVER_BUDGET, TIMEOUT
from experiments.suites.plan import Entry, Plan
from experiments.workloads.base import Forecast, Workload, overrides
from experiments.workloads.plugins import carried
from experiments.workloads.subject import Subject
from schedulers import registry
from schedulers.machine.topology import read_topology
from schedulers.support.memory import available_memory

REHEARSAL = 0.5  # seconds: a shorter run warms its process up by running once untimed
_HANDLING = 0.003  # seconds that a turn takes beside the run, until that has been seen


@dataclass(eq=False)
class _Work:
    """The entries of one workload in one tier, and the seconds that their rounds have taken."""

    subject: Subject
    entries: list[Entry]
    first: float = 0.0  # on those that are taken in any case
    further: float = 0.0

    @property
    def tables(self) -> list[str]:
        return sorted({title for entry in self.entries for title in entry.tables})

    @property
    def open_ended(self) -> bool:
        return any(entry.open_ended for entry in self.entries)


class Campaign:
    """Takes the samples that the directory lacks, as far as memory and the budget go."""

    session = SESSION

    def __init__(self, plan: Plan, directory: Directory, meter: Meter, retry: bool) -> None:
        self.plan, self.directory, self.meter = plan, directory, meter
        self.history = History(plan, directory, retry)
        self.budget, self.sampler = Budget(plan.suite), Sampler()
        self.facts = Facts(directory, self.sampler, self.budget)
        self._nodes = len(read_topology().cores_by_node)
        self._chosen: dict[Configuration, dict[str, Any] | None] = {}  # by baseline
        self._starts: dict[Configuration, float] = {}  # seconds, as last seen
        self._turns: dict[Configuration, float] = {}
        self._going: list[_Work] = []  # that may get more rounds

    def carry_out(self) -> None:
        for label in dict.fromkeys(entry.configuration.workload for entry in self.plan.entries):
            self.facts.check_unchanged(self.plan.subjects[label])
        with contextlib.closing(self.sampler):
            for tier in self.plan.tiers():
                self.history.given_up.clear()  # its tables have budgets of their own
                works = [_Work(*group) for group in estimates.cheapest_first(tier)]
                self._going = works.copy()
                for work in works:
                    self._begin(work)
                self._go_on()
                for entry in tier.entries:
                    self._trace(entry)

    # The order of the rounds

    def _begin(self, work: _Work) -> None:
        """Inspect a workload's input, and take all its repetitions if their number is given."""
        steps = sum(entry.repeat for entry in work.entries)
        if not self._inspect(work):
            self.meter.done(steps=steps)
        elif not work.open_ended:
            had = sum(min(e.repeat, len(self.history.rounds(e))) for e in work.entries)
            self.meter.done(steps=had)
            while self._first_round(work):
                pass
            for entry in work.entries:
                self.meter.done(steps=max(0, entry.repeat - len(self.history.rounds(entry))))
                self._trace(entry)

    def _go_on(self) -> None:
        """Give each workload its first rounds, in turn. Then share the time among the open ones."""
        while [work for work in self._going if self._first_round(work)]:
            pass
        while self._going:
            work = min(self._going, key=lambda work: work.first + work.further)
            entries = [e for e in work.entries if not e.configuration.simulated]
            wanted = pacing.still_open(entries, self.history)
            least = sum(sum(self._cost(entry)[:2]) for entry in wanted)
            if not wanted or least > self._allowance(work):
                self._going.remove(work)
                continue
            self.meter.more(len(wanted))
            with _clocked(work, "further"):
                self._round(work, wanted, self.history.last_round(work.subject.label) + 1)

    def _first_round(self, work: _Work) -> bool:
        """Take one of the rounds that entries get in any case. Return whether any was left."""
        if not (due := [entry for entry in work.entries if self.history.wants(entry)]):
            return False
        history, number = self.history, self.history.last_round(work.subject.label)
        lacking = [entry for entry in due if number not in history.rounds(entry)]
        if lacking and number >= 0 and not work.open_ended:  # that round was cut short
            company = pacing.with_company(lacking, work.entries, history)
            chosen = [entry for entry in company if number not in history.rounds(entry)]
        else:
            chosen, number = pacing.with_company(due, work.entries, history), number + 1
        self.meter.more(sum(entry not in due for entry in chosen))
        with _clocked(work, "first"):
            self._round(work, chosen, number)
        return True

    def _allowance(self, work: _Work) -> float:
        """Return the seconds that further rounds on a workload may still take."""
        left = self.budget.left(work.tables)
        if left < math.inf or not work.open_ended:
            return left
        usual = min(max(pacing.FURTHER_SECONDS, work.first), pacing.MOST_FURTHER_SECONDS)
        return usual - work.further

    def _share(self, work: _Work) -> float:
        """Return the seconds that all the rounds on a workload can count on, past ones included."""
        left = self._allowance(work)
        if self.budget.left(work.tables) < math.inf:
            left = min(left, self.budget.total_left(work.tables) / max(1, len(self._going)))
        return work.first + work.further + left

    def _time_left(self) -> float:
        seconds = 0.0
        for work in self._going:
            for entry in filter(self.history.wants, work.entries):
                rounds = entry.repeat - len(self.history.rounds(entry))
                seconds += rounds * sum(self._cost(entry)[:2])
            seconds += max(0.0, self._allowance(work)) if work.open_ended else 0.0
        tables = {title for work in self._going for title in work.tables}
        return min(seconds, self.budget.total_left(tables))

    # What is known before a run

    def _inspect(self, work: _Work) -> bool:
        """Find out about a workload's inputs. Return whether any entry can go on."""
        subject, sizes = work.subject, collections.defaultdict(list)
        for entry in work.entries:
            sizes[entry.configuration.threads if subject.weak else 1].append(entry)
        self.meter.doing(f"{subject.label}: loading, and compiling once")
        for threads, entries in sorted(sizes.items()):
            if all(entry.configuration.simulated for entry in entries):
                continue
            try:
                with self.budget.charged(work.tables):
                    self.facts.inspect(subject, threads, work.tables)
            except RunError as error:
                if error.refused or error.in_users_code:
                    where = f"the workload {subject.label}: " * error.in_users_code
                    raise ValueError(f"{where}{error}") from None
                if waiting := [entry for entry in entries if self.history.wants(entry)]:
                    self._give_up(waiting, error)
                self.history.given_up.update(entry.configuration for entry in entries)
        return not all(entry.configuration in self.history.given_up for entry in work.entries)

    def workload(self, run: Configuration) -> Workload:
        """Return the workload of a configuration, not loaded."""
        return self.plan.subjects[run.workload].make(run.threads, run.algorithm)

    def _forecast(self, run: Configuration) -> Forecast:
        subject = self.plan.subjects[run.workload]
        return estimates.forecast(subject, run, self.facts.of(subject, run.threads), self._nodes)

    def serial_seconds(self, run: Configuration) -> float:
        """Return a forecast of a configuration's work on one thread; 0 if there is none."""
        weak = self.plan.subjects[run.workload].weak
        if not weak and (serial := self.history.times(run.baseline())):
            return statistics.median(serial)
        return 0.0 if math.isnan(seconds := self._forecast(run).seconds) else seconds

    def _seconds(self, run: Configuration) -> float:
        if own := self.history.times(run):
            return statistics.median(own)
        return self.serial_seconds(run) / min(run.threads, self.directory.cores)

    def _start_seconds(self, run: Configuration) -> float:
        facts = self.facts.of(self.plan.subjects[run.workload], run.threads)
        return self._starts.get(run) or estimates.start_seconds(facts, run, self.directory.cores)

    def _cost(self, entry: Entry) -> Cost:
        run = entry.configuration
        turn = self._turns.get(run) or self._seconds(run) + _HANDLING
        peaks = [2**20 * (row.get("peak_mib") or 0) for row in self.history.stored(run)]
        return Cost(
            self._start_seconds(run), turn, max(peaks, default=0) or self._forecast(run).memory
        )

    def _choices(self, run: Configuration) -> dict[str, Any] | None:
        """Return what fixes the automatic choices of a run's curve, if it has any to make."""
        if (curve := run.baseline()) not in self._chosen:
            others = (entry.configuration for entry in (*self.plan.whole, *self.plan.entries))
            counts = {other.threads for other in others if other.baseline() == curve}
            found = self.history.chosen(run)
            if found is None and len(counts) > 1 and overrides(type(self.workload(run)), "choices"):
                found = self.facts.choices(self.plan.subjects[run.workload], run, max(counts))
            self._chosen[curve] = found
        return self._chosen[curve]

    def _request(self, entry: Entry, run: Configuration, workers: int | None = None) -> Request:
        """Return the request for a run at the expense of `entry`, or raise RunError."""
        if reason := registry.unavailable(run.scheduler, **dict(run.options)):
            raise RunError(schemas.UNAVAILABLE, reason)
        limit = self.budget.admit(self._start_seconds(run) + self._seconds(run), entry.tables)
        subject, forecast = self.plan.subjects[run.workload], self._forecast(run)
        order = Order(
            subject,
            run,
            rehearse=forecast.seconds < REHEARSAL,
            chosen=self._choices(run) or {},
            implied=entry.implied if run.scheduler == entry.configuration.scheduler else (),
            workers=workers,
            count_remote=self._seconds(run) < pacing.LONG or not self.history.times(run),
            classes=carried(subject.place, run.scheduler),
        )
        size = estimates.working_bytes(forecast, run)
        return Request(order, size, min(entry.timeout, limit), self.session)

    # Processes and their runs

    @contextlib.contextmanager
    def _at_expense_of(self, entry: Entry, request: Request) -> Iterator[None]:
        try:
            with self.budget.charged(entry.tables):
                yield
        except RunError as error:
            if error.status == TIMEOUT and request.timeout < entry.timeout:
                raise RunError(OVER_BUDGET, str(error)) from None
            if error.refused:
                raise RunError(schemas.UNSUPPORTED, str(error)) from None
            raise

    def traced(self, entry: Entry, run: Configuration, workers: int | None = None) -> Sample:
        """Trace `run` in a new process, at the expense of `entry`, or raise RunError.

        With `workers`, it runs the graphs of so many workers, and the trace has their regions.
        """
        with self.budget.charged(entry.tables):
            subject = self.plan.subjects[run.workload]
            self.facts.inspect(
                subject, (workers or run.threads) if subject.weak else 1, entry.tables
            )
        request = self._request(entry, run, workers)
        with self._at_expense_of(entry, request):
            self.sampler.preload([request.order])
            with contextlib.closing(self.sampler.start(request)) as contender:
                verify = self.facts.lacks_reference(subject, workers or run.threads)
                sample = contender.sample(verify, trace=True, regions=workers is not None)
        _note_other_work(entry, [sample.columns], in_turns=False)
        return sample

    def simulate(self, entry: Entry, number: int) -> CsvRow:
        """Return the columns of a simulated entry's sample in the round of this number."""
        raise NotImplementedError

    def _round(self, work: _Work, entries: Sequence[Entry], number: int) -> None:
        """Give each entry a process, and take its runs."""
        label = work.subject.label
        shuffler = random.Random(f"{self.plan.suite.seed} {label} {number}")
        by_run = {e.configuration: e for e in shuffler.sample(entries, len(entries))}
        self.sampler.begin_round()
        if not work.open_ended:
            queue = collections.deque(by_run.values())
            while queue:  # a disturbed sample is taken again
                if self.history.allows(entry := queue.popleft()):
                    rows = self._take({entry.configuration: 1}, by_run, number, shuffler)
                    again = any(row.get("disturbed") for row in rows)
                    queue.extend([entry] * again)
                    self.meter.more(again)
                    for row in rows:
                        news = row["status"] + ", simulated" * entry.configuration.simulated
                        news += ", but disturbed by other work" * again
                        self.meter.done(f"{entry.configuration}: {row['seconds']:.3f} s, {news}")
            return
        self.meter.expect(self._time_left())
        costs = {run: self._cost(entry) for run, entry in by_run.items() if not run.simulated}
        groups = pacing.groups_of(costs, available_memory() / 2)
        whole, rows = sum(cost.start + cost.turn for cost in costs.values()), []
        shuffler.shuffle(groups)
        for group in groups + [[run] for run in by_run if run.simulated]:
            turns = dict.fromkeys(group, 1)
            if len(group) > 1:
                own = {run: costs[run] for run in group}
                part = sum(cost.start + cost.turn for cost in own.values()) / whole
                turns |= pacing.turns_of(own, self.history, part * self._share(work))
                turns |= {run: 1 for run in group if not by_run[run].open_ended}
            rows += self._take(turns, by_run, number, shuffler)
        self.meter.expect(self._time_left())
        news = f"{label}: round {number + 1}, {len(rows)} runs of {len(by_run)} configurations"
        busy = any(row.get("disturbed") for row in rows)
        self.meter.done(news + ", but disturbed by other work" * busy, routine=True)

    def _take(
        self,
        turns: dict[Configuration, int],
        entries: dict[Configuration, Entry],
        number: int,
        shuffler: random.Random,
    ) -> list[CsvRow]:
        """Start a group's processes, run them in shuffled turns, and store and return the rows."""
        samples: list[tuple[Entry, CsvRow]] = []
        failures: dict[Configuration, RunError] = {}
        requests: dict[Configuration, Request] = {}
        for run in turns:
            with _caught(failures, run):
                if run.simulated:
                    columns = self.simulate(entries[run], number) | {"turn": 0}
                    samples.append((entries[run], self._judged(run, columns)))
                else:
                    requests[run] = self._request(entries[run], run)
        self.sampler.preload([request.order for request in requests.values()])
        with contextlib.ExitStack() as stack:
            alive: dict[Configuration, Contender] = {}
            for run in shuffler.sample(list(requests), len(requests)):
                self.meter.doing(f"round {number + 1}, {run}")
                began = time.monotonic()
                with _caught(failures, run), self._at_expense_of(entries[run], requests[run]):
                    alive[run] = self.sampler.start(requests[run])
                    stack.callback(alive[run].close)
                    self._starts[run] = time.monotonic() - began
            spent = collections.defaultdict(list)
            for turn in range(max(turns.values())):
                due = [run for run in alive if turn < turns[run]]
                if turn and not all(self.budget.left(entries[run].tables) for run in due):
                    break
                for run in shuffler.sample(due, len(due)):
                    self.meter.doing(f"round {number + 1}, {run.workload if turn else run}")
                    began, columns = time.monotonic(), {}
                    with _caught(failures, run), self._at_expense_of(entries[run], requests[run]):
                        columns = self._run(alive[run], run) | {"turn": turn}
                        samples.append((entries[run], columns))
                        spent[run].append(time.monotonic() - began)
                    if not columns or columns["note"]:
                        alive.pop(run).close()
            self._turns |= {run: statistics.median(seconds) for run, seconds in spent.items()}
            for run in alive if len(turns) > 1 else ():
                self._trace(entries[run], alive[run])
        self.history.check_sources()
        rows = self._store(samples, number, in_turns=len(turns) > 1)
        for run, error in failures.items():
            self._give_up([entries[run]], error)
        return rows

    def _run(self, contender: Contender, run: Configuration) -> CsvRow:
        verify = self.facts.lacks_reference(self.plan.subjects[run.workload], run.threads)
        started = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        return self._judged(run, contender.sample(verify).columns | {"started": started})

    def _judged(self, run: Configuration, columns: CsvRow) -> CsvRow:
        if run.simulated and not columns.get("digest"):  # no task was run for it
            fault = scrub(columns.pop("fault", None) or "")
            return columns | {"note": fault}
        fault = self.facts.fault(self.plan.subjects[run.workload], run.threads, columns)
        return columns | {"note": fault}

    def _trace(self, entry: Entry, contender: Contender | None = None) -> None:
        """Record one more run, which is no sample, since tracing takes time."""
        run = entry.configuration
        path = trace_path(self.directory.path, run.identifier)
        if not entry.trace or run.simulated or not (contender or self.history.times(run)):
            return
        if path.exists() and (contender is None or self.history.times(run)):
            return
        self.meter.doing(f"trace, {run}")
        try:
            sample = contender.sample(trace=True) if contender else self.traced(entry, run)
            self.directory.save_trace(run.identifier, sample.trace or "")
        except RunError as error:
            entry.trace = False
            if error.status != OVER_BUDGET:
                warn(f"no trace of {run}: {error}")

    # What is stored

    def _row(self, entry: Entry, status: str, columns: CsvRow) -> CsvRow:
        run = entry.configuration
        kind = schemas.kind_of(run.threads, self.directory.cpus, columns.pop("starved", False))
        chosen = self._chosen.get(run.baseline())
        return {
            **columns,
            **self.plan.subjects[run.workload].columns(run.threads, run.algorithm),
            **run.columns(),
            "status": status,
            "kind": schemas.SIMULATED if run.simulated else kind,
            "tables": " ".join(entry.listed_in),
            "chosen": None if chosen is None else json.dumps(chosen),
            **self.directory.origin,
            **self.directory.circumstances,
            "software": self.history.software[run.workload],
        }

    def _store(
        self, samples: list[tuple[Entry, CsvRow]], number: int, in_turns: bool
    ) -> list[CsvRow]:
        if measured := [(entry, own) for entry, own in samples if "others" in own]:
            is_remote = (e for e, _ in measured if "address" in dict(e.configuration.options))
            _note_other_work(next(is_remote, measured[0][0]), [c for _, c in measured], in_turns)
        rows = []
        for entry, columns in samples:
            planned = max(entry.repeat, FEWEST) if entry.precision else entry.repeat
            columns |= {"round": number, "margin": entry.margin}
            columns["planned"] = None if entry.open_ended else planned
            status = schemas.WRONG if columns["note"] else OK
            rows.append((entry.configuration, self._row(entry, status, columns)))
        self.history.add(*rows)
        return [row for _, row in rows]

    def _give_up(self, entries: Sequence[Entry], error: RunError) -> None:
        """Say why these entries get no more samples. Of a run not tried, only if they have none."""
        note, history = scrub(str(error)), self.history
        rows = [
            (entry.configuration, self._row(entry, error.status, {"note": note}))
            for entry in entries
            if error.status not in NOT_TRIED or not history.was_tried(entry.configuration)
        ]
        history.add(*rows)
        history.given_up.update(entry.configuration for entry in entries)
        what = entries[0].configuration if len(entries) == 1 else entries[0].configuration.workload
        if rows or not entries[0].open_ended:
            self.meter.done(f"{what}: {error.status} ({note})", 0)


def _note_other_work(entry: Entry, samples: list[CsvRow], in_turns: bool) -> None:
    """Add the columns on other work. Runs that took turns are disturbed all together, or none."""
    others = [columns.pop("others") for columns in samples]
    # The workers of a user's cluster are not our children, so they look like other work.
    tolerated = math.inf if "address" in dict(entry.configuration.options) else entry.disturbance
    marked = disturbed(others, tolerated, IN_TURNS if in_turns else None)
    for columns, own in zip(samples, others, strict=True):
        columns |= own.columns() | {"disturbed": marked}


@contextlib.contextmanager
def _caught(failures: dict[Configuration, RunError], run: Configuration) -> Iterator[None]:
    try:
        yield
    except RunError as error:
        failures[run] = error


@contextlib.contextmanager
def _clocked(work: _Work, account: str) -> Iterator[None]:
    began = time.monotonic()
    yield
    setattr(work, account, getattr(work, account) + time.monotonic() - began)

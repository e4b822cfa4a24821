"""Taking a group of processes through its turns, and storing what they give."""

import collections
import contextlib
import datetime
import itertools
import json
import math
import random
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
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
from schedulers import registry
from schedulers.machine.topology import read_topology

REHEARSAL = 0.5  # seconds: a shorter run warms its process up by running once untimed
_TRACES, _TRACING = 5, 1.0  # a simulation's traces of a short run: so many, within these seconds
_HANDLING = 0.003  # seconds that a turn takes beside the run, until that has been seen


class Rounds:
    """Takes the samples of a plan's entries into a directory. `Campaign` says which, and when."""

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
        runs = (entry.configuration for entry in plan.entries)
        self._new = {run for run in runs if not self.history.current(run)}
        self.unfinished: set[Configuration] = set()  # the budget left them short of their rounds

    # What is known before a run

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

        With `workers`, it runs the graphs of so many workers, and the trace has their regions. A
        short run is then traced several times, and the one of median length is returned.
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
                regions, began = workers is not None, time.monotonic()
                samples = [contender.sample(verify, trace=True, regions=regions)]
                if regions and _TRACES * (time.monotonic() - began - contender.once) < _TRACING:
                    samples += [contender.sample(False, True, True) for _ in range(_TRACES - 1)]
        samples.sort(key=lambda sample: sample.columns["seconds"])
        wrong = (sample for sample in samples if sample.columns["fault"])
        sample = next(wrong, samples[len(samples) // 2])
        _note_other_work(entry, [sample.columns], in_turns=False)
        return sample

    def simulate(self, entry: Entry, number: int) -> CsvRow:
        """Return the columns of a simulated entry's sample in the round of this number."""
        raise NotImplementedError

    def _take(
        self,
        entries: dict[Configuration, Entry],
        turns_of: Callable[[], dict[Configuration, int]],
        number: int,
        shuffler: random.Random,
    ) -> list[CsvRow]:
        """Start a group's processes, run them in shuffled turns, and store and return the rows.

        `turns_of` says how many runs each gives. It is asked when their costs are roughly known.
        """
        samples: list[tuple[Entry, CsvRow]] = []
        failures: dict[Configuration, RunError] = {}
        requests: dict[Configuration, Request] = {}
        for run in entries:
            with _caught(failures, run):
                if run.simulated:
                    columns = self.simulate(entries[run], number) | {"turn": 0}
                    samples.append((entries[run], self._judged(run, columns)))
                else:
                    requests[run] = self._request(entries[run], run)
        self.sampler.preload([request.order for request in requests.values()])
        with contextlib.ExitStack() as stack:
            alive: dict[Configuration, Contender] = {}
            # Worker processes take seconds to start, which the others' warming up can overlap.
            order = shuffler.sample(list(requests), len(requests))
            slow = [run for run in order if not registry.backend(run.scheduler).in_process][:1]
            for run in slow if len(order) > 1 else ():
                self.sampler.launch(requests[run])
            order.sort(key=slow.__contains__)
            for place, run in enumerate(order):  # two get ready at a time, each mostly on one core
                for near in order[place : place + 2] if len(order) > 1 else ():
                    self.sampler.launch(requests[near])
                self.meter.doing(f"round {number + 1}, {run}")
                began = time.monotonic()
                with _caught(failures, run), self._at_expense_of(entries[run], requests[run]):
                    alive[run] = self.sampler.start(requests[run])
                    stack.callback(alive[run].close)
                    self._starts[run] = time.monotonic() - began
            spent: dict[Configuration, list[float]] = collections.defaultdict(list)
            turns = dict.fromkeys(alive, 1)
            for turn in itertools.count():
                if turn == 1:
                    self._turns = {run: own[0] for run, own in spent.items()} | self._turns
                    turns = turns_of()
                due = [run for run in alive if turn < turns[run]]
                if not due or (turn and not all(self.budget.left(entries[r].tables) for r in due)):
                    break
                for run in shuffler.sample(due, len(due)):
                    self.meter.doing(f"round {number + 1}, {run.workload if turn else run}")
                    began, columns = time.monotonic(), {}
                    with _caught(failures, run), self._at_expense_of(entries[run], requests[run]):
                        columns = self._run(alive[run], run) | {"turn": turn}
                        samples.append((entries[run], columns))
                        spent[run].append(time.monotonic() - began - alive[run].once)
                    if not columns or columns["note"]:
                        alive.pop(run).close()
            self._turns |= {run: statistics.median(seconds) for run, seconds in spent.items()}
            for run in alive if len(entries) > 1 else ():
                self._trace(entries[run], alive[run])
            for contender in alive.values():
                contender.dismiss()
        self.history.check_sources()
        rows = self._store(samples, number, in_turns=len(entries) > 1)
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
        # A trace that is there may be of other code, or from other CPUs.
        if path.exists() and not (run in self._new and (contender or self.history.current(run))):
            return
        self._new.discard(run)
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
        if error.status == OVER_BUDGET:
            self.unfinished.update(entry.configuration for entry in entries if history.wants(entry))
        history.add(*rows)
        history.given_up.update(entry.configuration for entry in entries)
        what = entries[0].configuration if len(entries) == 1 else entries[0].configuration.workload
        if rows or not entries[0].open_ended:
            self.meter.done(f"{what}: {error.status} ({note})", 0, error.status == OVER_BUDGET)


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

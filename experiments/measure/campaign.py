"""Carrying out a plan: tier by tier, and on each workload round by round.

A round gives each configuration that takes part a new process. With `repeat`, a process gives one
run. Otherwise the processes live together and run in shuffled turns, so that rivals meet the same
state of the machine, and rounds go on for the comparisons that are open.
"""

import collections
import contextlib
import functools
import math
import random
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from experiments.configuration import Configuration
from experiments.measure import estimates, pacing
from experiments.measure.process import RunError
from experiments.measure.progress import Meter
from experiments.measure.rounds import Rounds
from experiments.store.csv_io import CsvRow
from experiments.store.directory import Directory, warn
from experiments.suites.plan import Entry, Plan
from experiments.workloads.base import overrides
from experiments.workloads.subject import Subject
from schedulers.support.memory import available_memory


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


class Campaign(Rounds):
    """Takes the samples that the directory lacks, as far as memory and the budget go."""

    def __init__(self, plan: Plan, directory: Directory, meter: Meter, retry: bool) -> None:
        super().__init__(plan, directory, meter, retry)
        self._going: list[_Work] = []  # that may get more rounds
        self._unchecked: set[str] = set()  # the workloads that have been warned of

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
            start, turn = (sum(self._cost(entry)[part] for entry in wanted) for part in range(2))
            # A last round of very few turns is so noisy that it would widen the intervals.
            least = start + max(turn, start * work.open_ended)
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
        sharing = sum(not set(other.tables).isdisjoint(work.tables) for other in self._going)
        left = self.budget.share(work.tables, max(1, sharing), max(1, len(self._going)))
        return work.first + work.further + min(left, self._allowance(work))

    def _time_left(self) -> float:
        seconds = 0.0
        for work in self._going:
            for entry in filter(self.history.wants, work.entries):
                rounds = entry.repeat - len(self.history.rounds(entry))
                seconds += rounds * sum(self._cost(entry)[:2])
            seconds += max(0.0, self._allowance(work)) if work.open_ended else 0.0
        tables = {title for work in self._going for title in work.tables}
        return min(seconds, self.budget.total_left(tables))

    # One workload

    def _inspect(self, work: _Work) -> bool:
        """Find out about a workload's inputs. Return whether any entry can go on."""
        subject, sizes = work.subject, collections.defaultdict(list)
        for entry in work.entries:
            sizes[entry.configuration.threads if subject.weak else 1].append(entry)
        kind = type(self.workload(work.entries[0].configuration))
        if not any(overrides(kind, method) for method in ("check", "digest", "verify")):
            if subject.name not in self._unchecked:
                warn(f"{subject.name} has neither check() nor digest(), so no result is checked")
            self._unchecked.add(subject.name)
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
                    rows = self._alone(entry, number)
                    again = any(row.get("disturbed") for row in rows)
                    queue.extend([entry] * again)
                    self.meter.more(again)
                    for row in rows:
                        news = row["status"] + ", simulated" * entry.configuration.simulated
                        news += ", but disturbed by other work, which adds a run" * again
                        self.meter.done(f"{entry.configuration}: {row['seconds']:.3f} s, {news}")
            return
        self.meter.expect(self._time_left())
        costs = {run: self._cost(entry) for run, entry in by_run.items() if not run.simulated}
        groups = pacing.groups_of(costs, available_memory() / 2)
        each = self._share(work) / (sum(c.start + c.turn for c in costs.values()) or 1.0)
        shuffler.shuffle(groups)
        for group in groups + [[run] for run in by_run if run.simulated]:
            if len(group) == 1:
                rows, news = (
                    self._alone(by_run[group[0]], number),
                    f"{group[0]}: round {number + 1}",
                )
            else:
                seconds = each * sum(costs[run].start + costs[run].turn for run in group)
                own = {run: by_run[run] for run in group}
                turns = functools.partial(self._turns_of, own, seconds)
                rows = self._take(own, turns, number, shuffler)
                news = f"{label}: round {number + 1}, {len(rows)} runs of {len(own)} configurations"
            self.meter.expect(self._time_left())
            news += ", but disturbed by other work" * any(row.get("disturbed") for row in rows)
            self.meter.done(news, routine=True)

    def _alone(self, entry: Entry, number: int) -> list[CsvRow]:
        run = entry.configuration
        return self._take({run: entry}, lambda: {run: 1}, number, random.Random(0))

    def _turns_of(
        self, group: dict[Configuration, Entry], seconds: float
    ) -> dict[Configuration, int]:
        costs = {run: self._cost(entry) for run, entry in group.items()}
        turns = pacing.turns_of(costs, self.history, seconds)
        return {run: turns[run] if entry.open_ended else 1 for run, entry in group.items()}


@contextlib.contextmanager
def _clocked(work: _Work, account: str) -> Iterator[None]:
    began = time.monotonic()
    yield
    setattr(work, account, getattr(work, account) + time.monotonic() - began)

"""Where the time goes: the budget, who takes part in the next round, and how that is arranged."""

import collections
import contextlib
import itertools
import math
import statistics
import time
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from experiments.analysis.ranking import open_configurations
from experiments.analysis.replication import runs_per_process, variance_ratio
from experiments.configuration import SERIAL, Configuration
from experiments.measure.history import History
from experiments.measure.process import RunError
from experiments.store.schemas import OVER_BUDGET
from experiments.suites.file import Suite
from experiments.suites.plan import Entry

# With neither `repeat` nor `budget`, the further rounds on a workload may take as long as its
# first rounds did, within these bounds.
FURTHER_SECONDS, MOST_FURTHER_SECONDS = 60.0, 600.0
LONG = 2.0  # seconds, from which a run has a process to itself
_LEAST_TIME = 10.0  # seconds that a run gets, once begun, whatever is left of the budget
_LONGEST_ROUND = 20.0  # seconds of turns; an interruption loses no more
_MOST_PROCESSES = 96  # that wait for their turns together
_SLOW = 4.0  # times the usual turn, from which a rival gets fewer turns


class Budget:
    """The seconds that a suite, and each of its tables, may still take in this invocation."""

    def __init__(self, suite: Suite) -> None:
        self._deadline = time.monotonic() + suite.budget
        self._left = {title: table.get("budget", math.inf) for title, table in suite.tables.items()}

    def left(self, tables: Collection[str]) -> float:
        """Return the seconds left for a run that belongs to these tables: the most of any."""
        own = max(self._left[title] for title in tables)
        return max(0.0, min(own, self._deadline - time.monotonic()))

    def total_left(self, tables: Collection[str]) -> float:
        own = sum(max(0.0, self._left[title]) for title in tables)
        return max(0.0, min(own, self._deadline - time.monotonic()))

    def share(self, tables: Collection[str], in_tables: int, in_suite: int) -> float:
        """Return the seconds left for each of so many workloads in these tables and the suite."""
        own = max(self._left[title] for title in tables) / in_tables
        return max(0.0, min(own, (self._deadline - time.monotonic()) / in_suite))

    def admit(self, seconds: float, tables: Collection[str]) -> float:
        """Return how long work of this forecast may go on; refuse it if the budget is short."""
        left = self.left(tables)
        if seconds >= left:
            raise RunError(OVER_BUDGET, f"forecast {seconds:.0f} s, with {left:.0f} s left")
        return max(left, 2 * seconds, _LEAST_TIME)

    @contextlib.contextmanager
    def charged(self, tables: Collection[str]) -> Iterator[None]:
        """Take the time that a `with` block lasts from the table that has most left."""
        payer, began = max(tables, key=self._left.__getitem__), time.monotonic()
        try:
            yield
        finally:
            self._left[payer] -= time.monotonic() - began


def _contest(run: Configuration) -> tuple[object, ...]:
    return run.algorithm, run.threads, run.scheduler == SERIAL


def with_company(due: Sequence[Entry], entries: Sequence[Entry], history: History) -> list[Entry]:
    """Add to the entries that are due their baselines; and their rivals, where those may go on."""
    runs = {entry.configuration for entry in due}
    baselines = {run.baseline() for run in runs}
    contests = {_contest(entry.configuration) for entry in due if entry.open_ended}
    return [
        entry
        for entry in entries
        if (run := entry.configuration) in runs
        or (
            (run in baselines or (entry.open_ended and _contest(run) in contests))
            and history.allows(entry)
        )
    ]


def _swept(entries: Sequence[Entry]) -> Iterator[tuple[str, str]]:
    """Yield the pairs that differ in one setting alone, where no scheduler has a rival.

    A setting's default is compared with each other value. Without it, all are with each other.
    """
    runs = [entry.configuration for entry in entries]
    rivals = collections.Counter(map(_contest, runs))
    alone = [run for run in runs if rivals[_contest(run)] == 1]
    for setting in sorted({key for run in alone for key, _ in run.algorithm}):
        groups = collections.defaultdict(list)
        for run in alone:
            rest = tuple(pair for pair in run.algorithm if pair[0] != setting)
            groups[run.scheduler, run.options, run.threads, rest].append(run)
        for (*_, rest), group in groups.items():
            has_default = any(run.algorithm == rest for run in group)
            for one, other in itertools.combinations(group, 2):
                if not has_default or rest in (one.algorithm, other.algorithm):
                    yield one.identifier, other.identifier


def still_open(entries: Sequence[Entry], history: History) -> list[Entry]:
    """Return those of a workload's entries whose comparisons need another round."""
    going = [e for e in entries if e.open_ended or e.precision or e.accuracy]
    able = {e.configuration.identifier: e for e in going if history.allows(e)}
    rows = [row for entry in able.values() for row in history.current(entry.configuration)]
    if not rows:
        return []
    own = able.values()
    precision = min(entry.precision for entry in own) or None
    accuracy = min((entry.accuracy for entry in own if entry.accuracy), default=None)
    pairs = list(_swept([entry for entry in own if entry.precision]))
    margin = min(entry.margin for entry in own)
    wanted = open_configurations(rows, margin, precision, accuracy, pairs)
    return [entry for name, entry in able.items() if name in wanted]


class Cost(NamedTuple):
    """What a configuration adds to a round."""

    start: float  # seconds, for its process
    turn: float  # seconds, for each run with its preparation and its check
    memory: float  # bytes; NaN if unknown


def groups_of(costs: dict[Configuration, Cost], memory: float) -> list[list[Configuration]]:
    """Divide a round into the groups whose processes live together and take turns.

    A contest stays together if it can. One with long runs, or too large for `memory`, is a
    process at a time.
    """

    def fits(runs: list[Configuration]) -> bool:
        return len(runs) <= _MOST_PROCESSES and sum(costs[run].memory for run in runs) <= memory

    contests = collections.defaultdict(list)
    for run in sorted(costs, key=lambda run: (repr(run.algorithm), run.threads)):
        contests[_contest(run)].append(run)
    shared: list[list[Configuration]] = []
    single = []
    for runs in contests.values():
        if min(costs[run].turn for run in runs) >= LONG or not fits(runs):
            single += [[run] for run in runs]
        elif shared and fits(shared[-1] + runs):
            shared[-1] += runs
        else:
            shared.append(runs)
    return shared + single


def turns_of(
    costs: dict[Configuration, Cost], history: History, seconds: float
) -> dict[Configuration, int]:
    """Return the runs that each process of a group gives, if all its rounds have `seconds`.

    A rival that earlier rounds found far slower gives fewer, so that it does not take all the time.
    """
    most = _SLOW * statistics.median_low(cost.turn for cost in costs.values())
    start = sum(cost.start for cost in costs.values())
    turn = sum(min(most, cost.turn) for cost in costs.values())
    ratio = variance_ratio([row for run in costs for row in history.current(run)])
    turns = min(runs_per_process(ratio, start, turn, seconds), max(1, int(_LONGEST_ROUND / turn)))
    return {run: max(1, min(turns, int(turns * most / cost.turn))) for run, cost in costs.items()}

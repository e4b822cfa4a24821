"""What the phases of one reduction share: the scheduler, the field, the clock and the counters."""

import contextlib
import time
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from gbla.choices import FIELDS, PHASES
from gbla.reduction.budget import Budget
from gbla.settings import Settings
from schedulers.base import Scheduler
from schedulers.support.memory import current_bound
from schedulers.support.progress import Bar, progress
from schedulers.tasks.graph import Graph

_ELEMENTS = dict(zip(FIELDS, map(np.dtype, (np.int16, np.float32, np.int32)), strict=True))
_TASKS_PER_WORKER = 8  # of a graph without dependencies: enough to even out the load


class Context(Budget):
    elsewhere: Any = None  # what does the heavy phases on a cluster's workers, if anything does

    def __init__(
        self,
        scheduler: Scheduler,
        settings: Settings,
        prime: int,
        bar: Bar | None = None,
        verifies: bool = False,
    ) -> None:
        super().__init__(scheduler)
        self.settings, self.prime = settings, prime
        self.verifies = verifies  # whether memory must be left for checking the result
        self.is_sparse = False  # whether the direct path may stand in where the packed won't fit
        self.field = settings.field_for(prime)
        self.element = _ELEMENTS[self.field]  # what the kernels store, centred
        is_tiny = self.field == "uint16" and prime < 2**8
        self.strip_element = np.dtype(np.int8) if is_tiny else self.element  # on the packed path
        self.value = np.dtype(np.uint16 if self.field == "uint16" else np.uint32)
        self.workers = int(settings.cut_for or scheduler.threads)
        self.counters: dict[str, Any] = {"tasks": 0, "multiply_adds": 0}
        self.counters |= {"windows": 0, "passes": 0, "shares_rows": False}
        self.bar = bar or Bar("", 0, None)
        scheduler.memory_limit, self._counted_before = current_bound(), scheduler.counters()
        self.timings = dict.fromkeys(PHASES, 0.0)
        self._phase = PHASES[0]
        self._since = self._clock()

    def _clock(self) -> float:
        return time.perf_counter() - self.scheduler.compile_seconds

    def begin(self, phase: str) -> None:
        """Charge the time so far to the phase that was running, and go on with this one.

        The last phase never ends: the second pass, for the reduced form, is a part of it.
        """
        now, self.started = self._clock(), self.started or phase != PHASES[0]
        self.timings[self._phase] += now - self._since
        self._phase, self._since = PHASES[-1] if self._phase == PHASES[-1] else phase, now

    def move_to_splice(self, seconds: float) -> None:
        """Charge some of the running phase's time to the splice, unless it is the last phase."""
        if self._phase != PHASES[-1]:
            self.timings[self._phase] -= seconds
            self.timings[PHASES[0]] += seconds

    def name(self, step: str, phase: str | None = None) -> str:
        """Return the name of a graph of the running phase, or of `phase` unless the last runs."""
        phase = self._phase if phase is None or self._phase == PHASES[-1] else phase
        return step if step == phase else f"{phase}/{step}"

    def elapsed(self) -> float:
        """Return the seconds since the reduction began, less those spent on compiling."""
        self.begin(self._phase)
        return sum(self.timings.values())

    def allocate(self, length: Any, dtype: Any = None) -> np.ndarray:
        """Return zeros that tasks may write: field elements, unless `dtype` says otherwise."""
        return self.scheduler.allocate(int(length), self.element if dtype is None else dtype)

    def workspace(self, length: Any, dtype: Any = None) -> np.ndarray:
        """Return zeros as `allocate` does, which only tasks may touch."""
        return self.scheduler.workspace(int(length), self.element if dtype is None else dtype)

    def parts(self, work: float, least: float) -> int:
        """Return the number of independent tasks to make of `work`, each of `least` or more."""
        most = 1 if self.workers == 1 else _TASKS_PER_WORKER * self.workers
        return max(1, min(most, int(work // least)))

    def stage(self, label: str, work: float) -> None:
        """Start the progress bar anew, for graphs whose `work` will add up to this."""
        self.bar.restart(label, work)

    def expect(self, work: float) -> None:
        """Correct the work that is left in this stage."""
        self.bar.total = self.bar.done + work

    @contextlib.contextmanager
    def inner_stage(self, label: str, work: float) -> Iterator[None]:
        """Count the graphs of this block on a bar of their own, beside the present one."""
        outer = self.bar
        try:
            with progress(label, work) as self.bar:
                yield
        finally:
            self.bar = outer

    def run(
        self,
        graph: Graph,
        body: Any,
        arrays: Any,
        written: Collection[str],
        scratch: int = 0,
        work: float = 0,
    ) -> float:
        """Run a graph, which is so much of the stage's work, and return its seconds."""
        if not len(graph):
            return 0.0

        def done() -> float:  # tasks end roughly in the order of their numbers
            return float(work * graph.cost[: self.scheduler.tasks_done()].sum() / graph.cost.sum())

        self.counters["tasks"] += len(graph)
        began = self._clock()
        with self.bar.following(done) if work else contextlib.nullcontext():
            self.scheduler.run(graph, body, arrays, written, int(scratch))
        self.bar.advance(work)
        if self.started and hasattr(arrays, "column_bytes"):
            self.owed = 0  # the scheduler has now made its copies of the rows
        return self._clock() - began

    def describe(self) -> dict[str, Any]:
        """Return the settings as they were resolved, and the counters."""
        settings, before = self.settings, self._counted_before
        return (
            self.scheduler.describe()
            | vars(settings)
            | self.counters
            | {name: total - before[name] for name, total in self.scheduler.counters().items()}
            | {
                "scheduler": self.scheduler.name,
                "threads": self.scheduler.threads,
                "elimination": settings.chosen_elimination,
                "lines": settings.chosen_lines if settings.multiline else None,
                "field": self.field,
                "cut_for": self.workers,
            }
        )

"""What the phases of one reduction share: the scheduler, the field, the clock and the counters."""

import dataclasses
import time
from collections.abc import Collection
from typing import Any

import numpy as np

from gbla.choices import FIELDS, PHASES
from gbla.settings import Settings
from schedulers.base import Scheduler
from schedulers.tasks.graph import Graph

_ELEMENTS = dict(zip(FIELDS, map(np.dtype, (np.int16, np.float32, np.int32)), strict=True))
_TASKS_PER_WORKER = 8  # of a graph without dependencies: enough to even out the load


class Context:
    def __init__(self, scheduler: Scheduler, settings: Settings, prime: int) -> None:
        self.scheduler, self.settings, self.prime = scheduler, settings, prime
        self.field = settings.field_for(prime)
        self.element = _ELEMENTS[self.field]  # what the kernels store, centred
        self.value = np.dtype(np.uint16 if self.field == "uint16" else np.uint32)
        self.workers = int(settings.cut_for or scheduler.threads)
        self.counters: dict[str, Any] = {"tasks": 0, "multiply_adds": 0}
        self.timings = dict.fromkeys(PHASES, 0.0)
        self._phase = PHASES[0]
        self._since = self._clock()

    def _clock(self) -> float:
        return time.perf_counter() - self.scheduler.compile_seconds

    def begin(self, phase: str) -> None:
        """Charge the time so far to the phase that was running, and go on with this one.

        The last phase never ends: the second pass, for the reduced form, is a part of it.
        """
        now = self._clock()
        self.timings[self._phase] += now - self._since
        self._phase, self._since = PHASES[-1] if self._phase == PHASES[-1] else phase, now

    def name(self, step: str) -> str:
        """Return the name of a graph of the running phase."""
        return step if step == self._phase else f"{self._phase}/{step}"

    def elapsed(self) -> float:
        """Return the seconds since the reduction began, less those spent on compiling."""
        self.begin(self._phase)
        return sum(self.timings.values())

    def allocate(self, length: Any, dtype: Any = None) -> np.ndarray:
        """Return zeros that tasks may write: field elements, unless `dtype` says otherwise."""
        return self.scheduler.allocate(int(length), self.element if dtype is None else dtype)

    def parts(self, work: float, least: float) -> int:
        """Return the number of independent tasks to make of `work`, each of `least` or more."""
        most = 1 if self.workers == 1 else _TASKS_PER_WORKER * self.workers
        return max(1, min(most, int(work // least)))

    def run(
        self, graph: Graph, body: Any, arrays: Any, written: Collection[str], scratch: int = 0
    ) -> None:
        if len(graph):
            self.counters["tasks"] += len(graph)
            self.scheduler.run(graph, body, arrays, written, int(scratch))

    def describe(self) -> dict[str, Any]:
        """Return the settings as they were resolved, and the counters."""
        settings = self.settings
        return (
            self.scheduler.describe()
            | dataclasses.asdict(settings)
            | self.counters
            | {
                "scheduler": self.scheduler.name,
                "threads": self.scheduler.threads,
                "elimination": settings.chosen_elimination,
                "lines": settings.chosen_lines if settings.multiline else None,
                "field": self.field,
                "cut_for": self.workers,
            }
        )

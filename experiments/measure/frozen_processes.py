"""The processes of rival configurations, frozen between their repetitions."""

import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from experiments.configuration import Configuration
from experiments.measure.pretouch import wake_memory
from experiments.measure.process import Process
from experiments.measure.usage import Usage
from experiments.store.csv_io import CsvRow
from experiments.store.machine import scrub
from experiments.suites.inputs import Subject
from gbla.settings import SETTINGS
from gbla.support.memory import available_memory
from schedulers.environment import environment_for

_LONGEST_PAUSE = 120.0  # seconds; a cluster frozen for longer takes its workers for dead
_START_SECONDS = 600.0  # allowed on top of a time-out, for loading, compiling and warming up
_PRIVATE = ("address", "host", "dashboard")


class Sample(NamedTuple):
    columns: CsvRow
    trace: str | None


def _observed(details: Mapping[str, Any], asked: Mapping[str, Any]) -> CsvRow:
    """Return a result's details as columns. What a setting resolved to is `used_<setting>`."""
    columns = {}
    for key, value in details.items():
        if value is None or any(word in key for word in _PRIVATE):
            continue
        if key in SETTINGS and SETTINGS[key].automatic:
            columns[f"used_{key}"] = value
        elif key not in asked:
            columns[key] = scrub(value) if isinstance(value, str) else value
    return columns


class FrozenProcesses:
    """Gives each configuration on one matrix a fresh process, and keeps it while memory allows."""

    def __init__(self, subject: Subject, working_bytes: int) -> None:
        self._subject, self._working_bytes = subject, working_bytes
        self._frozen: dict[Configuration, tuple[Process, float]] = {}
        self._reserve = available_memory() / 2  # what frozen processes leave to the running one

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for configuration in list(self._frozen):
            self.drop(configuration)

    def __contains__(self, configuration: Configuration) -> bool:
        since = self._frozen[configuration][1] if configuration in self._frozen else -math.inf
        return time.monotonic() - since < _LONGEST_PAUSE

    def drop(self, configuration: Configuration) -> None:
        if configuration in self._frozen:
            self._frozen.pop(configuration)[0].close()

    def sample(
        self, configuration: Configuration, rehearse: bool, timeout: float, **changes: Any
    ) -> Sample:
        """Time one reduction, with `changes` to its keywords. Raise RunError if there is none.

        A new process warms up on the matrix itself if `rehearse`, and else on a corner of it.
        """
        if configuration not in self:
            self.drop(configuration)
        for other in list(self._frozen):
            if other != configuration and available_memory() < self._reserve:
                self.drop(other)
        fresh = configuration not in self._frozen
        if fresh:
            options = dict(configuration.options)
            name, threads = configuration.scheduler, configuration.threads
            process = Process(environment_for(name, threads, options))
        else:
            process = self._frozen.pop(configuration)[0]
        try:
            if fresh:
                arguments = self._subject.source, self._subject.prime, configuration, rehearse
                session = "experiments.measure.sessions:Reduction"
                process.call(session, *arguments, timeout=timeout + _START_SECONDS)
            wake_memory(self._working_bytes)
            process.resume()
            usage = Usage(process.pid)
            columns = process.call("reduce", changes, timeout=timeout, watch=usage.watch)
            columns["cpu_seconds"] += usage.workers_cpu_seconds()
            columns["peak_mib"] = usage.peak_mib()
            columns["digest"], trace = process.call("finish")
            process.pause()
        except BaseException:
            process.close()
            raise
        self._frozen[configuration] = process, time.monotonic()
        self._reserve = max(self._reserve, 2 * columns["peak_mib"] * 2**20)
        observed = _observed(columns.pop("details"), configuration.columns())
        return Sample(observed | columns, trace)

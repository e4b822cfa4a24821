"""Taking one sample, in a process of its own.

Two runs in one process share its layout in memory and its threads' places, and so are more alike
than two runs need be. Each sample therefore has a new process. Those of one round are forked from
one new interpreter: what they inherit from it is common to both sides of a ratio within the round,
and no other round on that matrix shares it.
"""

import math
import os
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

from experiments.configuration import Configuration
from experiments.measure.pretouch import touch_and_free
from experiments.measure.process import Interpreter, Process
from experiments.measure.usage import OtherWork, Usage
from experiments.store.csv_io import CsvRow
from experiments.store.machine import scrub
from experiments.suites.inputs import Subject
from gbla.settings import SETTINGS
from schedulers.machine.topology import usable_cpus
from schedulers.registry import variables_for

REDUCTION = "experiments.measure.sessions:Reduction"
_START_SECONDS = 600.0  # allowed on top of a time-out, for loading, compiling and warming up
_PRIVATE = ("address", "host", "dashboard")
# Variables that are read when a program starts or imports Numba, and so cannot be set in a fork.
_READ_AT_START = ("NUMBA_", "PYTHON", "LD_", "MALLOC_", "GLIBC_", "OPENBLAS_")
_LAYER = "NUMBA_THREADING_LAYER"  # an exception, since the scheduler sets the layer itself


class Sample(NamedTuple):
    columns: CsvRow
    trace: str | None


class Request(NamedTuple):
    """What to time, and how."""

    subject: Subject
    configuration: Configuration
    working_bytes: int  # the memory that the run is forecast to need
    rehearse: bool  # warm up on the matrix itself, and not on a corner of it
    timeout: float = math.inf
    disturbance: float | None = None  # the cores' worth of other work that is tolerated
    session: str = REDUCTION  # the class that runs in the process
    verify: bool = False  # check the result independently, after the timing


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


def _split(environment: Mapping[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """Return the variables that an interpreter must start with, and those that a fork can set."""
    late = dict(environment)
    # Numba's ceiling on threads is no reason for another interpreter if the usual one will do.
    # Its OpenMP layer starts only the threads that a loop asks for.
    usual = int(os.environ.get("NUMBA_NUM_THREADS") or len(os.sched_getaffinity(0)))
    wanted, layer = int(late.get("NUMBA_NUM_THREADS", usual)), late.get(_LAYER)
    if wanted == usual or (wanted < usual and layer == "omp"):
        late.pop("NUMBA_NUM_THREADS", None)
    early = [name for name in late if name.startswith(_READ_AT_START) and name != _LAYER]
    return {name: late.pop(name) for name in early}, late


class Sampler:
    """Starts the processes of a campaign. Close it to end the interpreters that it holds."""

    def __init__(self) -> None:
        self._interpreters: dict[frozenset[tuple[str, str]], Interpreter] = {}
        self._served: set[str] = set()  # the matrices that have had a round from them

    def begin_round(self, matrix: str) -> None:
        if matrix in self._served:
            self.close()
        self._served.add(matrix)

    def close(self) -> None:
        while self._interpreters:
            self._interpreters.popitem()[1].close()
        self._served.clear()

    def process(self, environment: Mapping[str, str]) -> Process:
        """Return a new process with these variables. Only on Linux is it safe to fork one."""
        if sys.platform != "linux":
            return Process(environment)
        early, late = _split(environment)
        key = frozenset(early.items())
        if key not in self._interpreters or not self._interpreters[key].alive:
            self._interpreters[key] = Interpreter(early)
        return Process(late, self._interpreters[key])

    def sample(self, request: Request, **changes: Any) -> Sample:
        """Time one reduction, with `changes` to its keywords. Raise RunError if there is none."""
        subject, run, options = (
            request.subject,
            request.configuration,
            request.configuration.options,
        )
        with self.process(variables_for(run.scheduler, run.threads, dict(options))) as process:
            arguments = subject.source, subject.prime, run, request.rehearse
            process.call(request.session, *arguments, timeout=request.timeout + _START_SECONDS)
            touch_and_free(request.working_bytes)
            usage = Usage(process.pid)
            others = OtherWork()
            columns = process.call("reduce", changes, timeout=request.timeout, watch=usage.watch)
            columns["cpu_seconds"] += usage.workers_cpu_seconds()
            # The workers of a user's cluster are not our children, so they look like other work.
            tolerated = math.inf if "address" in dict(options) else request.disturbance
            columns |= others.columns(columns["cpu_seconds"], usage.workers, tolerated)
            columns["peak_mib"] = usage.peak_mib()
            if 1 < run.threads <= usable_cpus():
                columns |= process.call("attendance", timeout=_START_SECONDS)
            if request.verify:
                columns["fault"] = process.call("verify")
            columns["digest"], trace = process.call("finish")
        return Sample(_observed(columns.pop("details"), run.columns()) | columns, trace)

"""The processes that give samples, each for one configuration and one round.

Runs in one process share its layout in memory and its threads' places, and so are more alike than
runs need be. Every round therefore has new processes. They are forked from an interpreter that has
done the imports and loaded the kernels, and that is itself replaced whenever this costs little.
"""

import contextlib
import math
import os
import sys
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from experiments.configuration import Configuration
from experiments.measure.process import Interpreter, Process, RunError
from experiments.measure.sessions import Order
from experiments.measure.usage import OtherWork, Usage
from experiments.store import schemas
from experiments.store.csv_io import CsvRow
from experiments.store.machine import scrub
from experiments.workloads.subject import column_name
from schedulers.machine.memory import PAGE, mapped_zeros
from schedulers.machine.topology import usable_cpus
from schedulers.registry import variables_for
from schedulers.support.memory import available_memory

SESSION = "experiments.measure.sessions:Session"
_START_SECONDS = 600.0  # allowed on top of a time-out, for loading, compiling and warming up
_SERVICE = 15.0  # an interpreter serves for so many times as long as it took to get ready
_LONGEST_SERVICE = 120.0  # seconds
_ASLEEP = 0.85  # a run slept if it had or waited for a CPU for less than this share of its time
_PRIVATE = ("address", "host", "dashboard")
# Variables that are read when a program starts or imports Numba, and so cannot be set in a fork.
_READ_AT_START = ("NUMBA_", "PYTHON", "LD_", "MALLOC_", "GLIBC_", "OPENBLAS_")
_LAYER = "NUMBA_THREADING_LAYER"  # an exception, since the scheduler sets the layer itself


class Sample(NamedTuple):
    columns: CsvRow
    trace: str | None


class Request(NamedTuple):
    """What to time, and how."""

    order: Order
    working_bytes: int = 0  # the memory that a run is forecast to need
    timeout: float = math.inf
    session: str = SESSION  # the class that runs in the process


def _observed(details: Mapping[str, Any]) -> CsvRow:
    """Return what a workload and a scheduler said of a run as columns."""
    return {
        schemas.column_for(column_name(key), value, schemas.RUNS.types): (
            scrub(value) if isinstance(value, str) else value
        )
        for key, value in details.items()
        if not any(word.startswith(_PRIVATE) for word in key.split("_"))
    }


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


def touch_and_free(size: int) -> None:
    """Touch and free so many bytes before a run, or half of the available ones if that is less.

    A hypervisor may take free pages back from its guest within seconds. Touching such a page again
    costs up to a hundred times more, which would fall on whichever run comes after a pause. Linux
    hands out first the pages that were freed last, so the run gets these. It still pays for its
    own page faults and for clearing the pages.
    """
    with contextlib.suppress(MemoryError):  # under `ulimit -v`; the run itself may still fit
        mapped_zeros(int(min(size, available_memory() / 2)))[::PAGE] = 1


class Contender:
    """A configuration's process, warmed up. It is frozen except while it gives a sample."""

    def __init__(self, process: Process, request: Request) -> None:
        self._process, self._request = process, request
        self._seen: CsvRow | None = None  # of its workers, in the first run
        self.once = 0.0  # the seconds of the last sample that the next will not need
        try:
            process.call(request.session, request.order, timeout=request.timeout + _START_SECONDS)
            self._usage = Usage(process.pid)
            process.pause(self._usage.workers)
        except BaseException:
            process.close()
            raise

    def _attendance(self, columns: CsvRow) -> CsvRow:
        """Return what was seen of the workers, and whether they lacked CPUs."""
        if not 1 < self._request.order.configuration.threads <= usable_cpus():
            return {}
        seen = self._process.call("attendance", timeout=_START_SECONDS)
        # Workers that mostly sleep need few CPUs. Their time is the scheduler's own doing.
        awake = columns["cpu_seconds"] + seen.pop("queued_seconds")
        return dict(seen, starved=bool(seen["shortfall"]) and awake >= _ASLEEP * columns["seconds"])

    def sample(self, verify: bool = False, trace: bool = False, regions: bool = False) -> Sample:
        """Time one run and check it. Raise RunError if there is none."""
        process, usage, timeout = self._process, self._usage, self._request.timeout
        process.resume()
        process.call("prepare", timeout=timeout + _START_SECONDS)
        began = time.monotonic()
        if self._seen is None:  # later runs get the pages that the one before has just freed
            touch_and_free(self._request.working_bytes)
        self.once = time.monotonic() - began
        usage.restart()
        others = OtherWork()
        columns = process.call("run", trace, regions, timeout=timeout, watch=usage.watch)
        columns["cpu_seconds"] += usage.workers_cpu_seconds()
        columns["others"] = others.since(columns["cpu_seconds"], len(usage.workers))
        began = time.monotonic()
        columns["peak_mib"] = usage.peak_mib()
        if self._seen is None:
            self._seen = self._attendance(columns)
            self.once += time.monotonic() - began
        limit = math.inf if verify else timeout + _START_SECONDS
        columns["fault"], columns["digest"], text = process.call("finish", verify, timeout=limit)
        process.pause(usage.workers)
        return Sample(_observed(columns.pop("details")) | columns | self._seen, text)

    def dismiss(self) -> None:
        self._process.dismiss()

    def close(self) -> None:
        self._process.close()


class Sampler:
    """Starts the processes of a campaign. Close it to end the interpreters that it holds."""

    def __init__(self) -> None:
        self._interpreters: dict[frozenset[tuple[str, str]], Interpreter] = {}
        self._unsafe: set[str] = set()  # workloads that leave a process unfit to be forked
        self._launched: dict[Configuration, Process] = {}

    def begin_round(self) -> None:
        """Retire the interpreters that have served long enough. No fork may be alive."""
        for key, interpreter in list(self._interpreters.items()):
            service = min(_LONGEST_SERVICE, _SERVICE * interpreter.cost)
            if time.monotonic() - interpreter.born > interpreter.cost + service:
                self._interpreters.pop(key).close()

    def close(self) -> None:
        while self._launched:
            self._launched.popitem()[1].close()
        while self._interpreters:
            self._interpreters.popitem()[1].close()

    def _interpreter(self, early: Mapping[str, str]) -> Interpreter:
        key = frozenset(early.items())
        if key not in self._interpreters or not self._interpreters[key].alive:
            self._interpreters[key] = Interpreter(early)
        return self._interpreters[key]

    def process(self, environment: Mapping[str, str]) -> Process:
        """Return a new process with these variables. Only on Linux is it safe to fork one."""
        if sys.platform != "linux":
            return Process(environment)
        early, late = _split(environment)
        return Process(late, self._interpreter(early))

    @staticmethod
    def _variables(order: Order) -> dict[str, str]:
        run = order.configuration
        return variables_for(run.scheduler, run.threads, dict(run.options))

    def preload(self, orders: list[Order]) -> None:
        """Have the interpreters load the kernels of short runs once, for all their forks.

        No fork may be alive.
        """
        for order in sorted(orders, key=lambda order: -order.configuration.threads):
            run, name = order.configuration, order.subject.name
            if sys.platform != "linux" or not order.rehearse or name in self._unsafe:
                continue
            interpreter = self._interpreter(_split(self._variables(order))[0])
            what = name, run.algorithm, repr(order.chosen)
            if not {what, run.scheduler} <= interpreter.loaded:
                serial = order._replace(
                    configuration=run.baseline(), implied=(), workers=run.threads
                )
                needed = None if what in interpreter.loaded else serial
                interpreter.loaded |= {what, run.scheduler}
                with contextlib.suppress(RunError):
                    if interpreter.preload(needed, run.scheduler, order.classes):
                        continue
                interpreter.close()
                self._unsafe.add(name)

    def launch(self, request: Request) -> None:
        """Let a process get ready while others do. `start` then waits for it."""
        if request.order.configuration in self._launched:
            return
        with contextlib.suppress(RunError):  # `start` will try again, and report it
            process = self.process(self._variables(request.order))
            self._launched[request.order.configuration] = process
            process.begin(request.session, request.order)

    def start(self, request: Request) -> Contender:
        """Return the process for a request, ready to give samples, or raise RunError."""
        launched = self._launched.pop(request.order.configuration, None)
        return Contender(launched or self.process(self._variables(request.order)), request)

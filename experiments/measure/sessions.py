"""What runs inside a measuring process: a workload's methods, around a clock."""

import contextlib
import gc
import hashlib
import numbers
import os
import re
import time
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.configuration import Configuration, Pairs
from experiments.workloads.base import Workload, overrides
from experiments.workloads.plugins import receive
from experiments.workloads.subject import Subject
from schedulers import registry
from schedulers.authoring.loading import is_library
from schedulers.checks.attendance import shortfall
from schedulers.tasks.trace import Trace

_REPEATED = 5.0  # seconds: a shorter reference is timed on its second run, without compiling


class Order(NamedTuple):
    """What a measuring process is to run."""

    subject: Subject
    configuration: Configuration
    rehearse: bool = True  # warm up on a whole run, even if the workload has a cheaper way
    chosen: Mapping[str, Any] = {}  # parameters that fix the workload's automatic choices
    implied: Pairs = ()  # further options of the scheduler
    workers: int | None = None  # run the graphs of so many workers, and not of the threads
    sized_for: int | None = None  # the threads that weak parameters follow, if not those
    count_remote: bool = False  # on a NUMA machine, find the share of remote bytes by one more run
    classes: Mapping[str, bytes] = {}  # that only the parent has

    def workload(self) -> Workload:
        receive(self.classes)
        run = self.configuration
        workers = self.sized_for or self.workers or run.threads
        made = self.subject.make(workers, run.algorithm, **self.chosen)
        if self.workers and (more := made.as_for(workers)):
            return self.subject.make(workers, run.algorithm, **{**self.chosen, **more})
        return made


class WorkloadError(RuntimeError):
    """An exception in a user's own code."""


class RefusalError(WorkloadError, ValueError):
    """A ValueError there, by which a scheduler says that it does not support some work."""


def _in_users_code(error: BaseException) -> str:
    """Describe an exception with the last line of a user's code that it passed; or return ""."""
    frames = [
        (frame, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if (module := frame.f_globals.get("__name__", "")) == "__main__" or not is_library(module)
    ]
    if not frames:
        return ""
    place = f"{Path(frames[-1][0].f_code.co_filename).name}, line {frames[-1][1]}"
    return f"{type(error).__name__}{f': {error}' if str(error) else ''} ({place})"


def _call(workload: Workload, method: str, *arguments: Any) -> Any:
    """Call a workload's method. An exception from a user's code says where it arose."""
    try:
        return getattr(workload, method)(*arguments)
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        if not (cause := _in_users_code(error)) or "TooLarge" in type(error).__name__:
            raise
        kind = RefusalError if isinstance(error, ValueError) else WorkloadError
        raise kind(f"{method}() raised {cause}") from None


def _judged(workload: Workload, method: str) -> str:
    """Return what `check` or `verify` finds wrong with the last result, if anything."""
    try:
        verdict = _call(workload, method)
    except MemoryError:
        raise
    except WorkloadError as error:
        return str(error)
    except Exception as error:
        return f"{method}() raised {type(error).__name__}: {error}"
    if verdict is None or isinstance(verdict, str):
        return verdict or ""
    if np.asarray(verdict).dtype != bool:
        kind = type(verdict).__name__
        raise WorkloadError(f"{method}() must return True or False, and returned a {kind}")
    return "" if np.all(verdict) else f"{method}() returned False"


def _parts(value: Any) -> Iterator[Any]:
    """Yield bytes that depend only on the content of a result."""
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: repr(item[0]))
    if isinstance(value, list | tuple):
        yield b"[%d]" % len(value)
        yield from (part for item in value for part in _parts(item))
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode()
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8)
    elif isinstance(value, str | bytes | numbers.Number | np.generic) or value is None:
        yield repr(value.item() if isinstance(value, np.generic) else value).encode() + b";"
    else:
        kind = type(value).__name__
        raise WorkloadError(f"digest() must give text, bytes, numbers or arrays, not a {kind}")


def _digest(workload: Workload) -> str | None:
    value = _call(workload, "digest")
    if value is None or (isinstance(value, str) and re.fullmatch(r"d-[0-9a-f]{16}", value)):
        return value
    hashed = hashlib.sha256()
    for part in _parts(value):
        hashed.update(part)
    return "d-" + hashed.hexdigest()[:16]


def _flat(details: Any) -> dict[str, Any]:
    """Return those entries of a mapping that fit in a cell. Anything else has none."""
    items = details.items() if isinstance(details, Mapping) else ()
    plain = {str(k): v.item() if isinstance(v, np.generic) else v for k, v in items}
    return {key: value for key, value in plain.items() if isinstance(value, int | float | str)}


def _queued_seconds() -> float:
    """Return the time that this process's threads have spent waiting for a CPU."""
    seconds = 0.0
    for path in Path("/proc/self/task").glob("*/schedstat"):
        with contextlib.suppress(OSError, ValueError, IndexError):
            seconds += int(path.read_bytes().split()[1]) / 1e9
    return seconds


class Session:
    """One configuration: its input loaded, its workers started and its kernels run once."""

    def __init__(self, order: Order, warm_up: bool = True) -> None:
        self.workload, run = order.workload(), order.configuration
        self.scheduler = registry.create(
            run.scheduler, run.threads, **dict(order.implied + run.options)
        )
        self.scheduler.time_tasks = True
        self.trace: Trace | None = None
        self._seconds = self._queued = 0.0
        self._counted: dict[str, Any] = {}
        _call(self.workload, "load")
        try:
            self.scheduler.start()
            if warm_up:
                self._warm_up(order.rehearse, order.count_remote)
        except BaseException:
            self.close()
            raise

    def _warm_up(self, rehearse: bool, count_remote: bool) -> None:
        # Counting asks the kernel about every page, which would spoil a timed run.
        counting = count_remote and self.scheduler.placement.may_be_remote
        if rehearse or counting or not overrides(type(self.workload), "warm_up"):
            _call(self.workload, "prepare", self.scheduler)
            self.scheduler.count_remote = counting
            _call(self.workload, "run", self.scheduler)
            self.scheduler.count_remote = False
            self._counted = (
                {"remote_share": self.scheduler.placement.remote_share} if counting else {}
            )
        else:
            _call(self.workload, "warm_up", self.scheduler)
        gc.collect()
        gc.freeze()  # the libraries' objects, which a collection in mid-run would walk

    def prepare(self) -> None:
        _call(self.workload, "prepare", self.scheduler)
        gc.collect()

    def run(self, trace: bool = False, regions: bool = False) -> dict[str, Any]:
        """Run once, and return the times, with what the workload and the scheduler say of it."""
        scheduler, counted = self.scheduler, self.scheduler.counters()
        scheduler.placement.seen_cpus[:] = 0
        scheduler.graph_seconds = scheduler.task_seconds = 0.0
        tasks = scheduler.tasks_run
        self.trace = Trace(keep_regions=regions) if trace else None
        queued = _queued_seconds()
        with scheduler.tracing(self.trace) if trace else contextlib.nullcontext():
            compiled, cpu, began = (
                scheduler.compile_seconds,
                time.process_time(),
                time.perf_counter(),
            )
            details = _call(self.workload, "run", scheduler)
            seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
        self._queued = _queued_seconds() - queued
        compiled, details = scheduler.compile_seconds - compiled, _flat(details)
        self._seconds = details.pop("seconds", seconds - compiled)
        if isinstance(self._seconds, str) or not 0 < self._seconds < float("inf"):
            raise WorkloadError(f"run() returned {self._seconds!r} as its seconds")
        grown = {key: total - counted.get(key, 0) for key, total in scheduler.counters().items()}
        grown["tasks"] = scheduler.tasks_run - tasks
        return {
            "seconds": float(self._seconds),
            "cpu_seconds": cpu,
            "graph_seconds": scheduler.graph_seconds,
            "task_seconds": scheduler.task_seconds or None,
            "compile_seconds": round(compiled, 4),
            "details": _flat(scheduler.describe() | grown | self._counted) | details,
        }

    def attendance(self) -> dict[str, Any]:
        """Compare the last run's workers and CPUs with those that were asked for."""
        found = {"queued_seconds": self._queued}
        found["shares_cores"] = self.scheduler.placement.shares_cores()
        return found | {"shortfall": shortfall(self.scheduler, self._seconds)}

    def finish(self, verify: bool = False) -> tuple[str, str | None, str | None]:
        """Return what is wrong with the last result, its digest, and the run's trace."""
        fault = _judged(self.workload, "check")
        if verify and not fault:
            fault = _judged(self.workload, "verify")
        trace = None if self.trace is None else self.trace.dumps()
        return fault, _digest(self.workload), trace

    def close(self) -> None:
        self.scheduler.close()


class Inspection(Session):
    """Loads or generates an input, and finds out what all the runs on it have in common."""

    def __init__(self, order: Order) -> None:
        began = time.perf_counter()
        super().__init__(order, warm_up=False)
        self._loading = round(time.perf_counter() - began, 3)
        self._kept = order.subject.reference_details

    def facts(self, method: str = "facts") -> dict[str, Any]:
        own = {"load_seconds": self._loading} if method == "facts" else {}
        return own | _flat(_call(self.workload, method))

    def reference(self) -> dict[str, Any]:
        """Run serially: the result that every run must give, and the time and memory it takes."""
        self.prepare()
        columns = self.run()
        if columns["seconds"] < _REPEATED and not overrides(type(self.workload), "warm_up"):
            self.prepare()
            columns = self.run()
        fault, digest, _ = self.finish()
        return {
            **{f"reference_{key}": columns["details"][key] for key in self._kept},
            "reference_digest": None if fault else digest,
            "reference_seconds": columns["seconds"],
        }

    def choices(self, threads: int) -> dict[str, Any]:
        return _flat(_call(self.workload, "choices", threads))


def preload(order: Order | None, scheduler: str, classes: Mapping[str, bytes]) -> bool:
    """Load a workload's kernels by running it serially, and import a scheduler.

    The input and the arrays are dropped. Return whether this process can still be forked.
    """
    with contextlib.suppress(Exception):  # a measuring process will meet it too, and report it
        receive(classes)
        if getattr(registry.backend(scheduler), "probes_apart", False):
            registry.unavailable(scheduler)  # so that no fork need look for its library again
        if order is not None:
            with contextlib.closing(Session(order, warm_up=False)) as session:
                session.prepare()
                session.run()
                session.finish()
            del session
    gc.collect()
    runtimes = re.search(
        rb"lib(gomp|omp|iomp|tbb|starpu|cuda)", Path("/proc/self/maps").read_bytes()
    )
    return not runtimes and len(os.listdir("/proc/self/task")) == 1

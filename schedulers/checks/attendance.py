"""Checking that a run had the workers and the CPUs that were asked for.

A runtime can give fewer threads than it was asked for, or confine them to one CPU, and report
nothing. The evidence is the CPU that each worker was on at the start of each task. A short run may
simply have had no task for some workers, so where it shows too few, a roll call decides: graphs of
independent tasks, ever longer, until all have been seen or it is plain that they will not be.
"""

import contextlib
import os
import time

import psutil

from schedulers.base import Scheduler
from schedulers.checks.synthetic import run_spin, spin_graph
from schedulers.machine.sysfs import format_list

_TASKS_EACH = 4
_TASK_SECONDS = (0.001, 0.004, 0.016, 0.064)  # in the successive graphs of a roll call
_ROLL_CALL_SECONDS = 2.0  # after which no further graph is begun
_SETTLED_SECONDS = 1.0  # by when the system has spread busy threads, if it ever will


def _confined(scheduler: Scheduler) -> bool:
    """Return whether any thread of ours has lost some of the CPUs, or there never were enough."""
    allowed = {cpu.number for cpu in scheduler.placement.topology.cpus}
    confined, ours = len(allowed) < scheduler.threads, psutil.Process()
    for process in (ours, *ours.children(recursive=True)):
        with contextlib.suppress(psutil.Error, OSError):  # it has just ended
            confined |= any(os.sched_getaffinity(t.id) < allowed for t in process.threads())
    return confined


def _seen(scheduler: Scheduler) -> tuple[int, set[int]]:
    """Return how many workers have run a task, and on which CPUs."""
    seen = scheduler.placement.seen()
    return sum(map(bool, seen)), {cpu for cpus in seen for cpu in cpus}


def shortfall(scheduler: Scheduler, seconds: float) -> str:
    """Say how a run of this length fell short of a CPU for each thread; nothing if it did not.

    Clear `scheduler.placement.seen_cpus` before the run. Where the system does not name CPUs, or
    the workers may be on other machines, nothing can be said.
    """
    asked, (workers, cpus) = scheduler.threads, _seen(scheduler)
    if not cpus or not scheduler.shared_memory or min(workers, len(cpus)) >= asked:
        return ""
    if seconds < _SETTLED_SECONDS or len(cpus) >= workers:
        began, confined = time.monotonic(), _confined(scheduler)
        for length in _TASK_SECONDS:
            # Threads that are free to move share a CPU only for a moment, or through other load.
            if workers >= asked and (len(cpus) >= asked or not confined):
                break
            if time.monotonic() - began < _ROLL_CALL_SECONDS:
                run_spin(scheduler, spin_graph(_TASKS_EACH * asked, length))
                workers, cpus = _seen(scheduler)
        if workers < asked:
            return f"only {workers} of {asked} workers ran tasks"
        if len(cpus) >= asked or not confined:
            return ""
    return f"{workers} workers ran on {len(cpus)} CPU{'s' * (len(cpus) > 1)} ({format_list(cpus)})"

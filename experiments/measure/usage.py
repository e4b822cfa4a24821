"""The CPU time and peak memory of a process with its workers, and what else used the machine."""

import contextlib
import math
import os
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil

_WATCHING = 0.01  # the share of one core that looking at the workers' memory may take
_UNWATCHED = 0.5  # seconds at the start of a run, in which a look would weigh too much
IN_TURNS = 0.5  # the cores that others may use where rivals take turns, and so all meet them
_HAS_PROC = Path("/proc/self/status").exists()
_TICK = 0.01  # seconds: the unit in which the system counts the time of a CPU or of a process
_BUSY = ("user", "nice", "system", "irq", "softirq")


def _mebibytes(pid: int, file: str, *fields: str) -> float:
    """Return the sum of some fields of /proc/PID/FILE; 0 if the process has gone."""
    try:
        sizes = dict(
            re.findall(r"(\w+):\s+(\d+) kB", Path(f"/proc/{pid}/{file}").read_text("latin-1"))
        )
    except OSError:
        return 0.0
    return sum(int(sizes.get(field, 0)) for field in fields) / 1024


def _resident(pid: int) -> float:
    """Return the MiB that a process has in memory now, on any system; 0 if it has gone."""
    try:
        return float(psutil.Process(pid).memory_info().rss) / 2**20
    except psutil.Error:
        return 0.0


class Usage:
    """Follows a process's runs from outside. Make it, or `restart` it, just before each.

    The process's own peak is the kernel's exact one. With workers, the total is sampled, and
    shared pages count once. Without Linux's /proc, the sum of the resident sizes is sampled.
    """

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self.workers: list[psutil.Process] = []
        with contextlib.suppress(psutil.Error):
            self.workers = psutil.Process(pid).children(recursive=True)
        self._workers_mib: float | None = None
        self.restart()

    def restart(self) -> None:
        with contextlib.suppress(OSError):
            Path(f"/proc/{self._pid}/clear_refs").write_bytes(b"5")  # start the peak afresh
        self._cpu_before, self._sampled = self._workers_cpu(), 0.0
        self._due = time.monotonic() + _UNWATCHED

    def _workers_cpu(self) -> float:
        seconds = 0.0
        for worker in self.workers:
            with contextlib.suppress(psutil.Error):
                seconds += sum(worker.cpu_times()[:2])
        return seconds

    def _workers_own(self, *fields: str) -> float:
        return sum(_mebibytes(worker.pid, "smaps_rollup", *fields) for worker in self.workers)

    def watch(self) -> float:
        """Sample the memory, and return the seconds to wait before the next sample."""
        if _HAS_PROC and not self.workers:
            return 1.0
        if (wait := self._due - time.monotonic()) > 0:
            return wait
        began = time.perf_counter()
        if _HAS_PROC:
            total = _mebibytes(self._pid, "smaps_rollup", "Pss_Anon", "Pss_Shmem", "Pss_File")
            total += self._workers_own("Pss_Anon", "Pss_Shmem")
        else:
            total = sum(map(_resident, (self._pid, *(worker.pid for worker in self.workers))))
        self._sampled = max(self._sampled, total)
        return max(0.05, (time.perf_counter() - began) / _WATCHING)

    def workers_cpu_seconds(self) -> float:
        return max(0.0, self._workers_cpu() - self._cpu_before)

    def peak_mib(self) -> float:
        if self._workers_mib is None or self._sampled:  # after a short run they have not changed
            self._due = 0.0
            self.watch()
            self._workers_mib = self._workers_own("Pss_Anon")
        own = _mebibytes(self._pid, "status", "VmHWM") or _resident(self._pid)
        return round(max(self._sampled, own + self._workers_mib), 1)


def _machine_seconds() -> tuple[float, float, int]:
    """Return the busy and the stolen seconds of the CPUs that we may use, and their number."""
    times = psutil.cpu_times(percpu=True)
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
    if allowed and len(times) == os.sysconf("SC_NPROCESSORS_CONF") > max(allowed):
        times = [times[cpu] for cpu in allowed]  # none is offline, so the places are the numbers
    busy = sum(getattr(cpu, name, 0.0) for cpu in times for name in _BUSY)
    return busy, sum(getattr(cpu, "steal", 0.0) for cpu in times), len(times)


class Others(NamedTuple):
    """What other processes and the hypervisor took during a run."""

    busy: float  # seconds; the counters are rounded, so this can be a little below 0
    stolen: float
    seconds: float  # of the run
    counters: int  # of our worker processes
    cpus: int

    def columns(self) -> dict[str, Any]:
        busy, stolen = (round(max(0.0, seconds), 2) for seconds in self[:2])
        return {"others_cpu_seconds": busy, "steal_seconds": stolen}


def disturbed(runs: Sequence[Others], cores: float | None, usual: float | None = None) -> bool:
    """Return whether others used more than `cores` during these runs together.

    By default a tenth of a core is tolerated, or `usual`, and a hundredth of the machine for its
    own upkeep. The counters of the CPUs and of our processes are rounded, which is allowed for.
    """
    tolerated = (usual or 0.1) + runs[0].cpus / 100 if cores is None else cores
    rounding = _TICK * math.hypot(*(4 + math.sqrt(run.cpus) + 2 * run.counters for run in runs))
    taken = max(0.0, sum(run.busy for run in runs)) + sum(run.stolen for run in runs)
    return taken > tolerated * sum(run.seconds for run in runs) + rounding


class OtherWork:
    """The CPU time that other processes and the hypervisor take from now on."""

    def __init__(self) -> None:
        self._began, self._ours = time.monotonic(), time.process_time()
        self._busy, self._stolen, self._cpus = _machine_seconds()

    def since(self, cpu_seconds: float, workers: int) -> Others:
        """Return it, for a run that itself took `cpu_seconds`. The run's speed plays no part."""
        busy, stolen, _ = _machine_seconds()
        ours = cpu_seconds + time.process_time() - self._ours
        seconds = time.monotonic() - self._began
        return Others(busy - self._busy - ours, stolen - self._stolen, seconds, workers, self._cpus)

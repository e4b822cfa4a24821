"""The CPU time and peak memory of a process with its workers, and what else used the machine."""

import contextlib
import math
import os
import re
import time
from pathlib import Path
from typing import Any

import psutil

_WATCHING = 0.01  # the share of one core that looking at the workers' memory may take
_HAS_PROC = Path("/proc/self/status").exists()
_TICK = 0.01  # seconds: the unit in which the system counts the time of a CPU or of a process
_BUSY = ("user", "nice", "system", "irq", "softirq")


def _mebibytes(pid: int, file: str, *fields: str) -> float:
    """Return the sum of some fields of /proc/PID/FILE; 0 if the process has gone."""
    try:
        sizes = dict(re.findall(r"(\w+):\s+(\d+) kB", Path(f"/proc/{pid}/{file}").read_text()))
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
    """Follows one run from outside. Make it just before the run, while the process is idle.

    The process's own peak is the kernel's exact one. With workers, the total is sampled, and
    shared pages count once. Without Linux's /proc, the sum of the resident sizes is sampled.
    """

    def __init__(self, pid: int) -> None:
        self._pid, self._sampled = pid, 0.0
        self._workers: list[psutil.Process] = []
        with contextlib.suppress(psutil.Error):
            self._workers = psutil.Process(pid).children(recursive=True)
        with contextlib.suppress(OSError):
            Path(f"/proc/{pid}/clear_refs").write_text("5")  # start the peak afresh
        self._cpu_before = self._workers_cpu()

    @property
    def workers(self) -> int:
        return len(self._workers)

    def _workers_cpu(self) -> float:
        seconds = 0.0
        for worker in self._workers:
            with contextlib.suppress(psutil.Error):
                seconds += sum(worker.cpu_times()[:2])
        return seconds

    def _workers_own(self, *fields: str) -> float:
        return sum(_mebibytes(worker.pid, "smaps_rollup", *fields) for worker in self._workers)

    def watch(self) -> float:
        """Sample the memory, and return the seconds to wait before the next sample."""
        if _HAS_PROC and not self._workers:
            return 1.0
        began = time.perf_counter()
        if _HAS_PROC:
            total = _mebibytes(self._pid, "smaps_rollup", "Pss_Anon", "Pss_Shmem", "Pss_File")
            total += self._workers_own("Pss_Anon", "Pss_Shmem")
        else:
            total = sum(map(_resident, (self._pid, *(worker.pid for worker in self._workers))))
        self._sampled = max(self._sampled, total)
        return max(0.05, (time.perf_counter() - began) / _WATCHING)

    def workers_cpu_seconds(self) -> float:
        return max(0.0, self._workers_cpu() - self._cpu_before)

    def peak_mib(self) -> float:
        self.watch()
        own = _mebibytes(self._pid, "status", "VmHWM")
        return round(max(self._sampled, own + self._workers_own("Pss_Anon")), 1)


def _machine_seconds() -> tuple[float, float, int]:
    """Return the busy and the stolen seconds of the CPUs that we may use, and their number."""
    times = psutil.cpu_times(percpu=True)
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
    if allowed and len(times) == os.sysconf("SC_NPROCESSORS_CONF") > max(allowed):
        times = [times[cpu] for cpu in allowed]  # none is offline, so the places are the numbers
    busy = sum(getattr(cpu, name, 0.0) for cpu in times for name in _BUSY)
    return busy, sum(getattr(cpu, "steal", 0.0) for cpu in times), len(times)


def disturbed(taken: float, seconds: float, cpus: int, workers: int, cores: float | None) -> bool:
    """Return whether others, in taking so much CPU time during `seconds`, used more than `cores`.

    By default a tenth of a core is tolerated, and a hundredth of the machine for its own upkeep.
    The counters of `cpus` CPUs and of our `workers` processes are rounded, which is allowed for.
    """
    tolerated = 0.1 + cpus / 100 if cores is None else cores
    return taken > tolerated * seconds + _TICK * (4 + math.sqrt(cpus) + 2 * workers)


class OtherWork:
    """The CPU time that other processes and the hypervisor take from now on."""

    def __init__(self) -> None:
        self._began, self._ours = time.monotonic(), time.process_time()
        self._busy, self._stolen, self._cpus = _machine_seconds()

    def columns(self, cpu_seconds: float, workers: int, cores: float | None) -> dict[str, Any]:
        """Return the columns of a run that itself took `cpu_seconds`. Its speed plays no part."""
        busy, stolen, _ = _machine_seconds()
        ours = cpu_seconds + time.process_time() - self._ours
        others, steal = max(0.0, busy - self._busy - ours), max(0.0, stolen - self._stolen)
        seconds = time.monotonic() - self._began
        return {
            "others_cpu_seconds": round(others, 2),
            "steal_seconds": round(steal, 2),
            "disturbed": disturbed(others + steal, seconds, self._cpus, workers, cores),
        }

"""Measuring a core's peak rate of products, and the bandwidth of memory.

Every figure is the best of a few short windows, since a disturbance can only lower it. Bandwidth is
that of sequential reading, from arrays several times larger than the last-level caches in use.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from experiments.machine.hardware import last_cache_bytes
from experiments.machine.probes import multiply, product_operands, stream
from schedulers.machine.memory import HUGE_PAGE, PAGE, mapped_zeros, round_up
from schedulers.machine.numa import PREFERRED, bind
from schedulers.machine.topology import Cpu, Topology
from schedulers.support.memory import available_memory
from schedulers.tasks.trace import now

_WINDOWS, _WINDOW = 4, 25_000_000  # their number, and the length of one in ns
_WAKING = 200_000  # ns allowed for each thread to reach its loop
_LEAST_BYTES = 128 << 20  # a virtual machine may show less cache than it has
_OVER_CACHE = 4
_IN_CACHE = 4 << 20  # more than a core's own caches hold, and less than a shared one does

Probe = Callable[[int, int], tuple[int, int]]  # as in `probes`


def _pin(cpu: Cpu) -> None:
    with contextlib.suppress(AttributeError, OSError):  # the system then chooses
        os.sched_setaffinity(0, {cpu.number})


def _rate(cpus: Sequence[Cpu], prepare: Callable[[int], Probe]) -> float:
    """Return the work done in a second by a thread on each CPU, running `prepare(its index)`."""
    starts: list[int] = []
    ready = threading.Barrier(len(cpus), lambda: starts.append(now() + _WAKING * len(cpus)))

    def work(index: int) -> list[tuple[int, int]]:
        try:
            probe, results = prepare(index), []
            _pin(cpus[index])
            probe(0, 0)  # compiles it
            for _ in range(_WINDOWS):
                ready.wait()
                results.append(probe(starts[-1], starts[-1] + _WINDOW))
            return results
        except threading.BrokenBarrierError:  # another thread has the cause
            return []
        except BaseException:
            ready.abort()
            raise

    with ThreadPoolExecutor(len(cpus)) as pool:
        try:
            done = np.array(list(pool.map(work, range(len(cpus)))))  # [thread, window, (work, end)]
        except BaseException:
            ready.abort()
            raise
    rates = 1e9 * done[:, :, 0].sum(axis=0) / (done[:, :, 1].max(axis=0) - starts)
    return float(f"{rates.max():.4g}")


def _cache_bytes(cpus: Sequence[Cpu]) -> int:
    """Return the total size of the last-level caches of these CPUs."""
    return sum(map(last_cache_bytes, {cpu.cache: cpu for cpu in cpus}.values()))


def bandwidth(
    topology: Topology, cpus: Sequence[Cpu], node: int | None = None, total: int | None = None
) -> float:
    """Return the bytes a second that these CPUs read from a node, by default each from its own.

    They read `total` bytes over and over, by default far more than their caches hold.
    """
    beyond = min(max(_LEAST_BYTES, _OVER_CACHE * _cache_bytes(cpus)), available_memory() // 4)
    size = round_up(max(1, (total or beyond) // len(cpus)), HUGE_PAGE)

    def prepare(index: int) -> Probe:
        own = cpus[index]
        target = topology.home.get(own.node, own.node) if node is None else node
        memory = mapped_zeros(size)
        with contextlib.suppress(OSError):  # touching them from a CPU there will then place them
            bind(memory, PREFERRED, [target])
        _pin(next((cpu for cpu in (own, *topology.cpus) if cpu.node == target), own))
        # Each page gets different content, or a hypervisor could merge them all into one.
        words = memory.view(np.int64)
        words[:: PAGE // 8] = np.arange(1, size // PAGE + 1) + index * size
        return functools.partial(stream, words, np.zeros(2, np.int64))

    return _rate(cpus, prepare)


def measure_rates(topology: Topology) -> dict[str, Any]:
    """Measure this machine. It takes some tenths of a second for each pair of nodes."""
    cores = topology.assign(topology.usable_cores, "scatter")
    products = _rate(cores[:1], lambda _: functools.partial(multiply, *product_operands()))
    one, every = bandwidth(topology, cores[:1]), bandwidth(topology, cores)
    between: dict[str, dict[str, float]] = {}
    for reader in sorted({cpu.node for cpu in cores}):
        own = [cpu for cpu in cores if cpu.node == reader]
        between[str(reader)] = {
            str(node): every
            if own == cores and topology.home[reader] == node
            else bandwidth(topology, own, node)
            for node in topology.memory_nodes
        }
    return {
        "products_per_second": products,
        "bandwidth_one_core": one,
        "bandwidth_all_cores": every,
        "bandwidth_cache": max(one, bandwidth(topology, cores[:1], total=_IN_CACHE)),
        "cores": len(cores),
        "bandwidth_between_nodes": between,
    }

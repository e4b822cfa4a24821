"""What a task of Task Bench's patterns does, and how much of that takes a microsecond here.

A task does a fixed amount of work, and does not watch the clock. So a task that is descheduled, or
that competes for memory, takes longer, as a real one would.
"""

import contextlib
import functools
import os
import platform
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import platformdirs
from llvmlite import binding

from schedulers.compiled.atomics import atomic_load
from schedulers.compiled.jit import compiled, internal

KERNELS = ("compute", "memory")
COMPUTE, MEMORY = range(2)
# A task's arguments: its kind, its number, its units of work, the span of `stream` that it walks
# round and its first word there, and then spans (first, stop) of the tasks that it depends on.
NUMBER, WORK, LOW, HIGH, FIRST, SPANS = range(1, 7)
# Its output is a cache line, with its stamp, the sum of the stamps that it saw, the number of times
# that it ran, and the result of its work.
LINE = 8
STAMP, SEEN, RUNS, RESULT = range(4)
STREAM_MIB = 256
_BETWEEN_LOOKS = 1 << 20  # units of work, after which a task looks whether it is to give up


class Arrays(NamedTuple):
    outputs: np.ndarray  # int64 [task * LINE]
    stream: np.ndarray  # int64 ones, only read


def stamps(numbers: np.ndarray) -> np.ndarray:
    """Return for tasks' numbers what they write: not zero, and unlike any sum of the others."""
    mixed = (numbers + 1) * 0x1E3779B97F4A7C15
    return (mixed ^ (mixed >> 29)) * 0x3F58476D1CE4E5B9 | 1


_stamp = internal(stamps)


@compiled
def compute(state: int, steps: int) -> int:
    """Take so many steps of a recurrence in registers. Each needs the one before."""
    for _ in range(steps):
        state = (state ^ (state >> 7)) * 0x1E3779B97F4A7C15 + 1
    return state


@compiled
def read(words: np.ndarray) -> int:
    """Return the sum of some words."""
    total = 0
    for index in range(len(words)):
        total += words[index]
    return total


@internal
def task(arrays: Arrays, row: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray) -> int:
    """Read the outputs of the tasks before, work, and write this task's own."""
    outputs, seen = arrays.outputs, 0
    for span in range(SPANS, len(row), 2):
        for other in range(row[span], row[span + 1]):
            seen += outputs[LINE * other + STAMP]
    left, at, result = row[WORK], row[FIRST], 0
    while left and not atomic_load(cancelled, 0):
        units = min(left, _BETWEEN_LOOKS)
        if row[0] == COMPUTE:
            result = compute(result + seen, units)
        else:
            units = min(units, row[HIGH] - at)
            result += read(arrays.stream[at : at + units])
            at = at + units if at + units < row[HIGH] else row[LOW]
        left -= units
    own = LINE * row[NUMBER]
    outputs[own + STAMP], outputs[own + SEEN] = _stamp(row[NUMBER]), seen
    outputs[own + RUNS] += 1
    outputs[own + RESULT] = result
    return 0


def _measured_rate(kernel: str) -> float:
    """Time many short trials. The quickest tenth is taken to be undisturbed."""
    units, times = 1 << 17, []
    stream = np.ones(STREAM_MIB << 17 if kernel == "memory" else 0, np.int64)
    for trial in range(512):
        piece = stream[trial % 256 * units :][:units]
        began = time.perf_counter()
        read(piece) if kernel == "memory" else compute(trial, units)
        times.append(time.perf_counter() - began)
    return float(f"{units / np.quantile(times, 0.1) / 1e6:.3g}")


def _rate_file(kernel: str) -> Path:
    machine = f"{platform.node()}-{binding.get_host_cpu_name()}"
    return platformdirs.user_cache_path("gbla") / "rates" / f"{machine}-{kernel}-1.txt"


def stored_rate(kernel: str) -> float | None:
    """Return the rate that the user's cache has for this machine, if any."""
    with contextlib.suppress(OSError, ValueError):
        if 0 < (found := float(_rate_file(kernel).read_text())) < np.inf:
            return found
    return None


@functools.cache
def rate(kernel: str) -> float:
    """Return the units of work that one core does in a microsecond.

    It is measured once on a machine, and then kept, so that all processes do the same work.
    """
    if found := stored_rate(kernel):
        return found
    measured, file = _measured_rate(kernel), _rate_file(kernel)
    with contextlib.suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=file.parent) as new:
            print(measured, file=new, flush=True)
            os.link(new.name, file)  # which fails if another process was first
    return stored_rate(kernel) or measured

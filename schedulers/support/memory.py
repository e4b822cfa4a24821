"""The memory that is left, the user's bound on it, and refusing work that cannot fit."""

import contextlib
import contextvars
import ctypes
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from schedulers.machine.sysfs import (
    ROOT,
    allowed_nodes,
    control_groups,
    format_list,
    numbered,
    read,
    read_field,
    read_set,
)
from schedulers.support.sizes import format_size, parse_size

_ALWAYS_FITS = 64 << 20  # not worth asking the system about,
_FITS_A_BOUND = 4 << 20  # and likewise under a bound
_SLACK = 16 << 20  # by which the resident size varies between two runs
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")  # versions 2, 2 and 1
# What the kernel cannot drop, in both versions. Shared memory holds a process pool's arrays.
_HELD = ("anon", "shmem"), ("total_rss", "total_shmem")
_FREE_ON_A_NODE = re.compile(r"\b(?:MemFree|(?:Ina|A)ctive\(file\)|SReclaimable): *(\d+)")


class TooLargeError(ValueError):
    """A job needs more memory than there is."""

    least: float | None = None  # the bound that would do, where a bound is the obstacle
    basis = ""  # what that figure rests on, if it is not exact
    facts: Any = None  # about the job, from which a caller can tell what more it would need

    def __str__(self) -> str:
        if self.least is None:
            return super().__str__()
        enough = format_size(self.least + _SLACK, math.ceil).replace(" ", "")
        return f"{super().__str__()}; {self.basis}the least that would do is {enough}"


def _left_in_groups(root: Path) -> Iterator[tuple[str, int]]:
    """Yield what is left under each limit on this process's control group or an ancestor."""
    for folder in control_groups(root, "memory"):
        counts = dict(re.findall(r"(\w+) (\d+)", read(folder / "memory.stat")))
        held = sum(int(counts.get(name, 0)) for name in _HELD["total_rss" in counts])
        # Version 1 also states the limit of ancestors that a container cannot see.
        limits = [read(folder / name) for name in _LIMITS if counts]
        limits.append(counts.get("hierarchical_memory_limit", ""))
        if numbers := [int(limit) for limit in limits if limit.isdecimal()]:
            yield f"cgroup {folder.stat().st_ino}", min(numbers) - held


def _left_on_nodes(root: Path) -> Iterator[tuple[str, int]]:
    """Yield what is free or can be freed on the allowed NUMA nodes, unless all are allowed."""
    folder = root / "sys/devices/system/node"
    nodes = read_set(folder, "has_memory") or numbered(folder, "node")
    if len(nodes) > 1 and (allowed := allowed_nodes(root)) and not allowed.issuperset(nodes):
        text = "\n".join(read(folder / f"node{node}/meminfo") for node in allowed)
        if sizes := _FREE_ON_A_NODE.findall(text):
            yield f"nodes {format_list(allowed)}", 1024 * sum(map(int, sizes))


def memory_pools(root: Path = ROOT) -> dict[str, int]:
    """Return the bytes left in the machine, in each control group and on the allowed NUMA nodes.

    Processes of one machine that share a pool give it the same name. Under another `root`, the
    pools are those that this copy of /proc and /sys describes.
    """
    pools = dict([*_left_in_groups(root), *_left_on_nodes(root)])
    if root == ROOT:
        pools["host"] = psutil.virtual_memory().available
    elif kib := read_field(root / "proc/meminfo", "MemAvailable"):
        pools["host"] = 1024 * int(kib)
    return {name: max(0, size) for name, size in pools.items()}


_bound: contextvars.ContextVar[int | None] = contextvars.ContextVar("bound", default=None)


@contextlib.contextmanager
def memory_bound(size: int | str | None) -> Iterator[None]:
    """Within this block, plan so that the process's resident size stays below `size`.

    It holds for the calling thread's calls of `available_memory` and `require_memory`. None adds
    no bound, and of two nested bounds the smaller holds.
    """
    bounds = [parse_size(bound) for bound in (size, _bound.get()) if bound is not None]
    token = _bound.set(min(bounds, default=None))
    try:
        yield
    finally:
        _bound.reset(token)


def current_bound() -> int | None:
    """Return the bound in force, in bytes."""
    return _bound.get()


def resident_memory() -> int:
    """Return the bytes that this process holds now.

    Under a bound, the C library first gives back what it has kept of freed arrays.
    """
    if _bound.get() is not None and _trim is not None:
        _trim(ctypes.c_size_t(0))
    return int(psutil.Process().memory_info().rss)


def available_memory() -> int:
    """Return the bytes that this process can still take, within its bound and all limits."""
    room = list(memory_pools().values())
    if (bound := _bound.get()) is not None:
        room.append(bound - resident_memory())
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - process.memory_info().vms)
    return max(0, min(room))


def surely_fits(size: float) -> bool:
    """Return whether so few bytes are not worth asking the system about."""
    return size <= (_ALWAYS_FITS if _bound.get() is None else _FITS_A_BOUND)


def too_large(size: float, purpose: str, available: int) -> TooLargeError:
    """Return the error for `size` more bytes that do not fit, with the least bound that would."""
    text = f"{purpose} needs about {format_size(size)} of memory, "
    text += f"and {format_size(available)} is available"
    if (bound := _bound.get()) is None or (least := resident_memory() + size) <= bound - _SLACK:
        return TooLargeError(text)
    error = TooLargeError(f"{text} within the bound of {format_size(bound)}")
    error.least = least
    return error


def require_memory(size: float, purpose: str) -> None:
    """Raise TooLargeError, with the estimate, unless `size` more bytes fit."""
    if not surely_fits(size) and size > (available := available_memory()):
        raise too_large(size, purpose, available)


def require_tables(size: float, purpose: str, facts: Any = None) -> None:
    """As `require_memory`, for the tables from which the whole need will be worked out.

    A bound that Python and its libraries already exceed cannot be kept. Modest tables are then
    allowed, so that the refusal that must follow can name the right bound.
    """
    bound = _bound.get()
    if bound is None or size > 2 * _ALWAYS_FITS or resident_memory() < bound:
        try:
            require_memory(size, purpose)
        except TooLargeError as error:
            error.facts = facts
            raise

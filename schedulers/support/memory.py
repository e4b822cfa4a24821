"""The memory that is left, the user's bound on it, and refusing work that cannot fit."""

import contextlib
import contextvars
import math
from collections.abc import Iterator
from pathlib import Path

import psutil

from schedulers.support.sizes import format_size, parse_size

_ALWAYS_FITS = 64 << 20  # not worth asking the system about,
_FITS_A_BOUND = 4 << 20  # and likewise under a bound
_SLACK = 16 << 20  # by which the resident size varies between two runs
# Version 2, then version 1: the folder, the controller, the limit, and the statistics of memory
# that the kernel cannot drop. Shared memory, which holds a process pool's arrays, is counted apart
# from private memory.
_CGROUPS = (
    ("sys/fs/cgroup", "", "memory.max", ("anon", "shmem")),
    ("sys/fs/cgroup/memory", "memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
)


class TooLargeError(ValueError):
    """A job needs more memory than there is."""


def _cgroup_room(root: Path = Path("/")) -> list[int]:
    """Return what is left under each limit on this process's control group or an ancestor."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    groups = {
        controller: Path(name.lstrip("/"))
        for _, controllers, name in (line.split(":", 2) for line in lines)
        for controller in controllers.split(",")
    }
    room = []
    for mount, controller, limit, statistics in _CGROUPS:
        group = groups.get(controller, Path())
        for folder in (root / mount / part for part in (group, *group.parents)):
            try:
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                used = sum(int(counts.get(name, 0)) for name in statistics)
                room.append(int((folder / limit).read_text()) - used)
            except (OSError, ValueError):  # no such group, or the limit "max"
                continue
    return room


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
    """Return the bytes that this process holds now."""
    return int(psutil.Process().memory_info().rss)


def available_memory() -> int:
    """Return the bytes that this process can still take, within its bound, cgroup and ulimit."""
    room = [psutil.virtual_memory().available, *_cgroup_room()]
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
    if (bound := _bound.get()) is not None and (least := resident_memory() + size) > bound:
        enough = format_size(least + _SLACK, math.ceil).replace(" ", "")
        text += f" within the bound of {format_size(bound)}; the least that would do is {enough}"
    return TooLargeError(text)


def require_memory(size: float, purpose: str) -> None:
    """Raise TooLargeError, with the estimate, unless `size` more bytes fit."""
    if not surely_fits(size) and size > (available := available_memory()):
        raise too_large(size, purpose, available)

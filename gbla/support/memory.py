"""Refusing work that cannot fit in memory."""

from pathlib import Path

import psutil

_ALWAYS_FITS = 64 << 20  # not worth asking the system about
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


def available_memory() -> int:
    """Return the bytes that this process can still take, within its cgroup and `ulimit -v`."""
    room = [psutil.virtual_memory().available, *_cgroup_room()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - process.memory_info().vms)
    return max(0, min(room))


def require_memory(size: int, purpose: str) -> None:
    """Raise TooLargeError, with the estimate, unless `size` more bytes fit."""
    if size > _ALWAYS_FITS and size > (available := available_memory()):
        raise TooLargeError(
            f"{purpose} needs about {size / 2**30:.1f} GiB of memory, "
            f"and {available / 2**30:.1f} GiB is available"
        )

"""Refusing work that cannot fit in memory."""

from pathlib import Path

import psutil

_ALWAYS_FITS = 64 << 20  # not worth asking the system about
_CGROUPS = (  # version 2, then version 1: folder, limit, and the statistic of unreclaimable use
    ("/sys/fs/cgroup", "", "memory.max", "anon"),
    ("/sys/fs/cgroup/memory", "memory", "memory.limit_in_bytes", "total_rss"),
)


class TooLargeError(ValueError):
    """A job needs more memory than there is."""


def _cgroup_room() -> list[int]:
    """Return what is left under each limit on this process's control group or an ancestor."""
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    groups = {line.split(":", 2)[1]: Path(line.split(":", 2)[2].lstrip("/")) for line in lines}
    room = []
    for root, controller, limit, statistic in _CGROUPS:
        group = groups.get(controller, Path())
        for folder in (Path(root, part) for part in (group, *group.parents)):
            try:
                words = (folder / "memory.stat").read_text().split()
                used = int(words[words.index(statistic) + 1])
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

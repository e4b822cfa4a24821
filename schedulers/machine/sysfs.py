"""Reading the small files under /sys and /proc, in the forms that kernels old and new give them."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

ROOT = Path("/")


def read(path: Path) -> str:
    """Return a file's text, or nothing if it cannot be read. Some kernels end it with a NUL."""
    try:
        return path.read_text(errors="replace").replace("\0", "").strip()
    except OSError:
        return ""


def read_number(path: Path) -> int:
    """Return the whole number in a file, or 0 if there is none."""
    text = read(path)
    return int(text) if text.isdecimal() else 0


def read_field(path: Path, name: str) -> str:
    """Return the word after "name:" in a file such as meminfo or status, or nothing."""
    found = re.search(rf"\b{name}:[ \t]*(\S+)", read(path))
    return found[1] if found else ""


def parse_list(text: str) -> list[int]:
    """Return the numbers of a list as Linux writes it, such as "0-3,8"."""
    if not re.fullmatch(r"(\d{1,5}(-\d{1,5})?(,|$))*", text.strip()):
        raise ValueError(f"{text[:40]!r} is not a list of CPUs or nodes, such as 0-3,8")
    spans = [part.split("-") for part in text.strip().split(",") if part]
    return [number for span in spans for number in range(int(span[0]), int(span[-1]) + 1)]


def format_list(numbers: Iterable[int]) -> str:
    """Write numbers as `parse_list` reads them."""
    runs = itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    spans = ([number for _, number in run] for _, run in runs)
    return ",".join(f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in spans)


def read_set(folder: Path, as_list: str, as_mask: str | None = None) -> list[int]:
    """Return a set of CPUs or nodes from its list or, failing that, its hexadecimal mask."""
    try:
        if (text := read(folder / as_list)) or as_mask is None:
            return parse_list(text)
        mask = int(read(folder / as_mask).replace(",", "") or "0", 16)
    except ValueError as error:
        raise ValueError(f"{folder}: {error}") from None
    return [number for number in range(mask.bit_length()) if mask >> number & 1]


def numbered(folder: Path, stem: str) -> list[int]:
    """Return the numbers of the entries such as cpu0, cpu1, ... in a folder, in ascending order."""
    endings = (path.name.removeprefix(stem) for path in folder.glob(f"{stem}[0-9]*"))
    return sorted(int(ending) for ending in endings if ending.isdecimal())


def control_groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and of its ancestors, in both versions.

    Some may not exist: a container often has its own group mounted in the place of the root.
    """
    for line in read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount, group = root / "sys/fs/cgroup", Path(name.lstrip("/"))
            for part in (group, *group.parents):
                yield mount / (controller if controllers else "") / part


def _quotas(root: Path) -> Iterator[float]:
    for folder in control_groups(root, "cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")  # version 2, and version 1
        words = " ".join(read(folder / file) for file in files).split()
        if len(words) == 2 and words[0].isdigit():  # no quota is "max" or -1
            yield int(words[0]) / int(words[1])


def cpu_quota(root: Path = ROOT) -> float:
    """Return the CPUs' worth of time that this process's control group and its ancestors allow."""
    return min(_quotas(root), default=math.inf)


def allowed_nodes(root: Path = ROOT) -> frozenset[int] | None:
    """Return the NUMA nodes from which this process may take memory, or None if unknown.

    The status shows what `cpuset.mems` allows. A policy such as that of `numactl --membind` shows
    in the first line of numa_maps, whose mapping is the program's and has no policy of its own.
    """
    limits = [read_field(root / "proc/self/status", "Mems_allowed_list")]
    with contextlib.suppress(OSError), open(root / "proc/self/numa_maps", "rb", 0) as file:
        # A short read spares the kernel from walking the pages of all the other mappings.
        if found := re.match(rb"\w+ bind(?:=[a-z|]+)?:([-,\d]+)", file.read(256)):
            limits.append(found[1].decode())
    sets = [frozenset(parse_list(limit)) for limit in limits if limit]
    return frozenset.intersection(*sets) if sets else None

"""Reading the small files under /sys and /proc, in the forms that kernels old and new give them."""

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


def _quotas(root: Path) -> Iterator[float]:
    for line in read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        group = Path(name.lstrip("/"))
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for part in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / ("cpu" if controllers else "") / part
            words = " ".join(read(folder / file) for file in files).split()
            if len(words) == 2 and words[0].isdigit():  # no quota is "max" or -1
                yield int(words[0]) / int(words[1])


def cpu_quota(root: Path = ROOT) -> float:
    """Return the CPUs' worth of time that this process's control group and its ancestors allow."""
    return min(_quotas(root), default=math.inf)

"""The machine as this process may use it: nodes, caches, cores and their hardware threads."""

import functools
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

PINNINGS = ("none", "compact", "scatter")
_LOCAL, _REMOTE = 10, 20  # the firmware's usual distances between nodes


class Cpu(NamedTuple):
    """A hardware thread. Its cache and its core are named by the lowest CPU that shares them."""

    node: int
    cache: int  # of the last level
    core: int
    number: int


@dataclass(frozen=True)
class Topology:
    """The allowed CPUs, in ascending order as tuples, and the distances between nodes."""

    cpus: tuple[Cpu, ...]
    node_distances: Mapping[tuple[int, int], int]
    memory_nodes: tuple[int, ...]

    @property
    def nodes(self) -> list[int]:
        """The nodes that have an allowed CPU."""
        return sorted({cpu.node for cpu in self.cpus})

    @property
    def cores(self) -> int:
        """The number of physical cores that have an allowed CPU."""
        return len({cpu.core for cpu in self.cpus})

    def distance(self, one: Cpu, other: Cpu) -> int:
        """Rank two CPUs: 0 on one core, 1 on one cache, else as the firmware ranks their nodes."""
        if one.node != other.node:
            return self.node_distances.get((one.node, other.node), _REMOTE)
        return 0 if one.core == other.core else 1 if one.cache == other.cache else _LOCAL

    def assign(self, workers: int, pinning: str) -> list[Cpu]:
        """Return a CPU for each worker, starting over if there are more workers than CPUs.

        `compact` fills one node's cores before the next node's; `scatter` deals the workers out
        over the nodes, and within a node over its caches. Both take a second hardware thread of
        a core only when every core has a worker.
        """
        order: list[Cpu] = []
        for layer in itertools.zip_longest(*_groups(self.cpus, "core")):
            cpus = [cpu for cpu in layer if cpu is not None]
            if pinning == "scatter":
                cpus = _deal(_deal(_groups(node, "cache")) for node in _groups(cpus, "node"))
            order += cpus
        return [order[worker % len(order)] for worker in range(workers)]


def _groups(cpus: Iterable[Cpu], field: str) -> list[list[Cpu]]:
    return [list(group) for _, group in itertools.groupby(cpus, lambda cpu: getattr(cpu, field))]


def _deal(groups: Iterable[list[Cpu]]) -> list[Cpu]:
    return [cpu for turn in itertools.zip_longest(*groups) for cpu in turn if cpu is not None]


def parse_list(text: str) -> list[int]:
    """Return the numbers of a list as Linux writes it, such as "0-3,8"."""
    spans = [part.split("-") for part in text.strip().split(",") if part]
    return [number for span in spans for number in range(int(span[0]), int(span[-1]) + 1)]


def format_list(numbers: Iterable[int]) -> str:
    """Write numbers as `parse_list` reads them."""
    runs = itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    spans = ([number for _, number in run] for _, run in runs)
    return ",".join(f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in spans)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def allowed_cpus() -> frozenset[int]:
    """Return the CPUs that the calling thread may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def read_topology(root: Path = Path("/"), allowed: Iterable[int] | None = None) -> Topology:
    """Read the topology from sysfs; without it, every CPU counts as a core of node 0."""
    return _read_topology(root, allowed_cpus() if allowed is None else frozenset(allowed))


@functools.cache
def _read_topology(root: Path, allowed: frozenset[int]) -> Topology:
    system = root / "sys/devices/system"
    nodes = parse_list(_read(system / "node/online"))
    node_of: dict[int, int] = {}
    distances = {}
    for node in nodes:
        folder = system / f"node/node{node}"
        node_of |= dict.fromkeys(parse_list(_read(folder / "cpulist")), node)
        for other, word in zip(nodes, _read(folder / "distance").split(), strict=False):
            distances[node, other] = int(word)
    cpus = []
    for number in allowed:
        folder = system / f"cpu/cpu{number}"
        cache = min(parse_list(_read(folder / "cache/index3/shared_cpu_list")), default=0)
        core = min(parse_list(_read(folder / "topology/thread_siblings_list")), default=number)
        cpus.append(Cpu(node_of.get(number, 0), cache, core, number))
    memory_nodes = parse_list(_read(system / "node/has_memory")) or [0]
    return Topology(tuple(sorted(cpus)), distances, tuple(memory_nodes))


def _quotas(root: Path) -> Iterator[float]:
    """Yield the CPU quota, in cores, of this process's control group and of its ancestors."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        group = Path(name.lstrip("/"))
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for part in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / ("cpu" if controllers else "") / part
            words = " ".join(_read(folder / file) for file in files).split()
            if len(words) == 2 and words[0].isdigit():  # no quota is "max" or -1
                yield int(words[0]) / int(words[1])


@functools.cache
def _quota(root: Path) -> float:
    return min(_quotas(root), default=math.inf)


def usable_cores(root: Path = Path("/")) -> int:
    """Return how many threads can be busy at once, by affinity and by cgroup quota."""
    return max(1, math.floor(min(len(allowed_cpus()), _quota(root))))

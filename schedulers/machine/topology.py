"""The machine as this process may use it: nodes, caches, cores and their hardware threads.

A *CPU* is a hardware thread, as Linux numbers them. A *core* has one CPU or several.
"""

import functools
import itertools
import math
import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from schedulers.machine.sysfs import (
    ROOT,
    cpu_quota,
    numbered,
    parse_list,
    read,
    read_field,
    read_number,
    read_set,
)

PINNINGS = ("none", "compact", "scatter")
_LOCAL, _REMOTE = 10, 20  # the firmware's usual distances between nodes
_SAME_SPEED = 0.85  # cores of one design differ by a few percent, and designs by a fifth or more


class Cpu(NamedTuple):
    """A hardware thread. Its cache and its core are named by the lowest CPU that shares them."""

    node: int
    cache: int  # of the last level
    core: int
    number: int
    slowness: int = 0  # 0 on the fastest kind of core, 1 on the next, and so on


@dataclass(frozen=True)
class Topology:
    """The allowed CPUs, in ascending order as tuples, and the nodes whose memory they should use.

    `home` gives each node with an allowed CPU the nearest node that has CPUs and memory and belongs
    to the job. That is the node itself unless it lacks memory. Nodes without CPUs are never homes:
    they hold a GPU's memory, or a slower or scarcer tier.
    """

    cpus: tuple[Cpu, ...]
    node_distances: Mapping[tuple[int, int], int]
    home: Mapping[int, int]
    quota: float = math.inf  # the control group's, in CPUs

    @property
    def nodes(self) -> list[int]:
        """The nodes that have an allowed CPU."""
        return sorted({cpu.node for cpu in self.cpus})

    @property
    def memory_nodes(self) -> tuple[int, ...]:
        """The nodes on which memory may be placed."""
        return tuple(sorted(set(self.home.values())))

    @property
    def cores(self) -> int:
        """The number of physical cores that have an allowed CPU."""
        return len({cpu.core for cpu in self.cpus})

    @property
    def cores_by_node(self) -> dict[int, int]:
        """The number of those cores on each node, in the order in which `compact` fills them."""
        return Counter(node for node, _ in dict.fromkeys((c.node, c.core) for c in self.cpus))

    @property
    def usable_cpus(self) -> int:
        """How many threads can be busy at once, by affinity and by quota."""
        return max(1, math.floor(min(len(self.cpus), self.quota)))

    @property
    def usable_cores(self) -> int:
        """How many threads can be busy at once, each on a physical core of its own."""
        return min(self.cores, self.usable_cpus)

    def flattened(self) -> "Topology":
        """Return the same machine with every hardware thread counted as a core."""
        return replace(self, cpus=tuple(sorted(cpu._replace(core=cpu.number) for cpu in self.cpus)))

    def distance(self, one: Cpu, other: Cpu) -> int:
        """Rank two CPUs: 0 on one core, 1 on one cache, else as the firmware ranks their nodes."""
        if one.node != other.node:
            return self.node_distances.get((one.node, other.node), _REMOTE)
        return 0 if one.core == other.core else 1 if one.cache == other.cache else _LOCAL

    def assign(self, workers: int, pinning: str) -> list[Cpu]:
        """Return a CPU for each worker, starting over if there are more workers than CPUs.

        `compact` fills one node's cores before the next node's; `scatter` deals the workers out
        over the nodes, and within a node over its caches. Both take all fast cores before any slow
        one, and a second hardware thread of a core only when every core has a worker.
        """
        order: list[Cpu] = []
        for layer in itertools.zip_longest(*_groups(self.cpus, "core")):
            by_speed = sorted(filter(None, layer), key=lambda cpu: cpu.slowness)
            for cpus in _groups(by_speed, "slowness"):
                if pinning == "scatter":
                    cpus = _deal(_deal(_groups(node, "cache")) for node in _groups(cpus, "node"))
                order += cpus
        return [order[worker % len(order)] for worker in range(workers)]

    def share_a_core(self, cpus: Collection[int]) -> bool:
        """Return whether two of these CPUs are hardware threads of one core."""
        cores = [cpu.core for cpu in self.cpus if cpu.number in cpus]
        return len(set(cores)) < len(cores)


def _groups(cpus: Iterable[Cpu], field: str) -> list[list[Cpu]]:
    return [list(group) for _, group in itertools.groupby(cpus, lambda cpu: getattr(cpu, field))]


def _deal(groups: Iterable[list[Cpu]]) -> list[Cpu]:
    return [cpu for turn in itertools.zip_longest(*groups) for cpu in turn if cpu is not None]


def allowed_cpus() -> frozenset[int]:
    """Return the CPUs that the calling thread may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def online_cpus(root: Path = ROOT) -> list[int]:
    """Return all the CPUs of the machine that are switched on; none if there is no sysfs."""
    folder = root / "sys/devices/system/cpu"
    return read_set(folder, "online") or [
        number for number in numbered(folder, "cpu") if read(folder / f"cpu{number}/online") != "0"
    ]


def _within_job(root: Path, field: str, numbers: Iterable[int]) -> frozenset[int]:
    """Keep the CPUs or nodes that the process's status allows, if the tree has a status."""
    allowed = parse_list(read_field(root / "proc/self/status", field))
    return frozenset(numbers).intersection(allowed) if allowed else frozenset(numbers)


def read_topology(root: Path = ROOT, allowed: Iterable[int] | None = None) -> Topology:
    """Read the topology from sysfs; without it, every CPU counts as a core of node 0.

    By default the CPUs are those of the calling thread or, under another root, those of that tree.
    """
    if allowed is None and root != ROOT:
        allowed = _within_job(root, "Cpus_allowed_list", online_cpus(root))
    return _read_topology(root, frozenset(allowed or allowed_cpus()))


def last_cache(root: Path, cpu: int) -> Path:
    """Return the folder that describes a CPU's last level of cache. It need not exist."""
    folder = root / f"sys/devices/system/cpu/cpu{cpu}/cache"
    return folder / f"index{max(numbered(folder, 'index'), default=3)}"


def node_memory(root: Path) -> dict[int, int | None]:
    """Return every node with its bytes of memory, or with None where it has some unknown amount."""
    folder = root / "sys/devices/system/node"
    with_memory = read_set(folder, "has_memory")
    sizes: dict[int, int | None] = {}
    for node in read_set(folder, "online") or numbered(folder, "node") or [0]:
        kib = read_field(folder / f"node{node}/meminfo", "MemTotal")
        size = 1024 * int(kib) if kib.isdecimal() else None
        sizes[node] = 0 if with_memory and node not in with_memory else size
    return sizes


def _slowness(root: Path, cpus: Collection[int]) -> dict[int, int]:
    """Rank the kinds of core, by the first source that tells these CPUs apart."""

    def each(file: str) -> dict[int, int]:
        return {cpu: read_number(root / f"sys/devices/system/cpu/cpu{cpu}" / file) for cpu in cpus}

    efficient = read_set(root / "sys/devices/cpu_atom", "cpus")  # on Intel's hybrid processors
    by_design = {cpu: 1 if cpu in efficient else 2 for cpu in cpus}
    for speeds in (each("cpu_capacity"), by_design, each("cpufreq/cpuinfo_max_freq")):
        rank, fastest, ranks = 0, max(speeds.values()), {}
        for speed in sorted(set(speeds.values()), reverse=True):
            if speed < _SAME_SPEED * fastest:
                rank, fastest = rank + 1, speed
            ranks[speed] = rank
        if rank and 0 not in ranks:
            return {cpu: ranks[speed] for cpu, speed in speeds.items()}
    return dict.fromkeys(cpus, 0)


@functools.cache
def _read_topology(root: Path, allowed: frozenset[int]) -> Topology:
    system, memory = root / "sys/devices/system", node_memory(root)
    node_of: dict[int, int] = {}
    distances = {}
    for node in memory:
        folder = system / f"node/node{node}"
        # Should two nodes list one CPU, it belongs to the first.
        node_of = dict.fromkeys(read_set(folder, "cpulist", "cpumap"), node) | node_of
        for other, word in zip(memory, read(folder / "distance").split(), strict=False):
            distances[node, other] = int(word)
    cpus, slowness = [], _slowness(root, allowed)
    for number in allowed:
        folder = system / f"cpu/cpu{number}/topology"
        core = min(read_set(folder, "thread_siblings_list", "thread_siblings"), default=number)
        sharing = read_set(last_cache(root, number), "shared_cpu_list", "shared_cpu_map")
        node = node_of.setdefault(number, min(memory))
        cpus.append(Cpu(node, min(sharing, default=0), core, number, slowness[number]))
    with_both = (node for node in set(node_of.values()) if memory[node] != 0)
    homes = sorted(_within_job(root, "Mems_allowed_list", with_both))
    home = {
        node: min(homes, key=lambda other: (other != node, distances.get((node, other), _REMOTE)))
        for node in {cpu.node for cpu in cpus}
        if homes
    }
    return Topology(tuple(sorted(cpus)), distances, home, cpu_quota(root))


def usable_cpus(root: Path = ROOT) -> int:
    """Return how many threads can be busy at once, by affinity and by cgroup quota."""
    return read_topology(root).usable_cpus


def usable_cores(root: Path = ROOT) -> int:
    """Return how many of those threads can each have a physical core to themselves."""
    return read_topology(root).usable_cores

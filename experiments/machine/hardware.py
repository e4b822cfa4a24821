"""The processor, its nodes and their memory, on this machine or in a copy of another's sysfs."""

import platform
import re
from pathlib import Path
from typing import Any

import psutil

from schedulers.machine.sysfs import ROOT, format_list, read, read_field
from schedulers.machine.topology import (
    Cpu,
    Topology,
    last_cache,
    node_memory,
    online_cpus,
    read_topology,
)

_VECTOR_FEATURES = ("avx2", "avx512f", "avx512_vnni", "avx_vnni", "asimd", "sve")
_GENERATION = {"cpu family": "family", "model": "model", "CPU part": "part"}


def tree_at(folder: str) -> Path:
    """Return the root of a sysfs tree that the user has named, or raise ValueError."""
    root = Path(folder).expanduser().resolve()
    if not folder or not online_cpus(root):
        raise ValueError(f"--root {folder}: it has no CPUs under sys/devices/system/cpu")
    return root


def describe_processor(root: Path = ROOT) -> dict[str, Any]:
    """Name the processor with its generation, which a hypervisor's "AMD EPYC" leaves out."""
    fields = dict(re.findall(r"(?m)^(.+?)\s*: (.*)$", read(root / "proc/cpuinfo") + "\n"))
    ours = root == ROOT
    name = fields.get("model name") or (
        platform.processor() or platform.machine() if ours else fields.get("cpu", "unknown")
    )
    numbers = [f"{word} {fields[key]}" for key, word in _GENERATION.items() if key in fields]
    features = (fields.get("flags") or fields.get("Features", "")).split()
    return {
        "processor": f"{name} ({', '.join(numbers)})" if numbers else name,
        "vector_features": [name for name in _VECTOR_FEATURES if name in features],
    }


def total_memory(root: Path = ROOT) -> int | None:
    """Return the bytes of memory in the machine, or None if its tree does not say."""
    if root == ROOT:
        return int(psutil.virtual_memory().total)
    kib = read_field(root / "proc/meminfo", "MemTotal")
    return (
        1024 * int(kib)
        if kib.isdecimal()
        else sum(filter(None, node_memory(root).values())) or None
    )


def last_cache_bytes(cpu: Cpu) -> int:
    """Return the size of a CPU's last level of cache, or 0 if the system does not say."""
    found = re.fullmatch(r"(\d+)K", read(last_cache(ROOT, cpu.cache) / "size"))
    return int(found[1]) << 10 if found else 0


def gibibytes(size: int | None) -> float | None:
    return None if size is None else round(size / 2**30, 1)


def _node(topology: Topology, node: int, memory: int | None) -> dict[str, Any]:
    distances = topology.node_distances
    return {
        "node": node,
        "cpus": format_list(cpu.number for cpu in topology.cpus if cpu.node == node),
        "cores": topology.cores_by_node.get(node, 0),
        "memory_gib": gibibytes(memory),
        "distances": {str(other): far for (one, other), far in distances.items() if one == node},
    }


def describe_topology(root: Path = ROOT) -> dict[str, Any]:
    """Return the CPUs, cores and nodes that this process may use, or those of another tree."""
    topology = read_topology(root)
    return {
        "cpus": len(topology.cpus),
        "cores": topology.cores,
        "cpu_nodes": len(topology.nodes),
        "fast_cores": len({cpu.core for cpu in topology.cpus if not cpu.slowness}),
        "memory_nodes": list(topology.memory_nodes),
        "nodes": [_node(topology, node, memory) for node, memory in node_memory(root).items()],
    }

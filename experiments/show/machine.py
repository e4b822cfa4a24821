"""Showing the survey of a machine, and what results directories keep of it."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from experiments.analysis.grid import Grid, figures
from experiments.store.directory import MACHINE_FILE, read_record
from schedulers.machine.sysfs import format_list

_GIGA = 1e9
_SPEEDS = ("products_per_second", "bandwidth_one_core", "bandwidth_all_cores")


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def headlines(machine: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield a heading and a line for the processor, its cores, the memory and each speed."""
    yield "Processor", " ".join([machine["processor"], *machine["vector_features"]])
    cores, slow = _counted(machine["cores"], "core"), machine["cores"] - machine["fast_cores"]
    cores += f" ({machine['fast_cores']} fast, {slow} slower)" if slow else ""
    cpus, nodes = _counted(machine["cpus"], "hardware thread"), machine["cpu_nodes"]
    yield "Cores", f"{cores}, {cpus}, {_counted(nodes, 'NUMA node')} with CPUs"
    if machine["memory_gib"] is not None:
        free = machine["available_gib"]
        ours = "" if free is None else f", of which this process can take {free:g}"
        yield "Memory", f"{machine['memory_gib']:g} GiB{ours}"
    if rates := machine["measurements"]:
        products, one, every = (figures(rates[key] / _GIGA) for key in _SPEEDS)
        yield "Products", f"{products} billion a second on one core, modulo a 16-bit prime"
        yield "Bandwidth", f"{one} GB/s on one core, {every} on {_counted(rates['cores'], 'core')}"


def _nodes_grid(machine: Mapping[str, Any]) -> Grid:
    placed = format_list(machine["memory_nodes"]) or "none"
    note = f"Nodes on which interleave and replicate place memory: {placed}."
    grid = Grid("Nodes", ["Node", "Cores", "CPUs", "Memory (GiB)", "Distances"], note)
    for node in machine["nodes"]:
        distances = " ".join(map(str, node["distances"].values()))
        grid.add(node["node"], node["cores"], node["cpus"] or "none", node["memory_gib"], distances)
    return grid


def _between_grid(between: Mapping[str, Mapping[str, float]]) -> Grid:
    targets = [("To the memory of node", node) for node in next(iter(between.values()))]
    grid = Grid("Bandwidth between nodes (GB/s)", ["From all cores of node", *targets])
    for reader, rates in between.items():
        grid.add(int(reader), *(rate / _GIGA for rate in rates.values()))
    return grid


def machine_grids(machine: Mapping[str, Any]) -> Iterator[Grid]:
    """Yield the tables of the nodes and, where they are known, of bandwidths and runtimes."""
    yield _nodes_grid(machine)
    if machine["measurements"] and machine["cpu_nodes"] > 1:
        yield _between_grid(machine["measurements"]["bandwidth_between_nodes"])
    if machine["runtimes"]:
        grid = Grid("Schedulers and runtimes", ["Scheduler", "Runtime", "State"])
        for row in machine["runtimes"]:
            options = " ".join(f"{key}={value}" for key, value in row["options"].items())
            grid.add(row["scheduler"], options, row["reason"] or "available")
        yield grid


def speeds_grid(directories: Mapping[str, Path]) -> Grid:
    """Return the measurements that some results directories have recorded, by their names."""
    reading = [("Reading memory (GB/s)", name) for name in ("One core", "All cores")]
    columns: list[str | tuple[str, str]] = ["Results", "Products (billions/s on a core)", *reading]
    columns += ["Other load (CPUs)", "Taken"]
    grid = Grid("The machines' speeds", columns, "As `gbla-bench machine` measures them.")
    for name, path in directories.items():
        if rates := read_record(path / MACHINE_FILE).get("measurements"):
            speeds = (rates[key] / _GIGA for key in _SPEEDS)
            grid.add(name, *speeds, rates["other_load"], rates["taken"])
    return grid


def recorded_warnings(directories: Mapping[str, Path]) -> Iterator[str]:
    """Yield the warnings about the machine with which any job in these directories began."""
    for name, path in directories.items():
        for sentence in read_record(path / MACHINE_FILE).get("warnings", []):
            yield f"{sentence} (At the start of a job in {name}.)"

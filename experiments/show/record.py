"""The table of the machines and the software that gave some results."""

import re
from collections.abc import Mapping
from pathlib import Path

from experiments.analysis.grid import Grid
from experiments.store.directory import MACHINE_FILE, read_record


def machines_grid(directories: Mapping[str, Path]) -> Grid:
    columns = ["Results", "Machine", "Processor", "Cores", "CPUs", "NUMA nodes", "Memory (GiB)"]
    grid = Grid("Machines", [*columns, "Software"])
    for name, path in directories.items():
        record = read_record(path / MACHINE_FILE)
        for software in record.get("software", []):
            versions = ", ".join(" ".join(pair) for pair in software["versions"].items())
            commit = re.sub(r"(?<=^\w{10})\w+", "", software["commit"] or "unknown")
            grid.add(
                *(name, record["id"], " ".join([record["processor"], *record["vector_features"]])),
                *(record["physical_cores"], record["usable_cores"]),
                *(len(record["cpus_by_node"]), record["memory_gib"]),
                f"{software['id']}: commit {commit}; {versions}",
            )
    return grid

"""A results directory open for writing: by one process, for one machine."""

import contextlib
import fcntl
import gzip
import json
import os
import secrets
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.machine.conditions import other_load
from experiments.machine.survey import list_runtimes, recent_measurements, warnings_here
from experiments.store.append_log import AppendLog, Layout
from experiments.store.machine import (
    describe_cpus,
    describe_machine,
    describe_software,
    scrub,
    with_plugins,
)
from experiments.store.schemas import OVERHEAD, PEERS, RUNS
from schedulers.machine.topology import Topology, read_topology
from schedulers.support.safe_write import atomic_write, check_writable
from schedulers.support.text import read_text

VERSION = 1
MACHINE_FILE, SUITE_FILE = "machine.json", "suite.json"
# What a suite's word "cores" counts in a directory. The first release wrote no such key.
_COUNTED, _PHYSICAL, _HARDWARE_THREADS = "cores_in_suites", "physical cores", "hardware threads"


def read_record(path: Path) -> dict[str, Any]:
    """Return one of our JSON files; nothing if it is absent."""
    if not path.exists():
        return {}
    try:
        record = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}: not valid JSON: {error}") from None
    if not isinstance(record, dict) or record.get("version") != VERSION:
        raise ValueError(f"{path}: not a record of version {VERSION}, which this gbla reads")
    return record


def write_record(path: Path, record: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps({"version": VERSION, **record}, indent=1).encode() + b"\n")


def trace_path(directory: Path, configuration: str) -> Path:
    return directory / "traces" / f"{Path(configuration).name}.json.gz"


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _counted(record: dict[str, Any]) -> str:
    return str(record.get(_COUNTED, _HARDWARE_THREADS)) if record else _PHYSICAL


def topology_for(out: str | os.PathLike[str]) -> Topology:
    """Return this machine, with its cores counted as the suites in a results directory count them.

    A directory that was begun when hardware threads counted as cores resumes with the same runs.
    """
    topology = read_topology()
    if topology.usable_cores == topology.usable_cpus:
        return topology
    if _counted(read_record(Path(out).expanduser() / MACHINE_FILE)) == _PHYSICAL:
        return topology
    warn(
        f'in {out}, "cores" goes on meaning the {topology.usable_cpus} hardware threads, as when '
        f"it was begun; in a new directory it means the {topology.usable_cores} physical cores"
    )
    return topology.flattened()


@dataclass(frozen=True)
class Directory:
    path: Path
    cores: int  # the usable physical cores
    cpus: int  # the usable hardware threads: more threads than these are oversubscribed
    origin: dict[str, str]  # the columns that say where a row comes from
    software: dict[str, Any]  # the record of ours and the libraries'
    circumstances: dict[str, str]  # further columns of a run: this invocation, and its CPUs

    def recorded_software(self) -> dict[str, dict[str, Any]]:
        """Return the record of each software that has been used here, by its id."""
        return {one["id"]: one for one in read_record(self.path / MACHINE_FILE)["software"]}

    def software_with(self, plugins: Mapping[str, str]) -> str:
        """Record the software together with these users' classes, and return its id."""
        software, path = with_plugins(self.software, plugins), self.path / MACHINE_FILE
        if software["id"] not in (known := self.recorded_software()):
            write_record(path, read_record(path) | {"software": [*known.values(), software]})
        return str(software["id"])

    def open_log(self, layout: Layout) -> AppendLog:
        return AppendLog(self.path, layout)

    def save_trace(self, configuration: str, text: str) -> None:
        path = trace_path(self.path, configuration)
        path.parent.mkdir(exist_ok=True)
        with atomic_write(path) as file:
            file.write(gzip.compress(text.encode(), mtime=0))


def _findings(record: dict[str, Any]) -> dict[str, Any]:
    """Return the machine's speeds and runtimes as first recorded, and all its warnings so far."""
    load = other_load()
    warnings = [*record.get("warnings", []), *warnings_here(load)]
    return {
        "measurements": record.get("measurements") or recent_measurements(load),
        "runtimes": record.get("runtimes")
        or [row | {"reason": row["reason"] and scrub(row["reason"])} for row in list_runtimes()],
        "warnings": list({text.partition(":")[0]: text for text in warnings}.values()),
    }


def _register(path: Path) -> Directory:
    """Record this machine and software, or refuse a directory that holds another machine's."""
    machine, software = describe_machine(), describe_software()
    record = read_record(path / MACHINE_FILE)
    rows = [row for layout in (RUNS, OVERHEAD, PEERS) for row in layout.read(path)]
    if others := {row.get("machine") for row in rows} - {machine["id"]}:
        theirs = record.get("processor", "unknown processor")
        raise ValueError(
            f"{path} holds results from another machine ({theirs}, {others.pop() or 'no id'}), "
            f"and this is {machine['processor']} with {machine['usable_cores']} usable CPUs "
            f"({machine['id']}); choose another --out, and give both to `gbla-bench report`"
        )
    used = {row.get("software") for row in rows}
    kept = {old["id"]: old for old in record.get("software", []) if old["id"] in used}
    if {kept.get(one, {}).get("without_plugins", one) for one in used} - {software["id"]}:
        warn(
            f"gbla or a library has changed since some results in {path} were taken. Those stay, "
            "and are not pooled with new ones; choose another --out to measure everything afresh"
        )
    kept.setdefault(software["id"], software)
    findings = _findings(record if record.get("id") == machine["id"] else {})
    everything = machine | findings | {_COUNTED: _counted(record), "software": list(kept.values())}
    write_record(path / MACHINE_FILE, everything)
    origin = {"machine": machine["id"], "software": software["id"]}
    topology = read_topology()
    circumstances = {"invocation": f"v-{secrets.token_hex(5)}", "cpus": describe_cpus()}
    cores = topology.usable_cores, topology.usable_cpus
    return Directory(path, *cores, origin, software, circumstances)


@contextlib.contextmanager
def open_directory(out: str | os.PathLike[str]) -> Iterator[Directory]:
    """Create or reopen a results directory, and hold it against other writers."""
    path = Path(out).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDONLY)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise ValueError(f"{path}: cannot be the results directory: {cause}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"{path}: another gbla-bench is writing there") from None
        except OSError:  # a network file system that has no locks
            pass
        check_writable(path / RUNS.file)
        yield _register(path)
    finally:
        os.close(descriptor)

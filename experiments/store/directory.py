"""A results directory open for writing: by one process, for one machine."""

import contextlib
import fcntl
import gzip
import json
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.store.append_log import AppendLog, Layout
from experiments.store.machine import describe_machine, describe_software
from experiments.store.schemas import OVERHEAD, PEERS, RUNS
from gbla.support.safe_write import atomic_write, check_writable
from gbla.support.text import read_text

VERSION = 1
MACHINE_FILE, SUITE_FILE = "machine.json", "suite.json"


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


@dataclass(frozen=True)
class Directory:
    path: Path
    cores: int
    origin: dict[str, str]  # the columns that say where a row comes from

    def ledger(self, layout: Layout) -> AppendLog:
        return AppendLog(self.path, layout)

    def save_trace(self, configuration: str, text: str) -> None:
        path = trace_path(self.path, configuration)
        path.parent.mkdir(exist_ok=True)
        with atomic_write(path) as file:
            file.write(gzip.compress(text.encode(), mtime=0))


def _register(path: Path) -> Directory:
    """Record this machine and software, or refuse a directory that holds another machine's."""
    machine, software = describe_machine(), describe_software()
    record = read_record(path / MACHINE_FILE)
    rows = [row for layout in (RUNS, OVERHEAD, PEERS) for row in layout.read(path)]
    if others := {row.get("machine") for row in rows} - {machine["id"]}:
        theirs = record.get("processor", "unknown processor")
        raise ValueError(
            f"{path} holds results from another machine ({theirs}, {others.pop() or 'no id'}), "
            f"and this is {machine['processor']} with {machine['usable_cores']} usable cores "
            f"({machine['id']}); choose another --out, and give both to `gbla-bench report`"
        )
    used = {row.get("software") for row in rows}
    if used - {software["id"]}:
        warn(
            f"gbla or a library has changed since some results in {path} were taken. Those stay, "
            "and the column `software` tells them apart; choose another --out to measure afresh"
        )
    kept = [old for old in record.get("software", []) if old["id"] in used]
    if software["id"] not in used or not kept:
        kept.append(software)
    write_record(path / MACHINE_FILE, machine | {"software": kept})
    origin = {"machine": machine["id"], "software": software["id"]}
    return Directory(path, machine["usable_cores"], origin)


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

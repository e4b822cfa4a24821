"""Results directories as data frames."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.configuration import algorithm_label
from experiments.store.append_log import Layout
from experiments.store.csv_io import CsvRow
from experiments.store.directory import MACHINE_FILE, read_record
from experiments.store.schemas import (
    KINDS,
    MATRICES,
    MEASURED,
    OK,
    RUNS,
    SETTING_DEFAULTS,
    STATUSES,
    WORKLOADS,
)
from experiments.suites.file import MAIN_TABLE
from experiments.workloads.lookup import REDUCTION

DirectoryPath = str | os.PathLike[str]
_REPETITION = (
    *("configuration", "workload", "algorithm", "scheduler", "options", "threads", "kind"),
    "repetition",
)


def frame_of(rows: Sequence[CsvRow], types: Mapping[str, type]) -> pd.DataFrame:
    """Return rows as a frame that has all the typed columns. Missing text is ""."""
    frame = pd.DataFrame(rows, columns=list(dict.fromkeys([*types, *(k for r in rows for k in r)])))
    for name, kind in types.items():
        column = frame[name]
        if kind is str:
            frame[name] = column.astype(object).where(column.notna(), "").astype(str)
        elif kind is bool:
            frame[name] = column.eq(True)
        else:
            frame[name] = column.astype("int64" if kind is int and column.notna().all() else float)
    return frame


def source_names(directories: Iterable[DirectoryPath]) -> dict[str, Path]:
    """Name each directory by as many last parts as tell it from the others, and from the paper."""
    paths = list(dict.fromkeys(Path(place).expanduser().resolve() for place in directories))
    depth = 1
    while len({path.parts[-depth:] for path in paths} - {("paper",)}) < len(paths):
        depth += 1
    return {"/".join(path.parts[-depth:]): path for path in paths}


def _machine_columns(record: Mapping[str, Any]) -> dict[str, Any]:
    by_node = [node["cores"] for node in record.get("nodes", []) if node["cores"]]
    return {
        "processor": record.get("processor"),
        "cores": record.get("usable_cores"),
        "node_edges": " ".join(map(str, itertools.accumulate(by_node))),
    }


def _releases(record: Mapping[str, Any]) -> dict[Any, str | None]:
    """Return gbla's version for each id of the software."""
    return {one["id"]: one.get("versions", {}).get("gbla") for one in record.get("software", [])}


def load_side_file(directories: Iterable[DirectoryPath], layout: Layout) -> pd.DataFrame:
    """Return the overheads or the peers' times of some directories, with the column `source`."""
    rows = [
        row | {"source": name}
        for name, path in source_names(directories).items()
        for row in layout.read(path)
    ]
    return frame_of(rows, {**layout.types, "source": str})


def completed(row: CsvRow) -> CsvRow:
    """Fill in the columns that a row of an earlier release lacks, and return it."""
    row["workload"] = row.get("workload") or row.get("matrix")
    row["workload_name"] = row.get("workload_name") or (REDUCTION if row.get("matrix") else "")
    row["algorithm"] = row.get("algorithm") or algorithm_label(row)
    row["turn"] = row.get("turn") or 0
    return row


def round_of(row: CsvRow) -> Any:
    """Return a row's round. A sample without one, from a shared process, is a round of its own."""
    return ("shared", row.get("repetition")) if row.get("round") is None else row["round"]


def _tell_files_apart(rows: list[CsvRow]) -> None:
    """Give old rows an invocation where a repetition comes again: there another file begins."""
    seen: set[tuple[Any, ...]] = set()
    files = 1
    for row in rows:
        if not row.get("invocation") and row.get("repetition") is not None:
            key = tuple(map(row.get, _REPETITION))
            if key in seen:
                seen, files = set(), files + 1
            seen.add(key)
            row["invocation"] = f"file-{files}" if files > 1 else ""


def _runs(name: str, place: Path, missing_ok: bool) -> list[CsvRow]:
    path = place if place.exists() and not place.is_dir() else RUNS.path_in(place)
    if not path.exists():
        if missing_ok:
            return []
        raise ValueError(f"{place}: no {RUNS.file} there; `gbla-bench run --out DIR` writes one")
    matrices = {row["matrix"]: row for row in MATRICES.read(path.parent)}
    inputs = {(row["workload"], row["input"]): row for row in WORKLOADS.read(path.parent)}
    record = read_record(path.parent / MACHINE_FILE)
    source, releases = {"source": name, **_machine_columns(record)}, _releases(record)
    rows = RUNS.read_file(path)
    for row in map(completed, rows):
        row["status"], row["kind"] = row["status"].lower(), (row.get("kind") or MEASURED).lower()
        where = f"{path}: the run of {row['scheduler']} × {row['threads']}"
        if not row["workload"]:
            raise ValueError(f"{where} has neither a matrix nor a workload")
        where += f" on {row['workload']}"
        for key, words in (("kind", KINDS), ("status", STATUSES)):
            if row[key] not in words:
                raise ValueError(
                    f"{where} has the {key} {row[key]!r}, not one of {', '.join(words)}"
                )
        if row["status"] == OK and not (row.get("seconds") or 0) > 0:
            raise ValueError(f"{where} is ok, but its seconds are {row.get('seconds')}")
        if row.get("matrix"):
            row |= {key: usual for key, usual in SETTING_DEFAULTS.items() if row.get(key) is None}
        facts = matrices.get(row.get("matrix")) or inputs.get((row["workload"], row.get("input")))
        row |= {key: fact for key, fact in (facts or {}).items() if row.get(key) is None}
        row |= source | {"tables": row.get("tables") or MAIN_TABLE}
        row["release"] = releases.get(row.get("software"))
    _tell_files_apart(rows)
    return rows


def load(*directories: DirectoryPath, missing_ok: bool = False) -> pd.DataFrame:
    """Return the runs in some results directories (or runs.csv files), a row for each run.

    Beside the columns of runs.csv are the facts of each input from matrices.csv or workloads.csv,
    `source` (the directory's name), `processor`, `cores` (the usable hardware threads),
    `node_edges` (the physical cores of one node, of two, and so on) and `release` (gbla's version).
    A directory without runs is a ValueError, unless `missing_ok`.
    """
    if not directories:
        raise ValueError("no results directory was given")
    places = source_names(directories).items()
    rows = [row for name, place in places for row in _runs(name, place, missing_ok)]
    added = {"source": str, "processor": str, "cores": int, "node_edges": str, "release": str}
    frame = frame_of(rows, {**RUNS.types, **MATRICES.types, **added})
    frame.attrs["directories"] = {
        n: place.parent if place.is_file() else place for n, place in places
    }
    return frame

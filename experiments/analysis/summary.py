"""From a row for each run to a row for each configuration."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from experiments.analysis.contest import Ratio, paired_ratio
from experiments.analysis.ranking import Entry, baseline_of, grouped
from experiments.analysis.rounds import Row, Samples, number, records, text
from experiments.analysis.statistics import NOISY, median_interval, spread
from experiments.configuration import SERIAL
from experiments.store.schemas import FAILURES, MEASURED, NOT_TRIED, SIMULATED

_NEEDED = ("source", "workload", "algorithm", "scheduler", "options", "threads", "kind", "round")
_MEDIANS = ("peak_mib", "tasks", "remote_share")  # and every column that ends in "_seconds"
_DERIVED = (
    *("rival", "samples", "graph_samples", "count", "median", "low", "high", "level", "spread"),
    *("noisy", "paired", "shared", "all_disturbed", "curve", "serial"),
    *("speedup", "speedup_low", "speedup_high", "efficiency"),
)
# The order in which schedulers are listed. Users' own follow, alphabetically.
SCHEDULERS = (
    *(SERIAL, "threads", "numba_prange", "work_stealing", "locality"),
    *("dask", "multiprocessing", "distributed", "openmp", "starpu"),
)


def rival_name(scheduler: str, options: str) -> str:
    return f"{scheduler} ({options})" if options else scheduler


def _by_numbers(text: str) -> list[str | float]:
    """Return a key by which the numbers in a text sort by their values."""
    words = re.split(r"(\d+(?:\.\d+)?)", text)
    return [float(word) if k % 2 else word for k, word in enumerate(words)]


def rival_order(name: str) -> tuple[int, str]:
    scheduler = name.split(" (")[0]
    return SCHEDULERS.index(scheduler) if scheduler in SCHEDULERS else len(SCHEDULERS), name


def _curve(rows: list[Row]) -> dict[int, float]:
    """Return the median seconds of a simulated run's graphs on fewer workers, by their number."""
    times: dict[int, list[float]] = {}
    for point in (point for row in rows for point in text(row, "curve").split()):
        if found := re.fullmatch(r"([1-9]\d*):(\d+(\.\d+)?(e[-+]\d+)?)", point):
            times.setdefault(int(found[1]), []).append(float(found[2]))
    return {workers: float(np.median(values)) for workers, values in times.items()}


def _configuration(rows: list[Row], own: Samples, medians: list[str]) -> dict[str, Any]:
    """Sum up one configuration. Columns that are not derived are those of its first run."""
    first = ([row for row in rows if row["status"] in FAILURES] or own.rows or rows)[0]
    return {
        **first,
        **{name: own.median_of(name) for name in medians},
        **median_interval(own.seconds)._asdict(),
        "rival": rival_name(first["scheduler"], first["options"]),
        "tables": list(dict.fromkeys(name for row in rows for name in row["tables"].split())),
        "samples": own.seconds,
        "graph_samples": [number(row, "graph_seconds") for row in own.rows],
        "count": len(own.rows),
        "median": own.median,
        "spread": spread(own.seconds),
        "noisy": spread(own.seconds) > NOISY,
        "paired": own,
        "shared": own.shared,
        "disturbed": own.disturbed,
        "all_disturbed": own.all_disturbed,
        "shares_cores": any(row["shares_cores"] for row in own.rows),
        "curve": _curve(own.rows),
    }


def _speedup(run: dict[str, Any], serial: Samples | None) -> dict[str, float]:
    """Return the speed-up and efficiency. In weak scaling, p threads do p times the work."""
    work = run["threads"] if run["weak"] else 1
    if (stated := number(run, "serial_seconds")) > 0:  # of this very work, and never run
        found, work = Ratio(stated / run["median"]), 1
    elif serial is None or not run["count"]:
        found = Ratio(math.nan)
    else:
        found = Ratio(1.0) if serial is run["paired"] else paired_ratio(serial, run["paired"])
    return {
        "serial": stated if stated > 0 else serial.median if serial else math.nan,
        "speedup": work * found.ratio,
        "speedup_low": work * found.low,
        "speedup_high": work * found.high,
        "efficiency": work * found.ratio / run["threads"],
    }


def _work(entry: Entry) -> tuple[str, ...]:
    return entry.conditions.source, entry.conditions.workload, entry.conditions.algorithm


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Return each configuration's samples, median and interval, speed-up and efficiency.

    Runs on other CPUs or with other software are never pooled: they get rows of their own. The
    speed-up is against the serial run of the same workload and algorithm in the same rounds.
    Without such rounds it is a ratio of medians within the directory, and has no interval.
    """
    if missing := [name for name in _NEEDED if name not in runs.columns]:
        raise ValueError(f"these runs lack the column {missing[0]!r}; use experiments.load")
    medians = [name for name in runs.columns if name.endswith("_seconds") or name in _MEDIANS]
    groups = grouped(records(runs))
    rows = {entry: _configuration(*group, medians) for entry, group in groups.items()}

    def asked(entry: Entry) -> tuple[Any, ...]:
        simulated = entry.kind == SIMULATED
        return (
            *_work(entry),
            entry.scheduler,
            entry.options,
            entry.threads,
            simulated,
            entry.profile,
        )

    tried = {asked(entry) for entry, row in rows.items() if row["status"] not in NOT_TRIED}
    rows = {e: r for e, r in rows.items() if r["status"] not in NOT_TRIED or asked(e) not in tried}
    serials = {
        entry: row["paired"]
        for entry, row in sorted(rows.items(), key=lambda item: item[1]["count"])
        if (entry.scheduler, entry.options, entry.kind) == (SERIAL, "", MEASURED) and row["count"]
    }
    anywhere = {_work(entry): samples for entry, samples in serials.items()}
    for entry, row in rows.items():
        row |= _speedup(row, serials.get(baseline_of(entry), anywhere.get(_work(entry))))
    workloads = {name: place for place, name in enumerate(dict.fromkeys(runs["workload"]))}

    def place(row: dict[str, Any]) -> tuple[Any, ...]:
        algorithm = _by_numbers(row["algorithm"].removeprefix("default"))
        machine = row["kind"], _by_numbers(row["profile"])
        what = workloads[row["workload"]], row["source"], algorithm, machine
        evidence = row["all_disturbed"], -row["count"]  # the best measured of twins comes first
        return *what, row["threads"], rival_order(row["rival"]), *evidence

    columns = list(dict.fromkeys([*runs.columns, *_DERIVED]))
    summary = pd.DataFrame(sorted(rows.values(), key=place), columns=columns)
    return summary.astype({"noisy": bool, "all_disturbed": bool, "shares_cores": bool}).copy()


def table_names(summary: pd.DataFrame) -> list[str]:
    """Return the names of the suite's tables that these configurations belong to."""
    return sorted({name for names in summary["tables"] for name in names})


def in_table(summary: pd.DataFrame, name: str) -> pd.DataFrame:
    return summary[np.array([name in names for names in summary["tables"]], bool)]

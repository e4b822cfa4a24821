"""From a row per repetition to a row per configuration."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from experiments.analysis.pairs import FEWEST, family_sizes
from experiments.analysis.statistics import NOISY, median_interval, spread
from experiments.configuration import SERIAL
from experiments.store.schemas import FAILURES, MEASURED, OK, WRONG
from experiments.suites.file import MARGIN
from gbla.choices import PHASES
from gbla.settings import SETTINGS

KEY = ["source", "matrix", "algorithm", "scheduler", "options", "threads", "kind"]
_FIRST = ("paper", "configuration", "note", "processor", "cores", "node_edges", *SETTINGS)
_MEDIANS = (
    *(f"{phase}_seconds" for phase in PHASES),
    "cpu_seconds",
    "peak_mib",
    "graph_seconds",
    "tasks",
)
_DERIVED = ("rival", "tables", "status", "samples", "count", "median", "low", "high", "level")
_REPLICATION = ("rounds", "planned", "margin", "shared", "disturbed", "all_disturbed")
# The order in which schedulers are listed. Users' own follow, alphabetically.
SCHEDULERS = (
    *(SERIAL, "threads", "numba_prange", "work_stealing"),
    *("dask", "multiprocessing", "distributed", "openmp", "starpu"),
)


def rival_name(scheduler: str, options: str) -> str:
    return f"{scheduler} ({options})" if options else scheduler


def rival_order(name: str) -> tuple[int, str]:
    scheduler = name.split(" (")[0]
    return SCHEDULERS.index(scheduler) if scheduler in SCHEDULERS else len(SCHEDULERS), name


def _median(values: list[float]) -> float:
    known = [value for value in values if not math.isnan(value)]
    return float(np.median(known)) if known else math.nan


def _replication(good: list[dict[str, Any]], calm: list[dict[str, Any]]) -> dict[str, Any]:
    """Say which samples can enter a verdict: the undisturbed ones that had a process each.

    A row without a round was taken in a process that the other repetitions shared.
    """
    own = [row for row in calm if row["round"] >= 0]
    return {
        "rounds": {int(row["round"]): row["seconds"] for row in own},
        "planned": next((row["planned"] for row in own if row["planned"] >= FEWEST), math.inf),
        "margin": next((row["margin"] for row in reversed(own) if row["margin"] > 0), MARGIN),
        "shared": len(calm) - len(own),
        "disturbed": len(good) - len(calm),
        "all_disturbed": bool(good) and not calm,
    }


def _curve(rows: list[dict[str, Any]]) -> dict[int, float]:
    """Return the median seconds of a simulated run's graphs on fewer workers, by their number."""
    times: dict[int, list[float]] = {}
    for point in (point for row in rows for point in row["curve"].split()):
        if found := re.fullmatch(r"([1-9]\d*):(\d+(\.\d+)?(e[-+]\d+)?)", point):
            times.setdefault(int(found[1]), []).append(float(found[2]))
    return {workers: _median(values) for workers, values in times.items()}


def _configuration(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Sum up one configuration.

    With a wrong result among its runs, none of its times counts. Disturbed samples are shown only
    if there are no others.
    """
    statuses = [row["status"] for row in rows]
    good = [] if WRONG in statuses else [row for row in rows if row["status"] == OK]
    calm = [row for row in good if not row["disturbed"]]
    samples = [row["seconds"] for row in calm or good]
    failed = [row for row in rows if row["status"] in FAILURES]
    first = (failed or good or rows)[0]
    return {
        **{name: first[name] for name in (*KEY, *_FIRST)},
        **{name: _median([row[name] for row in calm or good]) for name in _MEDIANS},
        "graph_samples": [row["graph_seconds"] for row in calm or good],
        **_replication(good, calm),
        **median_interval(samples)._asdict(),
        "rival": rival_name(first["scheduler"], first["options"]),
        "tables": list(dict.fromkeys(name for row in rows for name in row["tables"].split())),
        "status": first["status"],
        "samples": samples,
        "count": len(samples),
        "shares_cores": any(row["shares_cores"] for row in calm or good),
        "median": _median(samples),
        "spread": spread(samples),
        "curve": _curve(calm or good),
    }


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Return each configuration's samples, median and interval, speed-up and efficiency.

    The speed-up is against the serial run of the same matrix and algorithm in the same directory.
    `comparisons` is the number of comparisons in that directory, for which verdicts are corrected.
    """
    if missing := [name for name in (*KEY, *_FIRST, "round") if name not in runs.columns]:
        raise ValueError(f"these runs lack the column {missing[0]!r}; use experiments.load")
    groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for row in runs.to_dict("records"):
        groups.setdefault(tuple(row[name] for name in KEY), []).append(row)
    rows = {key: _configuration(group) for key, group in groups.items()}
    for key, row in rows.items():
        row["serial"] = rows.get((*key[:3], SERIAL, "", 1, MEASURED), {}).get("median", math.nan)
    matrices = {name: place for place, name in enumerate(dict.fromkeys(runs["matrix"]))}

    def place(row: dict[str, Any]) -> tuple[Any, ...]:
        sizes = [row[key] if row[key] > 0 else 0 for key in ("block_size", "task_size")]
        what = matrices[row["matrix"]], row["source"], row["variant"], *sizes, row["algorithm"]
        return *what, row["kind"], row["threads"], rival_order(row["rival"])

    columns = [*KEY, *_FIRST, *_MEDIANS, *_DERIVED, *_REPLICATION]
    columns += ["graph_samples", "shares_cores", "curve", "spread", "serial"]
    summary = pd.DataFrame(sorted(rows.values(), key=place), columns=columns)
    summary["speedup"] = summary["serial"] / summary["median"]
    summary["efficiency"] = summary["speedup"] / summary["threads"]
    summary["noisy"] = summary["spread"] > NOISY
    summary["comparisons"] = summary["source"].map(family_sizes(summary))
    return summary


def table_names(summary: pd.DataFrame) -> list[str]:
    """Return the names of the suite's tables that these configurations belong to."""
    return sorted({name for names in summary["tables"] for name in names})


def in_table(summary: pd.DataFrame, name: str) -> pd.DataFrame:
    return summary[np.array([name in names for names in summary["tables"]], bool)]

"""The CSV files of a results directory, and the words that they use."""

import math
from collections.abc import Mapping
from typing import Any

from experiments.configuration import SETTING_COLUMNS
from experiments.store.append_log import Layout

OK = "ok"
# Runs that were tried and went wrong. They stand until a retry is asked for.
WRONG, CRASHED, FAILED = "wrong result", "crashed", "failed"
TIMEOUT, OUT_OF_MEMORY = "timeout", "out of memory"
FAILURES = (WRONG, CRASHED, FAILED, TIMEOUT, OUT_OF_MEMORY)
# Runs that were not tried. Every resumption considers them again.
OVER_BUDGET, TOO_LARGE = "over budget", "too large"
UNAVAILABLE, UNSUPPORTED = "unavailable", "unsupported"
NOT_TRIED = (OVER_BUDGET, TOO_LARGE, UNAVAILABLE, UNSUPPORTED)
STATUSES = (OK, *FAILURES, *NOT_TRIED)

MEASURED, OVERSUBSCRIBED, SIMULATED = KINDS = ("measured", "oversubscribed", "simulated")

# How a workload's reference result was obtained. An empty `reference_check` is the first.
SERIAL_RUN, VERIFIED = "serial run", "verified"

# The columns that only the reduction fills.
PHASES = ("splice", "reduce", "eliminate", "reconstruct")
SETTING_DEFAULTS = {key: default for key, (_, default) in SETTING_COLUMNS.items()}
PARTS = ("a", "b", "c", "d")
STORAGE = tuple(
    f"format{number}_{what}" for number in "12" for what in ("bytes", "gzip_bytes", "gzip_seconds")
)
_RESERVED = ("", "version", "matrix", "source", "cores", "others", "fault", "starved", "model")
_ORIGIN = {"machine": str, "software": str}

RUNS = Layout(
    "runs.csv",
    {
        **{"matrix": str, "scheduler": str, "threads": int, "repetition": int},
        **{"status": str, "kind": str, "seconds": float, "rank": int},
        **{f"{phase}_seconds": float for phase in PHASES},
        **{"cpu_seconds": float, "peak_mib": float, "digest": str},
        **{key: kind for key, (kind, _) in SETTING_COLUMNS.items()},
        **{"options": str, "pinning": str, "placement": str},
        **{"tables": str, "paper": str, "configuration": str, **_ORIGIN, "note": str},
        **{"round": int, "planned": int, "margin": float},
        **{"disturbed": bool, "others_cpu_seconds": float, "steal_seconds": float},
        "curve": str,
        **{"graph_seconds": float, "tasks": int, "library_version": str},
        **{"bytes_moved": int, "moving_seconds": float, "tasks_redone": int},
        **{"shortfall": str, "shares_cores": bool, "denied": str},
        **{"workload": str, "workload_name": str, "weak": bool, "turn": int, "invocation": str},
        **{"cpus": str, "task_seconds": float, "way": str, "remote_share": float},
        **{"model": str, "profile": str, "algorithm": str, "chosen": str, "input": str},
        **{"serial_seconds": float, "assumed": str},
    },
    key=("configuration", "repetition"),
    required=("scheduler", "threads", "status"),
    version=2,  # in version 1 every row is a reduction, and has a process of its own
)
WORKLOADS = Layout(
    "workloads.csv",
    {
        **{"workload": str, "input": str, "load_seconds": float, "reference_digest": str},
        **{"reference_seconds": float, "reference_peak_mib": float, "reference_check": str},
    },
    key=("workload", "input"),
    required=("workload", "input"),
)
MATRICES = Layout(
    "matrices.csv",
    {
        **{"matrix": str, "rows": int, "columns": int, "nonzeros": int, "prime": int},
        **{"known_pivots": int, **{f"density_{part}": float for part in PARTS}},
        **{"reference_rank": int, "reference_digest": str, "reference_seconds": float},
        **{"load_seconds": float, "file_digest": str},
        **{name: float if name.endswith("seconds") else int for name in STORAGE},
        **{"reference_check": str, "reference_peak_mib": float},
    },
    key=("matrix",),
    required=("matrix",),
)
FACTS = {layout.file: layout for layout in (MATRICES, WORKLOADS)}
OVERHEAD = Layout(
    "overhead.csv",
    {
        **{"scheduler": str, "options": str, "threads": int, "kind": str, "pattern": str},
        **{"tasks": int, "task_seconds": float, "repetition": int, "seconds": float},
        **{"point": str, **_ORIGIN},
    },
    key=("point", "repetition"),
    required=("scheduler", "threads", "pattern", "tasks", "task_seconds", "seconds"),
)
PEERS = Layout(
    "peers.csv",
    {
        **{"input": str, "program": str, "mode": str, "threads": int, "repetition": int},
        **{"status": str, "kind": str, "seconds": float, "linear_algebra_seconds": float},
        **{"answer": int, "expected": int, "task": str, "against": str, "point": str},
        **{**_ORIGIN, "note": str},
    },
    key=("point", "repetition"),
    required=("input", "program", "threads", "status"),
)


def kind_of(threads: int, cpus: int, starved: bool = False) -> str:
    """Return whether each thread had a CPU, by their number and by what was seen of the run."""
    return OVERSUBSCRIBED if threads > cpus or starved else MEASURED


def column_for(name: str, value: Any, types: Mapping[str, type]) -> str:
    """Return the column for a value that a plug-in has named: not one that it would spoil."""
    kind = types.get(name, type(value))
    fits = kind is type(value) or (kind, type(value)) == (float, int)
    fits |= kind is int and isinstance(value, float) and value.is_integer()
    finite = not isinstance(value, float) or not math.isinf(value) or name not in types
    return name if fits and finite and name not in _RESERVED else f"detail_{name}"

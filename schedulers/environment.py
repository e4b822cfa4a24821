"""What must be settled before a process imports Numba. This module imports nothing heavy."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

LAYERS = ("omp", "tbb", "workqueue")
# These make an OpenMP runtime bind threads, or size its teams by the load. GNU's binds the thread
# that merely loads it, and every thread and process started afterwards inherits that one CPU.
# Only `pinning` and `threads` may decide such things, or schedulers could not be compared.
BINDING_VARIABLES = (
    *("OMP_PROC_BIND", "OMP_PLACES", "OMP_DYNAMIC", "GOMP_CPU_AFFINITY"),
    *("KMP_AFFINITY", "KMP_HW_SUBSET", "KMP_PLACE_THREADS"),
)
_OPENMP_PREFIXES = ("OMP_", "GOMP_", "KMP_")
_hidden: dict[str, str] = {}


@contextlib.contextmanager
def without_binding() -> Iterator[None]:
    """Hide BINDING_VARIABLES from the libraries and processes that start within this block."""
    taken = {name: os.environ.pop(name) for name in BINDING_VARIABLES if name in os.environ}
    _hidden.update(taken)
    try:
        yield
    finally:
        os.environ.update(taken)
        for name in taken:
            _hidden.pop(name, None)


def child_environment(changes: Mapping[str, str]) -> dict[str, str]:
    """Return the variables for a process that we start: ours, changed, and none that binds."""
    kept = {name: value for name, value in os.environ.items() if name not in BINDING_VARIABLES}
    return kept | dict(changes)


def openmp_variables() -> dict[str, str]:
    """Return the variables of OpenMP runtimes that the user has set, hidden or not."""
    everything = sorted((os.environ | _hidden).items())
    return {name: value for name, value in everything if name.startswith(_OPENMP_PREFIXES)}


def check_choice(option: str, value: Any, choices: tuple[str, ...]) -> str:
    """Return the value of an option, or raise ValueError listing the valid ones."""
    if value not in choices:
        raise ValueError(f"unknown {option} {value!r}; choose from {', '.join(choices)}")
    return str(value)


def chosen_layer(layer: str | None) -> str:
    """Return the threading layer: the one given, the one in NUMBA_THREADING_LAYER, or OpenMP."""
    if layer is None:
        layer = os.environ.get("NUMBA_THREADING_LAYER")
        return layer if layer in LAYERS else "omp"
    return check_choice("layer", layer, LAYERS)


def environment_for(
    name: str | None, threads: int | None = None, options: Mapping[str, Any] | None = None
) -> dict[str, str]:
    """Return the variables that a fresh process needs to run this scheduler."""
    if name != "numba_prange":
        return {}
    variables = {"NUMBA_THREADING_LAYER": chosen_layer((options or {}).get("layer"))}
    if threads is not None and threads > 0:
        variables["NUMBA_NUM_THREADS"] = str(threads)
    return variables

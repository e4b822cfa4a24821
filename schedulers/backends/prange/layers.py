"""Numba's threading layers. A process has one, and a ceiling on its threads, both for life."""

import contextlib
import ctypes
import importlib
import importlib.metadata
import os
import sys
import threading
from collections.abc import Iterator

import numba

from schedulers.environment import openmp_variables, without_binding

_HINTS = {
    "omp": "install the OpenMP runtime (the package libgomp1 on Debian, libgomp on Fedora)",
    "tbb": "install it with: pip install 'gbla[tbb]'",
    "workqueue": "install Numba again",
}
_MODULES = {"omp": "omppool", "tbb": "tbbpool", "workqueue": "workqueue"}

parallel_turn = threading.RLock()  # the workqueue layer aborts when two threads enter it
_launched_in: int | None = None  # the process that started the layer's threads


@contextlib.contextmanager
def _starting_runtime() -> Iterator[None]:
    """Set the variables that an OpenMP runtime reads once, when it is loaded or first used.

    Parallel loops have no use for task priorities, but OpenMP tasks may run on the same library.
    """
    priorities = {"OMP_MAX_TASK_PRIORITY": str(2**31 - 1)}
    added = {name: value for name, value in priorities.items() if name not in os.environ}
    os.environ.update(added)
    try:
        with without_binding():
            yield
    finally:
        for name in added:
            os.environ.pop(name, None)


def _load_tbb() -> None:
    """Load pip's TBB by its full path: it lies where the dynamic linker does not look."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        for file in importlib.metadata.files("tbb") or ():
            if file.name == "libtbb.so.12":
                ctypes.CDLL(str(file.locate()), ctypes.RTLD_GLOBAL)


def layer_missing(layer: str) -> str | None:
    """Return why a layer cannot be loaded and what to install, or None if it can."""
    try:
        if layer == "tbb" and _launched() != "tbb":
            _load_tbb()
        with parallel_turn, _starting_runtime():
            importlib.import_module(f"numba.np.ufunc.{_MODULES[layer]}")
    except (ImportError, OSError) as error:
        return f"the threading layer {layer} is missing ({error}); {_HINTS[layer]}"
    return None


def _launched() -> str | None:
    try:
        return str(numba.threading_layer())
    except ValueError:
        return None


def _check_team(threads: int) -> None:
    """Raise ValueError if OpenMP would silently give a parallel loop fewer threads than these."""
    runtime = ctypes.CDLL(sys.modules["numba.np.ufunc.omppool"].__file__)
    limit = runtime.omp_get_thread_limit() if runtime.omp_get_max_active_levels() else 1
    if limit < threads:
        causes = [
            f"{name}={value}"
            for name, value in openmp_variables().items()
            if name.endswith(("_THREAD_LIMIT", "_ALL_THREADS", "_MAX_ACTIVE_LEVELS"))
        ]
        raise ValueError(
            f"OpenMP would give numba_prange {limit} of its {threads} threads; "
            f"unset {' and '.join(causes) or 'OMP_THREAD_LIMIT'} before the process starts"
        )


def launch_layer(layer: str, threads: int) -> None:
    """Make sure that Numba runs this layer with room for these threads, or raise ValueError."""
    global _launched_in
    if threads > numba.config.NUMBA_NUM_THREADS:
        raise ValueError(
            f"numba_prange is limited to {numba.config.NUMBA_NUM_THREADS} threads in this process; "
            f"set NUMBA_NUM_THREADS={threads} before Numba is imported"
        )
    with parallel_turn, _starting_runtime():
        if _launched() is None:
            if reason := layer_missing(layer):
                raise ValueError(reason)
            numba.config.THREADING_LAYER = layer
            numba.get_num_threads()  # starts the layer
        if _launched() != layer:
            raise ValueError(
                f"this process already runs Numba's {_launched()} layer, and cannot change it; "
                f"for {layer}, set NUMBA_THREADING_LAYER={layer} in a new process"
            )
        _launched_in = _launched_in or os.getpid()
        if layer == "omp" and _launched_in != os.getpid():
            raise RuntimeError("OpenMP does not survive fork; start this process by spawning")
        if layer == "omp":
            _check_team(threads)

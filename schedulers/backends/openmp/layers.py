"""Numba's threading layers. A process has one, and a ceiling on its threads, both for life."""

import contextlib
import ctypes
import importlib
import importlib.metadata
import os
import threading

import numba

_HINTS = {
    "omp": "install the OpenMP runtime (the package libgomp1 on Debian, libgomp on Fedora)",
    "tbb": "install it with: pip install 'gbla[tbb]'",
    "workqueue": "install Numba again",
}
_MODULES = {"omp": "omppool", "tbb": "tbbpool", "workqueue": "workqueue"}

parallel_turn = threading.RLock()  # the workqueue layer aborts when two threads enter it
_launched_in: int | None = None  # the process that started the layer's threads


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
        importlib.import_module(f"numba.np.ufunc.{_MODULES[layer]}")
    except (ImportError, OSError) as error:
        return f"the threading layer {layer} is missing ({error}); {_HINTS[layer]}"
    return None


def _launched() -> str | None:
    try:
        return str(numba.threading_layer())
    except ValueError:
        return None


def launch_layer(layer: str, threads: int) -> None:
    """Make sure that Numba runs this layer with room for these threads, or raise ValueError."""
    global _launched_in
    if threads > numba.config.NUMBA_NUM_THREADS:
        raise ValueError(
            f"numba_prange is limited to {numba.config.NUMBA_NUM_THREADS} threads in this process; "
            f"set NUMBA_NUM_THREADS={threads} before Numba is imported"
        )
    with parallel_turn:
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

"""The OpenMP runtimes that `openmp` can run on: choosing one, loading it and naming it."""

import ctypes
import functools
import hashlib
import os
import re
from pathlib import Path
from typing import Any

import threadpoolctl

from schedulers import ffi
from schedulers.backends.runtimes import libraries

_FUNCTIONS = (
    *("GOMP_parallel", "GOMP_single_start", "GOMP_task", "GOMP_barrier"),
    *("omp_get_thread_num", "omp_set_dynamic"),
)
# What a runtime must see when it is loaded, be that for our sake or because StarPU links it.
VARIABLES: dict[str, str | None] = {
    "OMP_MAX_TASK_PRIORITY": str(2**31 - 1),
    # An idle thread sleeps within a millisecond. By default libgomp spins 30 times as long, and
    # the other two for 200 ms, which would be taken from whatever is timed next.
    "GOMP_SPINCOUNT": "10000",
    "KMP_BLOCKTIME": "1",
    "OMP_WAIT_POLICY": None,
}
_MAKERS = {b"LLVM": "LLVM", b"Intel(R)": "Intel"}
_STATED_VERSION = re.compile(rb"((LLVM|Intel\(R\)) OMP) version: ([\d.]+)")


def _made_by(maker: str, found: libraries.Found) -> str | None:
    """Object to another maker's runtime. Conda, for one, links every name to LLVM's."""
    stated = _STATED_VERSION.search(found.file.read_bytes()) if found.file.is_file() else None
    if stated is None or (real := _MAKERS[stated[2]]) == maker:
        return None
    return (
        f"its name leads to {real}'s runtime, {found.file.name}; "
        f"choose runtime={real.lower()}, or give the path of {maker}'s library"
    )


RUNTIMES = {
    "gnu": libraries.Wanted(
        "GCC's OpenMP runtime",
        ("libgomp.so.1",),
        _FUNCTIONS,
        "install the package libgomp1 on Debian, or libgomp on Fedora",
        objection=functools.partial(_made_by, "GCC"),
    ),
    "llvm": libraries.Wanted(
        "LLVM's OpenMP runtime",
        ("libomp.so", "libomp.so.5"),
        _FUNCTIONS,
        "install the package libomp5-14 (or a later libomp5) on Debian, or libomp on Fedora",
        objection=functools.partial(_made_by, "LLVM"),
    ),
    "intel": libraries.Wanted(
        "Intel's OpenMP runtime",
        ("libiomp5.so",),
        _FUNCTIONS,
        "install it with: pip install intel-openmp",
        distribution="intel-openmp",
        objection=functools.partial(_made_by, "Intel"),
    ),
}
_LLVM_FUNCTION = "kmp_set_blocktime"


def runtime_named(runtime: Any) -> libraries.Wanted:
    """Return the library that a value of the option `runtime` stands for."""
    text = os.fspath(runtime) if isinstance(runtime, str | os.PathLike) else ""
    if text in RUNTIMES:
        return RUNTIMES[text]
    if os.sep not in text and not re.search(r"\.(so|dylib)\b", text):
        raise ValueError(
            f"unknown runtime {runtime!r}; choose from {', '.join(RUNTIMES)}, "
            "or give the path of a library with the GNU entry points"
        )
    advice = "give the path of an OpenMP runtime with the GNU entry points"
    return libraries.Wanted("the OpenMP runtime", (os.path.expanduser(text),), _FUNCTIONS, advice)


def is_llvm(library: ctypes.CDLL) -> bool:
    """Tell whether this is LLVM's runtime, or one that shares its source, as Intel's does."""
    return hasattr(library, _LLVM_FUNCTION)


_llvm_loaded: list[Path] = []  # by us, under whatever name
_loaded_in: dict[int, int] = {}  # the process that loaded each runtime, by its GOMP_task


def load_runtime(wanted: libraries.Wanted) -> ctypes.CDLL:
    """Load a runtime, unless it is a second one of LLVM's kind, which would abort the process."""
    if fresh := not libraries.is_loaded(wanted):
        found = threadpoolctl.ThreadpoolController().select(prefix=["libomp", "libiomp"])
        others = [*_llvm_loaded, *(Path(other.filepath) for other in found.lib_controllers)]
        if others and not libraries.missing(wanted._replace(functions=(_LLVM_FUNCTION,))):
            raise ValueError(
                f"this process already has the OpenMP runtime {others[0].name}, beside which "
                f"{os.path.basename(libraries.find(wanted))} would abort; use a new process"
            )
    library = libraries.load(wanted)
    if fresh:
        _loaded_in[ffi.address_of(library.GOMP_task)] = os.getpid()
    if is_llvm(library):
        _llvm_loaded[:] = [libraries.path_of(library.GOMP_task)]
    library.GOMP_parallel.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_uint] * 2
    return library


def is_ours(library: ctypes.CDLL) -> bool:
    """Tell whether we were the first to load a runtime, and did so in this very process."""
    return _loaded_in.get(ffi.address_of(library.GOMP_task)) == os.getpid()


@functools.cache
def identity(wanted: libraries.Wanted) -> dict[str, str]:
    """Name a library and its version. OpenMP has no call for that, so the file is read."""
    path = libraries.path_of(libraries.load(wanted).GOMP_task)
    content = path.read_bytes()
    stated = _STATED_VERSION.search(content)
    interfaces = re.findall(rb"\0(GOMP)_(\d[\d.]*)(?=\0)", content)
    parts = [
        libraries.package_of(path, wanted),
        b" ".join(stated.group(1, 3) if stated else max(interfaces, default=())).decode(),
        f"sha256 {hashlib.sha256(content).hexdigest()[:12]}",
    ]
    return {"library": path.name, "library_version": ", ".join(filter(None, parts))}

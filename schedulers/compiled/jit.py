"""Numba compilation with a disk cache that cannot go stale.

Numba's own cache looks only at the file that defines a function, so it misses an edit to a callee.
Here each module's cache folder is named after the source of every project module that it imports,
directly or not (as `from package.module import name`). The folder is the user's, so a read-only
installation works; where it cannot be written, Numba falls back on `__pycache__`, and failing that
every process compiles afresh.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import platformdirs

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (\w+(?:\.\w+)+) import", re.MULTILINE)
_redirecting = threading.RLock()


@functools.cache
def _source(path: Path) -> tuple[bytes, list[list[str]]]:
    """Return a file's text and the modules that it takes names from."""
    text = path.read_bytes()
    return text, [name.decode().split(".") for name in _IMPORT.findall(text)]


@functools.cache
def _fingerprint(module: str) -> str:
    packages = (module.partition(".")[0], "schedulers")
    pending = [Path(getattr(sys.modules.get(module), "__file__", None) or __file__)]
    digest, seen = hashlib.sha256(), set()
    while pending:
        path = pending.pop()
        if path not in seen and path.is_file():
            seen.add(path)
            text, imported = _source(path)
            digest.update(text)
            ours = (parts for parts in imported if parts[0] in packages)
            pending += (_ROOT.joinpath(*parts).with_suffix(".py") for parts in ours)
    return digest.hexdigest()[:16]


def code_cache() -> Path:
    """Return the folder of compiled code: `NUMBA_CACHE_DIR`, or one in the user's cache."""
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_path("gbla") / "code")


@contextlib.contextmanager
def cache_of(module: str) -> Iterator[None]:
    """Send the functions that get a cache within this block to the folder of `module`."""
    with _redirecting:
        before = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(code_cache() / _fingerprint(module))
        try:
            yield
        finally:
            numba.config.CACHE_DIR = before


def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a function that Python calls: free of the GIL, and cached on disk."""
    if function is None:
        return functools.partial(compiled, **options)
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with cache_of(function.__module__), contextlib.suppress(RuntimeError):  # nowhere to write
        dispatcher.enable_caching()
    return dispatcher


def internal(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a function that only compiled code calls, which is cached as part of its callers."""
    if function is None:
        return functools.partial(internal, **options)
    return numba.njit(
        error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, **options
    )(function)

"""The two decorators by which the project's functions are compiled with Numba."""

import functools
from collections.abc import Callable
from typing import Any

import numba

from schedulers.compiled.code_cache import enable_caching
from schedulers.compiled.linking import Callee, Root

if numba.config.DISABLE_JIT:
    raise ValueError(
        "NUMBA_DISABLE_JIT is set, but gbla's kernels and schedulers exist only as compiled code; "
        "unset it for this program"
    )


def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a function that Python calls: free of the GIL, and cached on disk."""
    if function is None:
        return functools.partial(compiled, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True} | options
    if not options.get("parallel"):  # Numba splits a parallel loop off as a function of its own
        options["pipeline_class"] = Root
    dispatcher = numba.njit(**options)(function)
    enable_caching(dispatcher, function, function.__module__)
    return dispatcher


def internal(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a function that only compiled code calls, which is cached as part of its callers."""
    if function is None:
        return functools.partial(internal, **options)
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": Callee}
    return numba.njit(error_model="numpy", **options)(function)

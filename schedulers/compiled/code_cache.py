"""The disk cache of compiled code, which takes the place of Numba's own.

Numba's cache has two faults that matter here. It looks only at the file that defines a function, so
it misses an edit to a callee. And it numbers its files through a shared index, so two processes
that compile at once can take the same number, after which one loads the other's code. Here a
file's path says all that its code depends on, and there is no index:

    FOLDER/PROCESSOR-HASH/MODULE-FINGERPRINT/FUNCTION-HASH.nbc

The first hash covers the processor's features, the versions of Python, Numba and LLVM, and Numba's
settings for optimising and for checking bounds. The last covers the argument types. No path or time
stamp enters, so installations of the same source share their code. Only where the folder cannot be
written does `__pycache__` beside the module serve, and failing that every process compiles afresh.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from schedulers.compiled.fingerprint import OUR_PACKAGES, fingerprint


def code_cache() -> Path:
    """Return the folder of compiled code: `NUMBA_CACHE_DIR`, or one in the user's cache."""
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_path("gbla") / "code")


def is_writable(folder: Path) -> bool:
    """Tell whether files can be put in a folder, which need not exist yet."""
    folder = folder.absolute()
    nearest = next(place for place in (folder, *folder.parents) if os.path.exists(place))
    return nearest.is_dir() and os.access(nearest, os.W_OK)


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def enable_caching(compiler: Any, function: Callable[..., Any], module: str) -> None:
    """Cache what a Numba dispatcher or C callback compiles, as part of the source of `module`."""
    if (source_hash := fingerprint(module)) is not None:
        compiler._cache = _FunctionCache(function, module, source_hash)


class _FunctionCache(NullCache):
    """The compiled forms of one function."""

    def __init__(self, function: Callable[..., Any], module: str, source_hash: str) -> None:
        self._folder = code_cache().absolute()
        self._beside = Path(str(sys.modules[module].__file__)).parent / "__pycache__"
        self._ours = module.partition(".")[0] in OUR_PACKAGES
        self._function = function
        self._module = f"{module}-{source_hash}"

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        function = self._function
        target = codegen.magic_tuple()  # the platform, the processor and its features
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        settings = repr(numba.config.OPT), bool(numba.config.BOUNDSCHECK)
        processor = f"{target[1] or 'generic'}-{_hash(target, versions, settings)}"
        cells = dumps([cell.cell_contents for cell in function.__closure__ or ()])
        form = _hash(str(signature), function.__code__.co_firstlineno, cells)
        name = f"{function.__qualname__}-{form}.nbc"
        usual, spare = (f / processor / self._module / name for f in (self._folder, self._beside))
        return [usual] if is_writable(usual.parent) else [usual, spare]

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self._ours:  # our code needs none of the many modules that `refresh` imports
            rtsys.initialize(context)
        else:
            context.refresh()
        for path in self._paths(signature, context.codegen()):
            try:
                stored_signature, code = pickle.loads(path.read_bytes())
            except (OSError, EOFError, ImportError, AttributeError, pickle.UnpicklingError):
                continue  # absent, cut short by a crash, or for types that no longer exist
            if stored_signature == signature:  # two classes can print alike
                return CompileResult._rebuild(context, *code)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.lifted or result.library.has_dynamic_globals:
            return  # the code holds addresses of this process
        content = dumps((signature, result._reduce()))
        for path in self._paths(signature, result.codegen):
            partial = path.with_name(f"{uuid.uuid4().hex}.partial")
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(content)
                partial.replace(path)
                return
            except OSError:
                with contextlib.suppress(OSError):
                    partial.unlink()

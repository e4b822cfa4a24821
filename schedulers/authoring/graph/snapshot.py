"""Copies of users' functions as they are now, with a hash of all that their code depends on.

Numba freezes the globals of a function when it first compiles it. So a graph compiles copies, whose
globals hold just the values that were hashed. The hash can then key the disk cache, wherever the
functions were written, and a pickle of the copies means the same in a worker process.

What cannot be hashed by content, such as a ctypes function or a user's class, is *opaque*. It keeps
the code out of the disk cache, and reaches other processes by its name in its module.
"""

import copy
import dis
import functools
import hashlib
import importlib
import io
import sys
import types
import uuid
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import NumbaPickler
from numba.core.typing.templates import builtin_registry

from schedulers.authoring.loading import OUR_PACKAGES, is_library, sources_to_send
from schedulers.compiled.fingerprint import fingerprint

_PLAIN = (bool, int, float, complex, str, bytes, types.NoneType, types.EllipsisType, np.dtype)
# A task has one thread, and is called from compiled code.
_DROPPED_OPTIONS = ("parallel", "forceobj", "looplift", "nopython")
_DROPPED_OPTIONS += ("no_cpython_wrapper", "no_cfunc_wrapper")  # type: ignore[assignment]
_PROCESS = uuid.uuid4().hex


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


@functools.lru_cache(1024)
def _read_code(code: types.CodeType) -> tuple[str, list[str], list[str]]:
    """Return a text that stands for some code, the globals that it loads, and all its names."""
    parts, loaded, names = [], set(), set()
    for one in _codes(code):
        constants = [
            sorted(map(repr, c)) if isinstance(c, frozenset) else c
            for c in one.co_consts
            if not isinstance(c, types.CodeType)
        ]
        shape = one.co_argcount, one.co_kwonlyargcount, one.co_flags, one.co_exceptiontable
        parts.append((one.co_code, constants, one.co_names, one.co_varnames, shape))
        loaded |= {k.argval for k in dis.get_instructions(one) if k.opname == "LOAD_GLOBAL"}
        names |= set(one.co_names)
    return repr(parts), sorted(loaded), sorted(names)


def _version(module: str) -> object:
    package = module.partition(".")[0]
    if package in OUR_PACKAGES:
        return fingerprint(module)
    return getattr(sys.modules.get(package), "__version__", None)


def _is_open(function: Any) -> bool:
    """Return whether a function may still be compiled for new types."""
    return bool(getattr(function, "_can_compile", True))


def _is_jitable(value: Any) -> bool:
    """Return whether a user's function is marked by `register_jitable`, which no pickle keeps."""
    if not isinstance(value, types.FunctionType) or is_library(value.__module__ or ""):
        return False
    found = [
        t for known, kind in builtin_registry.globals if known is value for t in kind.templates
    ]
    makers = [getattr(template, "_overload_func", value).__qualname__ for template in found]
    is_marked = len(found) == 1 and "register_jitable" in makers[0]
    return is_marked and found[0]._jit_options.keys() <= {*_DROPPED_OPTIONS}


def _named(sources: object, module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


class Snapshot:
    """Copies functions, with all that they use. `options` are added to Numba's for each."""

    def __init__(self, **options: Any) -> None:
        self.is_lasting = True  # whether the hash means the same in another process
        self._options = options
        self._hash = hashlib.sha256(np.__version__.encode())
        self._copies: dict[int, tuple[int, Any, Any]] = {}  # by id: number, original, copy
        self._open: set[int] = set()  # the ids of the functions that are being copied
        self._named: dict[int, tuple[Any, str, str]] = {}  # by id: a value, its module and name

    def key(self, *more: object) -> str:
        """Return the hash of all that was copied, and of `more`."""
        return hashlib.sha256(self._hash.digest() + repr(more).encode()).hexdigest()[:24]

    def rename(self, module: str) -> None:
        """Make the copies belong to a module, whose name then keeps their symbols apart."""
        for _, _, copied in self._copies.values():
            copied.py_func.__module__ = copied.py_func.__globals__["__name__"] = module

    def dumps(self, value: Any) -> bytes:
        """Pickle something that holds copies."""
        named = self._named

        class Pickler(NumbaPickler):
            def reducer_override(self, value: Any) -> Any:
                if id(value) in named:
                    _, module, name = named[id(value)]
                    return _named, (sources_to_send(module), module, name)
                return super().reducer_override(value)

        Pickler(file := io.BytesIO(), protocol=4).dump(value)
        return file.getvalue()

    def function(self, function: Any) -> Any:
        """Return a Numba function that does what a Python or Numba function would do now."""
        if id(function) in self._copies:
            if id(function) in self._open:  # Numba cannot load recursive code from a cache
                self._opaque(function)
            self._note("again", self._copies[id(function)][0])
            return self._copies[id(function)][2]
        if not _is_open(function):
            return self._opaque(function)  # compiled for given types, with the globals of then
        source = getattr(function, "py_func", function)
        options = getattr(function, "targetoptions", {}) | self._options
        options = {key: options[key] for key in sorted(options) if key not in _DROPPED_OPTIONS}
        local_types = getattr(function, "locals", {})
        cells = tuple(types.CellType() for _ in source.__closure__ or ())
        scope = {"__builtins__": __builtins__}
        copied = types.FunctionType(source.__code__, scope, source.__name__, None, cells)
        copied.__defaults__, copied.__kwdefaults__ = source.__defaults__, source.__kwdefaults__
        result = numba.njit(locals=local_types, **options)(copied)
        self._copies[id(function)] = len(self._copies), function, result

        self._open.add(id(function))
        text, loaded, names = _read_code(source.__code__)
        flags = {k: sorted(v) if isinstance(v, set) else v for k, v in options.items()}
        self._note(source.__name__, text, flags, local_types, source.__kwdefaults__)
        self._value(source.__defaults__, names)
        for name in loaded:
            if name in source.__globals__:
                self._note(name)
                scope[name] = self._value(source.__globals__[name], names, source.__module__, name)
        for cell, original in zip(cells, source.__closure__ or (), strict=True):
            cell.cell_contents = self._value(original.cell_contents, names)
        self._open.remove(id(function))
        return result

    def _note(self, *facts: object) -> None:
        self._hash.update(repr(facts).encode())

    def _value(self, value: Any, names: list[str], module: str = "", name: str = "") -> Any:
        """Hash and copy what code with these names uses, which may be the global of a module."""
        if type(value) in _PLAIN or isinstance(value, np.dtype | numba.types.Type):
            self._note(value)
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self._note(type(value), value.dtype, value.shape, value.strides)
            self._hash.update(value.tobytes())
            return copy.copy(value)
        elif type(value) is tuple:
            self._note("tuple", len(value))
            return tuple(self._value(item, names) for item in value)
        elif isinstance(value, types.ModuleType):
            return self._module(value, names)
        elif (isinstance(value, Dispatcher) and _is_open(value)) or _is_jitable(value):
            return self.function(value)
        else:
            home, label = getattr(value, "__module__", None), getattr(value, "__name__", "")
            home = "numpy" if isinstance(value, np.ufunc) else home
            if home and is_library(home) and getattr(sys.modules.get(home), label, None) is value:
                self._note(home, label, _version(home))
                if home.partition(".")[0] not in sys.stdlib_module_names:
                    self._named[id(value)] = value, home, label
            else:
                self._opaque(value, module, name)
        return value

    def _module(self, module: types.ModuleType, names: list[str]) -> types.ModuleType:
        """Return a stand-in with those members that are named, unless it is another's library."""
        name = module.__name__
        if is_library(name) and name.partition(".")[0] not in OUR_PACKAGES:
            self._note(name, _version(name))
            return module
        stand_in = types.ModuleType(f"{name} as it was")
        for member in names:
            if (value := getattr(module, member, stand_in)) is not stand_in:
                self._note(member)
                is_module = isinstance(value, types.ModuleType)  # which may lead back to this one
                others = [other for other in names if other != member or not is_module]
                setattr(stand_in, member, self._value(value, others, name, member))
        return stand_in

    def _opaque(self, value: Any, module: str = "", name: str = "") -> Any:
        self.is_lasting = False
        self._note(_PROCESS, id(value))  # the copies keep it alive, so no other gets its id
        if module and module != "__main__":
            self._named[id(value)] = value, module, name
        return value

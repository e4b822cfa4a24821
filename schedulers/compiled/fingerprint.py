"""A hash of all the source that a module's compiled functions can depend on.

Numba inlines callees and freezes global constants, so a compiled function depends on its own module
and on whatever that imports, directly or not. Imports are read from the syntax tree and located by
the import system, without running anything. The standard library and installed third-party
packages are left out, unless a module takes a Numba function from them.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.machinery
import importlib.util
import re
import site
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

OUR_PACKAGES = {"gbla", "schedulers"}
_NO_EFFECT_ON_CODE = {__name__, "schedulers.compiled.code_cache"}
_DEFINITION = re.compile(rb"^(?:def |class |@)", re.MULTILINE)
_IMPORT = re.compile(rb"\bimport\b")
_INSTALLED = (*site.getsitepackages(), site.getusersitepackages())


class _Location(NamedTuple):
    file: str | None  # None for a namespace package
    folders: list[str] | None  # where its submodules are; None unless it is a package


def _locate(name: str) -> _Location | None:
    """Return where a module is, whether or not it has been imported, or None if there is none."""
    if (module := sys.modules.get(name)) is not None:
        return _Location(vars(module).get("__file__"), vars(module).get("__path__"))
    parent = name.rpartition(".")[0]
    if not parent:
        spec = importlib.util.find_spec(name)
    elif (above := _locate(parent)) and above.folders:
        spec = importlib.machinery.PathFinder.find_spec(name, above.folders)
    else:
        return None
    return None if spec is None else _Location(spec.origin, spec.submodule_search_locations)


def _import_statements(node: ast.AST) -> Iterator[ast.Import | ast.ImportFrom]:
    """Yield the imports outside functions. Compiled code can see no others."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import | ast.ImportFrom):
            yield child
        elif not isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef | ast.expr):
            yield from _import_statements(child)


def _parse(text: bytes) -> ast.AST:
    """Parse a module, but only up to its first definition if no import can come later."""
    if (first := _DEFINITION.search(text)) and not _IMPORT.search(text, first.start()):
        with contextlib.suppress(SyntaxError):  # that was a line of a string
            return ast.parse(text[: first.start()])
    return ast.parse(text)


@functools.cache
def _read(file: str, package: str) -> tuple[bytes, list[tuple[str, str | None]]]:
    """Return a file's hash, and each module that it imports, with the name taken from it."""
    text = Path(file).read_bytes()
    imports: list[tuple[str, str | None]] = []
    for statement in _import_statements(_parse(text)) if file.endswith(".py") else ():
        if isinstance(statement, ast.Import):
            imports += ((alias.name, None) for alias in statement.names)
        elif package or not statement.level:
            relative = "." * statement.level + (statement.module or "")
            module = importlib.util.resolve_name(relative, package)
            imports += ((module, alias.name) for alias in statement.names)
    return hashlib.sha256(text).digest(), imports


@functools.cache
def _is_foreign(package: str) -> bool:
    """Tell whether a top-level package is the standard library's, or installed and not ours."""
    if package in OUR_PACKAGES:
        return False
    location = None if package in sys.stdlib_module_names else _locate(package)
    if location is None or package in ("numba", "llvmlite", "numpy"):
        return True
    return (location.file or next(iter(location.folders or ()), "")).startswith(_INSTALLED)


def _dependencies(imports: list[tuple[str, str | None]], importer: str) -> Iterator[str]:
    """Yield the names that may be modules, and that compiled code in `importer` may depend on."""
    own = importer.partition(".")[0]
    for module, name in imports:
        package = module.partition(".")[0]
        if package == own or not _is_foreign(package):
            yield module
            yield from [f"{module}.{name}"] if name else []
        # A package may hand out a function from a module that it imports lazily.
        taken = getattr(sys.modules.get(module), "__dict__", {}).get(name)
        if isinstance(taken, Dispatcher | _Intrinsic) and package != "numba":
            yield taken.__module__


@functools.cache
def fingerprint(module: str) -> str | None:
    """Return the hash for an imported module, or None if its source is in no file."""
    hashes: dict[str, bytes] = {}
    pending, seen = [module], set(_NO_EFFECT_ON_CODE)
    while pending:
        if (name := pending.pop()) in seen:
            continue
        seen.add(name)
        location = _locate(name)
        if location and location.file and Path(location.file).is_file():
            package = name if location.folders else name.rpartition(".")[0]
            hashes[name], imports = _read(location.file, package)
            pending += _dependencies(imports, name)
    if module not in hashes:
        return None
    return hashlib.sha256(repr(sorted(hashes.items())).encode()).hexdigest()[:16]

"""Loading a user's class from `module:Class` or `file.py:Class`, with nothing installed.

A file becomes a module whose name holds a hash of its path and text, so it hides no other module,
and an edited file is loaded afresh. Its folder is added to the end of the module path, so that it
can import its neighbours.
"""

import ast
import functools
import hashlib
import importlib
import importlib.util
import linecache
import os
import re
import site
import sys
import threading
import traceback
import types
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

OUR_PACKAGES = ("schedulers", "gbla", "experiments")
_INSTALLED = (*site.getsitepackages(), site.getusersitepackages())
_PLACE = re.compile(r"(.+\.py|[\w.]+):([^\W\d][\w.]*)")
_loading = threading.RLock()
_texts: dict[str, bytes] = {}  # of the modules that were made here, as they were run


def is_place(name: str) -> bool:
    """Return whether a name has the form `module:Class` or `file.py:Class`."""
    return isinstance(name, str) and _PLACE.fullmatch(name) is not None


def absolute(place: str) -> str:
    """Return a place that means the same in any working directory, if it names a file."""
    file, _, name = place.rpartition(":")
    return f"{Path(file).expanduser().resolve()}:{name}" if file.endswith(".py") else place


def load_class(place: str, what: str = "the class") -> type:
    """Return the class at `module:Class` or `file.py:Class`, or raise ValueError about `what`.

    A module is looked for on Python's path, and then in the working directory.
    """
    where, _, name = place.rpartition(":")
    try:
        if not is_place(place):
            raise ValueError("write module:Class or file.py:Class")
        module = _from_file(where) if where.endswith(".py") else _imported(where)
        if not hasattr(module, name.partition(".")[0]):
            own = [k for k, v in vars(module).items() if isinstance(v, type) and _is_in(v, module)]
            raise ValueError(f"it has no {name}; its classes are {', '.join(own) or 'none'}")
        found: Any = functools.reduce(getattr, name.split("."), module)
    except (Exception, SystemExit) as error:  # a user's code, which may raise anything
        raise ValueError(f"{what} cannot be loaded from {place}: {_cause(error)}") from error
    if not isinstance(found, type):
        raise ValueError(f"{what}: {place} is not a class")
    return found


def _is_in(kind: type, module: types.ModuleType) -> bool:
    return kind.__module__ == module.__name__


def _cause(error: BaseException) -> str:
    """Describe an error, with the line of a module's own code that it came from."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"]
    if not frames:
        return str(error)
    return f"{type(error).__name__}: {error} ({Path(frames[-1].filename).name}:{frames[-1].lineno})"


def _search(folder: str) -> None:
    if folder not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()


def _can_import(name: str) -> bool:
    try:
        return name in sys.modules or importlib.util.find_spec(name) is not None
    except ImportError:
        return False


def _imported(name: str) -> types.ModuleType:
    if not _can_import(name.partition(".")[0]):
        _search(os.getcwd())
    return importlib.import_module(name)


def _from_file(file: str) -> types.ModuleType:
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    text = path.read_bytes()
    code = hashlib.sha256(os.fsencode(path) + text).hexdigest()[:12]
    name = re.sub(r"\W", "_", f"{path.stem[:40]}_{code}", flags=re.ASCII)
    if name not in sys.modules:
        _search(str(path.parent))
    return _executed(name, str(path), text)


def _executed(name: str, path: str, text: bytes) -> types.ModuleType:
    """Return the module of this name, which is made from `text` unless it exists."""
    with _loading:
        if name not in sys.modules:
            code = compile(text, path, "exec", dont_inherit=True)
            sys.modules[name] = module = types.ModuleType(name)
            module.__file__, _texts[name] = path, text
            if Path(path).parts[-2:] == (name.rpartition(".")[2], "__init__.py"):
                module.__path__ = [os.path.dirname(path)]
            linecache.checkcache(path)
            try:
                exec(code, vars(module))
            except BaseException:
                del sys.modules[name], _texts[name]
                raise
        return sys.modules[name]


def is_library(module: str) -> bool:
    """Return whether an imported module is Python's, ours, or one of an installed package."""
    package = module.partition(".")[0]
    if package in OUR_PACKAGES or package in sys.stdlib_module_names:
        return True
    return str(getattr(sys.modules.get(package), "__file__", "")).startswith(_INSTALLED)


def _file_of(module: str) -> str | None:
    file = getattr(sys.modules.get(module), "__dict__", {}).get("__file__")
    readable = file and file.endswith(".py") and (module in _texts or os.path.isfile(file))
    return file if readable else None


def _text_of(module: str) -> bytes:
    return _texts[module] if module in _texts else Path(str(_file_of(module))).read_bytes()


def _imports(module: str) -> Iterator[str]:
    """Yield the names that a module imports, among them some that are not modules."""
    package = getattr(sys.modules[module], "__package__", None)
    for node in ast.walk(ast.parse(_text_of(module))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


def _modules(roots: list[str]) -> list[str]:
    """Return the user's modules among `roots` and all that they import, the imported ones first.

    An installed package counts as the user's if a root is in it.
    """
    packages = {root.partition(".")[0] for root in roots}
    packages -= {*OUR_PACKAGES, *sys.stdlib_module_names}
    seen, found = set(), []

    def visit(name: str) -> None:
        if name in seen:
            return
        seen.add(name)
        visit(name.rpartition(".")[0] or name)
        if _file_of(name) and (name.partition(".")[0] in packages or not is_library(name)):
            for other in _imports(name):
                visit(other)
            found.append(name)

    for root in roots:
        visit(root)
    return found


def sources(kind: type) -> dict[str, bytes]:
    """Return by path the text of each file, other than ours, that a class is written in.

    Those are the files of the class and its bases, and the user's modules that they import. A
    module that is imported only inside a function counts if it lies beside them.
    """
    found = {}
    for module in _modules([base.__module__ for base in kind.__mro__]):
        found[file := str(_file_of(module))] = _text_of(module)
        for name in _imports(module):
            if (beside := Path(file).with_name(f"{name}.py")).is_file():
                found.setdefault(str(beside), beside.read_bytes())
    return dict(sorted(found.items()))


@dataclass(frozen=True)
class Source:
    """A module, which is made where this is unpickled unless it can be imported there."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (self.name, _file_of(self.name), _text_of(self.name))


def _arrived(name: str, path: str, text: bytes) -> None:
    if name not in sys.modules and "." not in name:
        folder = Path(path).parents[Path(path).name == "__init__.py"]
        if folder.is_dir() and not _can_import(name):
            _search(str(folder))
    if not _can_import(name):
        _executed(name, path, text)


@functools.cache
def sources_to_send(module: str) -> tuple[Source, ...]:
    """Return what, on being unpickled, makes a user's module importable in another process."""
    if module == "__main__" or is_library(module):
        return ()
    return tuple(Source(name) for name in _modules([module]) if name != "__main__")

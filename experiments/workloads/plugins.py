"""Users' classes, whether workloads or schedulers: where they are, and a digest of their source."""

import hashlib
import inspect
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from schedulers.authoring.loading import OUR_PACKAGES, absolute, sources

MAIN = "__main__"


def located(place: str, folder: Path) -> str:
    """Return a name or a place, with the path of a file taken from `folder` and made absolute."""
    file, _, name = place.rpartition(":")
    return absolute(f"{folder / Path(file).expanduser()}:{name}") if file.endswith(".py") else place


def place_of_class(kind: type) -> str:
    """Return the place from which a measuring process can have a class that was given in Python.

    One that cannot be imported, such as a notebook's, gets a name in the main module, and
    `carried` takes it along.
    """
    module, name = sys.modules.get(kind.__module__), kind.__qualname__
    if kind.__module__ != MAIN and getattr(module, name, None) is kind:
        if getattr(module, "__spec__", None) is not None:
            return f"{kind.__module__}:{name}"
        if file := getattr(module, "__file__", None):
            return f"{file}:{name}"
    setattr(sys.modules[MAIN], kind.__name__, kind)
    return f"{MAIN}:{kind.__name__}"


def carried(*places: str) -> dict[str, bytes]:
    """Return those of these classes that only this process has, pickled, by their names."""
    found = {}
    for module, _, name in (place.partition(":") for place in places):
        if module == MAIN:
            import cloudpickle

            try:
                found[name] = cloudpickle.dumps(getattr(sys.modules[MAIN], name))
            except Exception as error:  # any object that it refers to may refuse in its own way
                raise ValueError(
                    f"the class {name} cannot be sent to a measuring process ({error}); "
                    f"put it in a file, and give it as file.py:{name}"
                ) from None
    return found


def receive(classes: Mapping[str, bytes]) -> None:
    """Give this process the classes that `carried` returned."""
    import pickle

    for name, data in classes.items():
        if not hasattr(sys.modules[MAIN], name):
            setattr(sys.modules[MAIN], name, pickle.loads(data))


def _code(value: Any, names: Mapping[str, Any], seen: set[int]) -> Iterator[Any]:
    """Yield what a class or function without a file consists of, and all of that kind it uses."""
    value = getattr(value, "py_func", getattr(value, "__func__", value))  # Numba's, or a method
    if isinstance(value, str | bytes | int | float):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _code(item, names, seen)
    elif id(value) not in seen:
        seen.add(id(value))
        if isinstance(value, types.CodeType):
            yield value.co_code, value.co_names
            yield from _code([*value.co_consts, *map(names.get, value.co_names)], names, seen)
        elif inspect.isfunction(value) and value.__module__ == MAIN:
            cells = [*inspect.getclosurevars(value).nonlocals.values()]
            parts = [value.__code__, value.__defaults__, cells]
            yield from _code(parts, value.__globals__, seen)
        elif inspect.isclass(value) and value.__module__ == MAIN:
            own = [item for name, item in vars(value).items() if name != "__firstlineno__"]
            yield from _code([*value.__bases__, *own], names, seen)


def source_files(kind: type) -> dict[str, bytes]:
    """Return by path the text of the files that a new process would read for a user's class."""
    if any(base.__module__ == MAIN for base in kind.__mro__):
        return {}
    return {path: Path(path).read_bytes() for path in sources(kind)}


def source_digest(kind: type) -> str:
    """Return a hash of the source of a user's class; nothing for one of ours."""
    modules = {base.__module__.partition(".")[0] for base in kind.__mro__}
    if modules <= {*OUR_PACKAGES, *sys.stdlib_module_names} - {MAIN}:
        return ""
    texts = [*sources(kind).values(), repr([*_code(kind, {}, set())]).encode()]
    return hashlib.sha256(b"\0".join(sorted(texts))).hexdigest()[:16]

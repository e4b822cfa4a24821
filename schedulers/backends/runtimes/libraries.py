"""Finding a runtime's shared library, and saying which one it is."""

import contextlib
import ctypes
import functools
import importlib.metadata
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from schedulers import ffi

# Given the functions, one that gives a version, and the places, this reports on the first place
# that loads: its index, its file, its version and the functions that it lacks.
_TRY_LOADING = """\
import ctypes, json, os, sys
functions, asking, *places = sys.argv[1:]
for index, place in enumerate(places):
    try:
        library = ctypes.CDLL(place)
    except OSError as error:
        if not index or not str(error).startswith(place):  # and not just one more that is absent
            cause = str(error)
        continue
    absent = [name for name in functions.split() if not hasattr(library, name)]
    info, version = (ctypes.c_char_p * 4)(), [ctypes.c_int() for _ in range(3)]
    for name in {*functions.split()} - {*absent}:
        ctypes.CDLL(None).dladdr(getattr(library, name), info)
    if hasattr(library, asking or "-"):
        getattr(library, asking)(*map(ctypes.byref, version))
    file = os.path.realpath(os.fsdecode(info[0])) if info[0] else place
    print(json.dumps([index, file, [part.value for part in version], absent]))
    sys.exit()
sys.exit(cause)
"""


class Found(NamedTuple):
    """A library that loads under one of the wanted names."""

    file: Path
    version: tuple[int, ...]


class Wanted(NamedTuple):
    """A library that a backend needs."""

    title: str
    files: tuple[str, ...]  # the names to try, the preferred one first
    functions: tuple[str, ...]  # what it must export
    advice: str  # how to get it
    distribution: str | None = None  # a Python package that may hold it
    version_function: str = ""  # which fills in three ints
    objection: Callable[[Found], str | None] = lambda found: None  # why it will not do


def _places(wanted: Wanted) -> Iterator[str]:
    """Yield what to give the dynamic linker, which does not look where pip installs libraries."""
    yield from wanted.files
    if wanted.distribution:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            files = importlib.metadata.files(wanted.distribution) or ()
            yield from (str(file.locate()) for file in files if file.name in wanted.files)


_trials: dict[Wanted, tuple[str, str]] = {}  # the place that loads, or why none does


def _try_loading(wanted: Wanted) -> tuple[str, str]:
    """Return the first place that will do, or else why the first that loads will not."""
    places, objections = list(_places(wanted)), []
    command = [sys.executable, "-I", "-S", "-c", _TRY_LOADING]
    command += [" ".join(wanted.functions), wanted.version_function]
    while places:
        trial = subprocess.run([*command, *places], input="", capture_output=True, text=True)
        if trial.returncode:
            objections.append(trial.stderr.strip().rpartition("\n")[2] or "loading it crashes")
            break
        index, file, version, absent = json.loads(trial.stdout.splitlines()[-1])
        objection = wanted.objection(Found(Path(file), tuple(version)))
        if not objection and not absent:
            return places[index], ""
        objections.append(objection or f"{places[index]} has no function {absent[0]}")
        del places[: index + 1]
    return "", objections[0]


def find(wanted: Wanted) -> str:
    """Return the name or path by which a library loads, or raise ValueError saying what to install.

    Another process does the trying, since a runtime may act as soon as it is loaded: libgomp reads
    its variables then, once and for all, and may bind the thread that loads it.
    """
    if wanted not in _trials:
        _trials[wanted] = _try_loading(wanted)
    place, cause = _trials[wanted]
    if not place:
        raise ValueError(f"{wanted.title} cannot be loaded ({cause}); {wanted.advice}")
    return place


def missing(wanted: Wanted) -> str | None:
    """Return why a library cannot be loaded and what to install, or None if it can."""
    try:
        find(wanted)
    except ValueError as error:
        return str(error)
    return None


def is_loaded(wanted: Wanted) -> bool:
    """Tell whether this process has the library already, whoever loaded it."""
    try:
        ctypes.CDLL(find(wanted), os.RTLD_NOLOAD)
    except OSError:
        return False
    return True


@functools.cache
def load(wanted: Wanted) -> ctypes.CDLL:
    """Load a library. Its symbols stay its own, so that it can coexist with another runtime."""
    return ctypes.CDLL(find(wanted), os.RTLD_LOCAL)


def path_of(function: object) -> Path:
    """Return the file from which a `ctypes` function was loaded."""
    info = (ctypes.c_char_p * 4)()  # a Dl_info, which begins with the file's name
    ctypes.CDLL(None).dladdr(ctypes.c_void_p(ffi.address_of(function)), info)
    return Path(os.fsdecode(info[0] or b"")).resolve()


def _output(command: Sequence[str]) -> str:
    try:
        return subprocess.check_output(
            command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL, text=True, timeout=10
        ).strip()
    except (OSError, subprocess.SubprocessError):
        return ""


def package_of(path: Path, wanted: Wanted) -> str:
    """Return the name and version of the package that installed a file, or "" if none owns it."""
    if wanted.distribution and os.sep in find(wanted):
        return f"{wanted.distribution} {importlib.metadata.version(wanted.distribution)}"
    if owner := _output(["dpkg-query", "--search", str(path)]).partition(": ")[0]:
        return _output(["dpkg-query", "--show", "--showformat=${Package} ${Version}", owner])
    return _output(["rpm", "--query", "--file", "--queryformat=%{NAME} %{VERSION}", str(path)])

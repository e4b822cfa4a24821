"""Finding a runtime's shared library, and saying which one it is."""

import contextlib
import ctypes
import functools
import importlib.metadata
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from schedulers import ffi

# Given the functions and then the places, prints the first place that has them all, or fails.
_TRY_LOADING = """\
import ctypes, sys
for place in sys.argv[2:]:
    try:
        library = ctypes.CDLL(place)
        [getattr(library, name) for name in sys.argv[1].split()]
    except (OSError, AttributeError) as error:
        cause = str(error)
    else:
        print(sys.argv[2:].index(place))
        sys.exit()
sys.exit(cause)
"""


class Wanted(NamedTuple):
    """A library that a backend needs."""

    title: str
    files: tuple[str, ...]  # the names to try, the preferred one first
    functions: tuple[str, ...]  # what it must export
    advice: str  # how to get it
    distribution: str | None = None  # a Python package that may hold it


def _places(wanted: Wanted) -> Iterator[str]:
    """Yield what to give the dynamic linker, which does not look where pip installs libraries."""
    yield from wanted.files
    if wanted.distribution:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            files = importlib.metadata.files(wanted.distribution) or ()
            yield from (str(file.locate()) for file in files if file.name in wanted.files)


_trials: dict[Wanted, tuple[str, str]] = {}  # the place that loads, or why none does


def find(wanted: Wanted) -> str:
    """Return the name or path by which a library loads, or raise ValueError saying what to install.

    Another process does the trying, since a runtime may act as soon as it is loaded: libgomp reads
    its variables then, once and for all, and may bind the thread that loads it.
    """
    if wanted not in _trials:
        places = list(_places(wanted))
        command = [sys.executable, "-I", "-S", "-c", _TRY_LOADING, " ".join(wanted.functions)]
        trial = subprocess.run([*command, *places], input="", capture_output=True, text=True)
        cause = trial.stderr.strip().rpartition("\n")[2] or "loading it crashes"
        _trials[wanted] = (
            ("", cause) if trial.returncode else (places[int(trial.stdout.split()[-1])], "")
        )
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

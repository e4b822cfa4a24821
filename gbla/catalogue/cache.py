"""The user's cache of generated matrices: <folder>/v<generator version>/<name>.p<prime><suffix>."""

import contextlib
import fcntl
import os
import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import platformdirs

from gbla.catalogue.names import CHECKSUM, COMPACT, PAPER, MatrixName, is_name, parse_name
from schedulers.support.safe_write import atomic_write

GENERATOR_VERSION = 1  # goes up whenever a name comes to mean another matrix
WHOLE = ".gbm"  # a matrix in Format 2
BASIS = ".basis"  # the basis after the step of that name
ADVICE = "set GBLA_CACHE to a folder that can be written and has room"
_ENTRY = re.compile(r"v([0-9]+)/(.+)\.p([0-9]+)\.[a-z]+")
_PAPER_FILE = "paper-"  # a colon in a file's name troubles too many programs


class Entry(NamedTuple):
    name: str
    prime: int
    version: int
    path: Path


def _pointer() -> Path:
    """Return the file that says where the cache was moved to."""
    return platformdirs.user_config_path("gbla") / "cache-folder"


def folder() -> Path:
    """Return `$GBLA_CACHE`, else the place that the cache was moved to, else the default."""
    chosen = os.environ.get("GBLA_CACHE")
    if not chosen:
        with contextlib.suppress(OSError):
            chosen = os.fsdecode(_pointer().read_bytes()).removesuffix("\n")
    if chosen:
        return Path(chosen).expanduser()
    return platformdirs.user_cache_path("gbla") / "matrices"


def path_of(name: str, prime: int, suffix: str = WHOLE) -> Path:
    stem = name.replace(PAPER, _PAPER_FILE)
    return folder() / f"v{GENERATOR_VERSION}" / f"{stem}.p{prime}{suffix}"


def entries(suffixes: tuple[str, ...] = (WHOLE, COMPACT)) -> list[Entry]:
    """Return the matrices of every generator version. Other files in the folder are not ours."""
    found = []
    for path in sorted(folder().glob("v*/*")):
        match = _ENTRY.fullmatch(f"{path.parent.name}/{path.name}")
        if match and path.suffix in suffixes:
            name = re.sub(f"^{_PAPER_FILE}(?=.*-step[0-9]+$)", PAPER, match[2])
            if is_name(name) and ":" not in path.name:
                found.append(Entry(name, int(match[3]), int(match[1]), path))
    return found


def steps_with_bases(computation: MatrixName, prime: int) -> list[int]:
    """Return the steps of a computation after which the basis is kept, in order."""
    ours = (e for e in entries((BASIS,)) if (e.version, e.prime) == (GENERATOR_VERSION, prime))
    names = (parse_name(entry.name) for entry in ours)
    return sorted(name.step for name in names if name.computation == computation)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait until no other process or thread is generating `path`, and keep the others waiting.

    The lock dies with its process, and only saves work: writes are atomic. So where it cannot be
    had, as in a read-only folder, the block runs without it.
    """
    lock = path.with_suffix(".lock")
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(open(lock, "wb"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                print(f"waiting for another process to generate {path.name}", file=sys.stderr)
                fcntl.flock(file, fcntl.LOCK_EX)
            stack.callback(lock.unlink, missing_ok=True)
        yield


def _remove(entry: Entry) -> None:
    entry.path.unlink(missing_ok=True)
    if entry.path.suffix == WHOLE:
        entry.path.with_suffix(CHECKSUM).unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # not yet empty
        entry.path.parent.rmdir()


def clear(names: list[str]) -> list[Entry]:
    """Delete the matrices of these names, or all if there are none, and return them.

    The bases of their computations go too.
    """
    steps = {name: parse_name(name) for name in names if is_name(name)}
    computations = {step.computation for step in steps.values()}
    chosen = [e for e in entries() if not names or parse_name(e.name) in steps.values()]
    bases = [
        e for e in entries((BASIS,)) if not names or parse_name(e.name).computation in computations
    ]
    present = {parse_name(e.name) for e in chosen} | {parse_name(e.name).computation for e in bases}
    found = {name for name, step in steps.items() if {step, step.computation} & present}
    if absent := sorted(set(names) - found):
        raise ValueError(f"{', '.join(absent)}: not in the cache {folder()}")
    if not names:
        for start in ("", _PAPER_FILE):  # what a killed process has left
            for pattern in (
                f"v*/.{start}F[45]-*.part",
                *(f"v*/{start}F[45]-*{end}" for end in (".lock", CHECKSUM)),
            ):
                for path in folder().glob(pattern):
                    path.unlink(missing_ok=True)
    for entry in (*chosen, *bases):
        _remove(entry)
    return chosen


def move(destination: Path) -> list[Entry]:
    """Move all our files to a folder, and make that the cache unless `$GBLA_CACHE` chooses it.

    The old files go last, so that an interruption loses nothing.
    """
    destination = destination.expanduser().resolve()
    if destination == folder().resolve():
        return []
    try:
        destination.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"{destination}: cannot hold the cache: {error.strerror}") from None
    moved = entries((WHOLE, COMPACT, BASIS, CHECKSUM))
    for entry in moved:
        target = destination / entry.path.parent.name / entry.path.name
        target.parent.mkdir(exist_ok=True)
        try:
            target.hardlink_to(entry.path)
        except OSError:  # another file system, or an older copy
            with open(entry.path, "rb") as old, atomic_write(target) as new:
                shutil.copyfileobj(old, new)
    if not os.environ.get("GBLA_CACHE"):
        _pointer().parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(_pointer()) as file:
            file.write(os.fsencode(destination) + b"\n")
    for entry in moved:
        _remove(entry)
    return [entry for entry in moved if entry.path.suffix in (WHOLE, COMPACT)]

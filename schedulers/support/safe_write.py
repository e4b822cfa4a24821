"""Output that replaces the old file only once it is whole."""

import contextlib
import io
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from schedulers.support.streams import PathLike

_MOST_UNSYNCED = 64 << 20  # bytes


class _SyncingFile(io.BufferedWriter):
    """Sends its bytes to the disk as they come. Ctrl-C could not end one long wait at the end."""

    _unsynced = 0

    def write(self, data: Any) -> int:
        count = super().write(data)
        self._unsynced += count
        if self._unsynced > _MOST_UNSYNCED:
            os.fsync(self.fileno())
            self._unsynced = 0
        return count


def can_go_back(file: BinaryIO) -> bool:
    """Tell whether a writer may overwrite what it wrote: not in a pipe or under compression."""
    return isinstance(file, _SyncingFile)


def _is_stream(path: Path) -> bool:
    """Tell a device, a pipe or an open descriptor: written in place, never replaced."""
    descriptor = str(path).startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/"))
    return path.exists() and not path.is_dir() and (descriptor or not path.is_file())


def _start_draft(path: PathLike) -> tuple[Path, Path]:
    """Create an empty file beside the one that `path` leads to, and return both."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = target.parent / f".{target.name[:40]}.{secrets.token_hex(4)}.part"
    try:
        if target.is_dir() or os.fspath(path).endswith(os.sep):
            cause = "it is a directory"
        elif not target.parent.is_dir():
            cause = f"the directory {target.parent} does not exist"
        elif target.exists() and not os.access(target, os.W_OK):
            cause = "the file is read-only"
        else:
            draft.touch(exist_ok=False)
            return draft, target
    except OSError as error:
        cause = error.strerror or str(error)
    raise ValueError(f"{os.fspath(path)}: cannot be written: {cause}")


def check_writable(path: PathLike) -> None:
    """Raise ValueError if `atomic_write(path)` could not start. Leaves nothing behind."""
    with contextlib.suppress(OSError):  # a path that cannot be looked at is reported below
        if path == "-" or _is_stream(Path(path)):
            return
    _start_draft(path)[0].unlink()


@contextlib.contextmanager
def _replacing(path: PathLike) -> Iterator[BinaryIO]:
    draft, target = _start_draft(path)
    try:
        with _SyncingFile(io.FileIO(draft, "wb")) as file:
            with contextlib.suppress(OSError):  # no old file, or a file system without modes
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Give a binary file that takes the place of `path` if the block ends without an error.

    A link is followed and the old file's permissions are kept. "-" is standard output.
    """
    check_writable(path)
    try:
        if path == "-":
            sys.stdout.flush()
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        else:
            with open(path, "ab") if _is_stream(Path(path)) else _replacing(path) as file:
                yield file
    except OSError as error:
        if error.errno is not None and error.filename is None:  # a full disk names no file
            error.filename = os.fspath(path)
        raise

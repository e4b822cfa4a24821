"""Input from a file or a pipe, decompressed according to its content."""

import bz2
import contextlib
import contextvars
import gzip
import io
import lzma
import os
import re
import stat
import sys
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

from schedulers.support.memory import TooLargeError

PathLike = str | os.PathLike[str]

HEAD_BYTES = 512  # the header of a tar archive
_PIECE = 1 << 20  # the decompressors copy what one call asks for
_DECOMPRESSORS: dict[str, tuple[bytes, Any]] = {
    # A Format 1 file of 559903 rows starts as gzip does. Its prime, at byte 8, tells them apart.
    "gzip": (rb"\x1f\x8b\x08(?:.{0,8}\Z|.{5}(?!\x02\0\0\0)[\0\x02\x04])", gzip.open),
    "bzip2": (rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90|.{0,5}\Z)", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}
_OTHER_ARCHIVES = {b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf\x27\x1c": "7z"}
_MOST_LAYERS = 4
_subjects = contextvars.ContextVar[tuple[str, ...]]("subjects", default=())  # of `naming`


class MissingFileError(FileNotFoundError, ValueError):
    """An input does not exist: bad input, and what `open` would raise."""


class InputWarning(UserWarning):
    """An input was read, but perhaps not as its author meant it."""


class PeekableStream(io.RawIOBase):
    """A stream whose next bytes can be looked at before they are read.

    `head` holds its first bytes and `position` counts those read. If `size` is not None, it is the
    stream's length, and `file` is a regular file that holds exactly the stream.
    """

    def __init__(self, file: Any, size: int | None = None, compression: str | None = None) -> None:
        self.file, self._compression = file, compression
        self.size, self.position = size, 0
        self._ahead = b""
        self.head = self.peek(HEAD_BYTES)

    def _take(self, count: int) -> bytes:
        try:
            return self.file.read(count)
        except EOFError:
            raise ValueError(f"the {self._compression} stream is truncated") from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            if self._compression is None:
                raise ValueError(f"cannot be read: {error}") from None
            raise ValueError(f"the {self._compression} stream is damaged: {error}") from None

    def peek(self, count: int) -> bytes:
        """Return the next `count` bytes, or all that are left, without using them up."""
        while len(self._ahead) < count and (more := self._take(count - len(self._ahead))):
            self._ahead += more
        return self._ahead[:count]

    def skip(self, count: int) -> None:
        """Pass over bytes of a regular file."""
        self.position, self._ahead = self.position + count, b""
        self.file.seek(self.position)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """Fill the buffer, short only at the end of the stream; return the bytes delivered."""
        view, filled = memoryview(buffer).cast("B"), 0
        while filled < len(view):
            wanted = min(len(view) - filled, _PIECE)
            piece, self._ahead = self._ahead[:wanted] or self._take(wanted), self._ahead[wanted:]
            if not piece:
                break
            view[filled : filled + len(piece)] = piece
            filled += len(piece)
            self.position += len(piece)
        return filled


def input_name(path: PathLike) -> str:
    """Return what messages call an input."""
    return "standard input" if path == "-" else os.fspath(path)


@contextlib.contextmanager
def naming(subject: str) -> Iterator[None]:
    """Put `subject` before the message of a ValueError raised within, and of a warning."""
    token = _subjects.set((*_subjects.get(), subject))
    try:
        yield
    except TooLargeError as error:
        error.args = (f"{subject}: {error.args[0]}",)
        raise
    except MemoryError:
        raise TooLargeError(f"{subject}: does not fit in the memory available") from None
    except ValueError as error:
        raise ValueError(f"{subject}: {error}") from None
    finally:
        _subjects.reset(token)


def warn(message: str) -> None:
    """Issue an InputWarning about the input that is being read."""
    warnings.warn(": ".join((*_subjects.get(), message)), InputWarning, stacklevel=2)


def current_input() -> str:
    """Return the name of the input that is being read."""
    return next(iter(_subjects.get()), "the input")


def _open_plain(path: PathLike, stack: contextlib.ExitStack) -> tuple[Any, int | None]:
    """Return an open file, and its size if it is a regular one."""
    if path == "-":
        if sys.stdin is None or not hasattr(sys.stdin, "buffer") or sys.stdin.isatty():
            raise ValueError("nothing is piped into standard input")
        with contextlib.suppress(OSError):  # it has no descriptor, or is a pipe
            status = os.fstat(sys.stdin.buffer.fileno())
            if stat.S_ISREG(status.st_mode) and sys.stdin.buffer.tell() == 0:
                return sys.stdin.buffer, status.st_size
        return sys.stdin.buffer, None
    try:
        file = stack.enter_context(open(os.path.expanduser(path), "rb"))  # noqa: SIM115
    except FileNotFoundError:
        raise MissingFileError(f"{os.fspath(path)}: no such file") from None
    except OSError as error:
        raise ValueError(f"{os.fspath(path)}: cannot be read: {error.strerror}") from None
    status = os.fstat(file.fileno())
    return file, status.st_size if stat.S_ISREG(status.st_mode) else None


def decompressed(source: PeekableStream, stack: contextlib.ExitStack) -> PeekableStream:
    """Return what a stream holds under its layers of compression, which `stack` will close."""
    for _ in range(_MOST_LAYERS):
        for name, (magic, opener) in _DECOMPRESSORS.items():
            if re.match(magic, source.head, re.DOTALL):
                source = PeekableStream(stack.enter_context(opener(source)), compression=name)
                break
        else:
            break
    for magic, name in _OTHER_ARCHIVES.items():
        if source.head.startswith(magic):
            raise ValueError(
                f"is a {name} archive: unpack it first (gzip, bzip2, xz, tar and zip are read)"
            )
    return source


def _state(file: Any, size: int | None) -> tuple[int, int] | None:
    """Return what shows that a regular file has been written to."""
    return (
        None if size is None else ((status := os.fstat(file.fileno())).st_size, status.st_mtime_ns)
    )


@contextlib.contextmanager
def open_input(path: PathLike) -> Iterator[PeekableStream]:
    """Open a file, or standard input for "-". A ValueError raised within gets the file's name."""
    with contextlib.ExitStack() as stack:
        file, size = _open_plain(path, stack)
        with naming(input_name(path)):
            before = _state(file, size)
            try:
                yield decompressed(PeekableStream(file, size), stack)
            finally:  # a change explains any error too
                if not file.closed and _state(file, size) != before:
                    raise ValueError("the file has changed while it was being read") from None

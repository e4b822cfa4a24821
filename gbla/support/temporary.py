"""Temporary files for input that must be read twice, or is too large for the memory.

They have no name, so they vanish with the process however it ends.
"""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

from schedulers.support.memory import TooLargeError

_PIECE = 1 << 20
_LEFT_FREE = 64 << 20  # bytes of the disk that a temporary file leaves to others


def pieces(stream: Any) -> Iterator[bytes]:
    """Yield the rest of a binary stream."""
    while piece := stream.read(_PIECE):
        yield piece


def has_room(size: int) -> bool:
    """Tell whether temporary files can grow by `size` bytes."""
    return size + _LEFT_FREE <= shutil.disk_usage(tempfile.gettempdir()).free


def require_disk(size: int, purpose: str) -> None:
    """Raise TooLargeError, with what to do, unless a temporary file can grow by `size` bytes."""
    if size >= _PIECE and not has_room(size):
        raise TooLargeError(
            f"{purpose} needs a temporary file, for which {tempfile.gettempdir()} has no room: "
            "set TMPDIR to a folder on a larger disk, or give an uncompressed .gbm or .f1 file"
        )


def append(file: IO[bytes], piece: bytes | memoryview, purpose: str) -> None:
    """Write bytes to a temporary file, asking about the disk once in each mebibyte."""
    if file.tell() % _PIECE + len(piece) >= _PIECE:
        require_disk(max(_PIECE, len(piece)), purpose)
    file.write(piece)


def temporary_file(content: Iterable[bytes], purpose: str) -> IO[bytes]:
    """Return an open file that holds this content, positioned at its start."""
    file = tempfile.TemporaryFile(prefix="gbla-")  # noqa: SIM115
    try:
        for piece in content:
            append(file, piece, purpose)
        file.seek(0)
    except BaseException:
        file.close()
        raise
    return file

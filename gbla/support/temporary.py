"""Temporary files for input that must be read twice, or mapped.

They have no name, so they vanish with the process however it ends.
"""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

from gbla.support.memory import TooLargeError

_PIECE = 1 << 20
_LEFT_FREE = 64 << 20  # bytes of the disk that a temporary file leaves to others


def pieces(stream: Any) -> Iterator[bytes]:
    """Yield the rest of a binary stream."""
    while piece := stream.read(_PIECE):
        yield piece


def require_disk(size: int, purpose: str) -> None:
    """Raise TooLargeError unless a temporary file can grow by `size` bytes."""
    folder = tempfile.gettempdir()
    if size > _PIECE // 2 and size + _LEFT_FREE > shutil.disk_usage(folder).free:
        raise TooLargeError(
            f"{purpose} needs a temporary file, for which {folder} has no room: "
            "set TMPDIR to a folder on a larger disk, or unpack the file there yourself"
        )


def temporary_file(content: Iterable[bytes | memoryview], purpose: str) -> IO[bytes]:
    """Return an open file that holds this content, positioned at its start."""
    file, unchecked = tempfile.TemporaryFile(prefix="gbla-"), 0  # noqa: SIM115
    try:
        for piece in content:
            if (unchecked := unchecked + len(piece)) >= _PIECE:
                require_disk(unchecked, purpose)
                unchecked = 0
            file.write(piece)
        file.seek(0)
    except BaseException:
        file.close()
        raise
    return file

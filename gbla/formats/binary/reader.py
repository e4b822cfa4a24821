"""Reading little-endian fields and arrays, trusting no count before its bytes have arrived."""

from typing import BinaryIO

import numpy as np

from gbla.formats.binary.in_place import Section
from gbla.matrix.entries import offsets
from schedulers.support.memory import require_tables
from schedulers.support.streams import PeekableStream

_FIRST_PIECE = 1 << 20
_WRITTEN_AT_ONCE = 1 << 17  # numbers; so few that xz takes well under a second for them


def _truncated(what: str, needed: int, start: int, end: int) -> ValueError:
    return ValueError(
        f"truncated: the file ends at byte {end}, but {needed} bytes from byte {start} "
        f"should hold {what}"
    )


def expect_bytes(source: PeekableStream, needed: int, what: str) -> None:
    """Refuse at once a file that is known to be too short."""
    if source.size is not None and source.position + needed > source.size:
        raise _truncated(what, needed, source.position, source.size)


def read_array(source: PeekableStream, dtype: str, count: int, what: str) -> np.ndarray:
    """Return the next `count` numbers, in an array that owns its memory."""
    width, start = np.dtype(dtype).itemsize, source.position
    expect_bytes(source, count * width, what)
    array = np.empty(0, dtype)
    while (filled := len(array)) < count:
        step = count if source.size is not None else max(_FIRST_PIECE, filled // 4)
        step = min(step, count - filled)
        require_tables(step * width, f"reading {what}")
        array.resize(filled + step, refcheck=False)  # in place, by remapping pages
        if source.readinto(array[filled:]) < step * width:
            raise _truncated(what, count * width, start, source.position)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def skip_array(source: PeekableStream, dtype: str, count: int, what: str) -> Section:
    """Pass over the next `count` numbers of a regular file, and return where they are."""
    section = Section(source.file.fileno(), np.dtype(dtype), source.position, count)
    expect_bytes(source, count * section.dtype.itemsize, what)
    source.skip(count * section.dtype.itemsize)
    return section


def read_number(source: PeekableStream, dtype: str, what: str) -> int:
    return int(read_array(source, dtype, 1, what)[0])


def read_offsets(source: PeekableStream, count: int, total: int, what: str) -> np.ndarray:
    """Read `count` lengths, which must add up to `total`, and return their offsets."""
    position = source.position
    lengths = read_array(source, "<u4", count, what)
    require_tables(16 * count, f"indexing {what}")
    start = offsets(lengths)
    if start[-1] != total:
        raise ValueError(f"byte {position}: {what} add up to {start[-1]}, not to {total} as stated")
    return start


def expect_end(source: PeekableStream) -> None:
    end = source.position
    if source.read(1):
        count = "" if source.size is None else f"{source.size - end} "
        raise ValueError(f"byte {end}: {count}bytes are left over after the matrix")


def write_array(file: BinaryIO, dtype: str, numbers: np.ndarray | list[int]) -> None:
    for at in range(0, len(numbers), _WRITTEN_AT_ONCE):
        file.write(np.ascontiguousarray(numbers[at : at + _WRITTEN_AT_ONCE], dtype).data.cast("B"))

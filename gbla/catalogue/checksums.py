"""The checksum of a cached matrix in Format 2, which has no room for one.

It lies beside the matrix, in a file with the suffix .crc. A matrix that has none, as those of
gbla 1 have not, is read unchecked.
"""

import os
import re
import zlib
from pathlib import Path

from gbla.catalogue.names import CHECKSUM
from gbla.formats.binary import format2
from gbla.matrix.matrix import Matrix
from gbla.support.temporary import pieces
from schedulers.support.safe_write import atomic_write

VERSION = 1


def _line(path: str | Path) -> bytes:
    """Return the content of the checksum's file: its version, and the matrix's CRC-32 and size."""
    crc = 0
    with open(path, "rb") as file:
        for piece in pieces(file):
            crc = zlib.crc32(piece, crc)
        return b"gbla checksum %d: crc32 %08x, %d bytes\n" % (VERSION, crc, file.tell())


def write_checked(matrix: Matrix, path: Path) -> None:
    """Write a matrix and its checksum, which is in place before the matrix is."""
    with atomic_write(path) as file:
        format2.write(matrix, file)
        file.flush()
        with atomic_write(path.with_suffix(CHECKSUM)) as beside:
            beside.write(_line(file.name))


def check(path: Path) -> None:
    """Raise ValueError if a file that is named as in the cache does not match its checksum."""
    beside, is_ours = path.with_suffix(CHECKSUM), re.search(r"\.p[0-9]+$", path.stem)
    if is_ours and os.path.isfile(beside) and beside.read_bytes() != _line(path):
        raise ValueError(f"{path}: the file is damaged: it does not match its checksum")

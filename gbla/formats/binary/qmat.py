"""mathicgb's `.qmat`: the blocks A, B, C and D of a spliced matrix, each in Format 1.

A block states only as many columns as reach its last nonzero, so the wider of A and C says where
the right-hand blocks begin.
"""

import struct

import numpy as np

from gbla.formats.binary import format1
from gbla.formats.binary.reader import expect_end
from gbla.formats.spill import Collector
from gbla.matrix.entries import check_shape
from gbla.matrix.matrix import Matrix
from schedulers.support.streams import PeekableStream, naming


def goes_on(height: int, prime: int, following: bytes) -> bool:
    """Tell whether the bytes after a block start one of the same height and prime."""
    return len(following) >= 12 and struct.unpack_from("<I4xI", following) == (height, prime)


def read_rest(first: Matrix, source: PeekableStream) -> Matrix:
    """Read the three blocks after the first, and return all four joined."""
    blocks, prime = [first], first.prime
    for name in "BCD":
        with naming(f"block {name}"):
            blocks.append(format1.read(source, prime, may_go_on=lambda *_: True))
    expect_end(source)
    a, b, c, d = (block.shape for block in blocks)
    if a[0] != b[0] or c[0] != d[0]:
        raise ValueError(f"blocks of {a[0]}, {b[0]}, {c[0]} and {d[0]} rows do not fit together")
    left = max(a[1], c[1])
    shape = check_shape(a[0] + c[0], left + max(b[1], d[1]))
    entries = Collector(shape, prime)
    for top, margin in ((0, 0), (0, left), (a[0], 0), (a[0], left)):
        for first_row, part in blocks.pop(0).batches():
            rows = np.repeat(np.arange(part.shape[0]), np.diff(part.row_start))
            values = part.row_values(0, part.shape[0])
            entries.add(top + first_row + rows, margin + part.columns, values)
    return entries.matrix()

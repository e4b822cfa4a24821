"""The pattern of nonzeros as a binary PBM picture, a black pixel for each. Written only."""

from typing import BinaryIO

import numpy as np

from gbla.matrix.matrix import Matrix
from schedulers.support.memory import require_memory
from schedulers.support.progress import progress

_PIXELS_AT_ONCE = 1 << 20


def write(matrix: Matrix, file: BinaryIO) -> None:
    height, width = matrix.shape
    file.write(b"P4\n%d %d\n" % (width, height))
    step = max(1, _PIXELS_AT_ONCE // max(1, width))
    require_memory(2 * width, "a row of the picture")
    with progress("writing", height) as bar:
        for first in range(0, height, step):
            part = matrix.part(first, min(first + step, height))
            pixels = np.zeros((part.shape[0], width), bool)
            pixels[np.repeat(np.arange(len(pixels)), np.diff(part.row_start)), part.columns] = True
            file.write(np.packbits(pixels, axis=1).tobytes())
            bar.advance(len(pixels))

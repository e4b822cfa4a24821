"""The pattern of nonzeros as a binary PBM picture, a black pixel for each. Written only."""

from typing import BinaryIO

import numpy as np

from gbla.matrix.matrix import Matrix

_PIXELS_AT_ONCE = 1 << 23


def write(matrix: Matrix, file: BinaryIO) -> None:
    height, width = matrix.shape
    file.write(b"P4\n%d %d\n" % (width, height))
    step = max(1, _PIXELS_AT_ONCE // max(1, width))
    for first in range(0, height, step):
        start = matrix.row_start[first : first + step + 1]
        pixels = np.zeros((len(start) - 1, width), bool)
        rows = np.repeat(np.arange(len(pixels)), np.diff(start))
        pixels[rows, matrix.columns[start[0] : start[-1]]] = True
        file.write(np.packbits(pixels, axis=1).tobytes())

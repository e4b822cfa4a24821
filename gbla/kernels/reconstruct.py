"""Keeping the rows that a reduction has found, as dense rows of residues.

They are read from the eliminated D, or for the reduced form from solved strips. A matrix makes its
rows on demand from what is kept here (see `gbla.kernels.reading`).
"""

from typing import Any, NamedTuple

import numpy as np

from gbla.kernels.elimination.arrange import piece_start
from gbla.kernels.primitives import PAIR, STRIP, inlined, kernel, named, residue

_ROWS_TOGETHER = 32  # that go through the strips together, since they lie side by side in each


class KeepSizes(NamedTuple):
    prime: int
    solved: int  # whether `elements` holds solved strips, not D
    height: int  # of a panel of D, or nodes in a solved strip
    strips: int  # in `elements`
    first_strip: int  # of a kept row, the one that the first of those becomes
    width: int  # of a kept row, in strips


class KeepArrays(NamedTuple):
    sizes: np.ndarray
    elements: np.ndarray
    origins: np.ndarray  # int64 [row]: the row or node of `elements` that it is
    kept: np.ndarray  # uint16 or uint32 [row, width, STRIP], zero to begin with
    lengths: np.ndarray  # int64 [row], to which the nonzeros are added


@inlined
def _keep_piece(piece: np.ndarray, step: Any, kept: np.ndarray, prime: int) -> int:
    """Count a piece's nonzeros, and write it unless it is zero: fresh pages are slow."""
    count = 0
    for lane in range(STRIP):
        count += piece[lane * step] != 0
    if count:
        for lane in range(STRIP):
            kept[lane] = residue(piece[lane * step], prime)
    return count


@kernel
def keep_task(a: KeepArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray) -> int:
    """Run the task (kind, first row, last row + 1)."""
    s = named(a.sizes, KeepSizes)
    for first in range(task[1], task[2], _ROWS_TOGETHER):
        if cancelled[0]:
            break
        for strip in range(s.strips):
            for row in range(first, min(first + _ROWS_TOGETHER, task[2])):
                origin, kept = (
                    a.origins[row],
                    a.kept[(row * s.width + s.first_strip + strip) * STRIP :],
                )
                if s.solved:
                    piece = a.elements[(strip * s.height + origin) // 2 * PAIR + origin % 2 :]
                    a.lengths[row] += _keep_piece(piece, 2, kept, s.prime)
                else:
                    piece = a.elements[piece_start(origin, strip, s.height, s.strips) :]
                    a.lengths[row] += _keep_piece(piece, 1, kept, s.prime)
    return 0

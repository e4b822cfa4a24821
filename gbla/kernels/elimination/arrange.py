"""Turning solved strips into the dense matrix D.

D is element [panel, strip of columns, row of the panel, STRIP]. A panel is one row for the plain
eliminations, a multiline for the multiline ones, and a block of rows for the blocked one.
"""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import PAIR, STRIP, kernel, named

KINDS = ("arrange", "touch")
ARRANGE, TOUCH = range(len(KINDS))
_PAGE = 4096


class ArrangeSizes(NamedTuple):
    transposed: int  # whether the lanes of a solved strip are rows of D, or columns
    stride: int  # nodes in a solved strip
    first_output: int  # the first of them that belongs to D
    height: int  # of a panel
    width: int  # of D, in strips


class ArrangeArrays(NamedTuple):
    sizes: np.ndarray
    strips: np.ndarray
    place_of_row: np.ndarray  # int64: the row of D that each reduced row becomes
    dense: np.ndarray


@kernel
def piece_start(row: int, strip: int, height: int, width: int) -> int:
    """Return where the STRIP elements of a row in one strip of columns start in D."""
    return ((row // height * width + strip) * height + row % height) * STRIP


@kernel
def arrange_task(
    a: ArrangeArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray
) -> int:
    """Task: (ARRANGE, first strip of columns, last + 1) or (TOUCH, first panel, last + 1)."""
    s = named(a.sizes, ArrangeSizes)
    if task[0] == TOUCH:
        panel = s.width * s.height * STRIP
        for index in range(task[1] * panel, task[2] * panel, _PAGE // a.dense.itemsize):
            a.dense[index] = 0
        return 0
    for strip in range(task[1], task[2]):
        for row in range(len(a.place_of_row)):
            piece = a.dense[piece_start(a.place_of_row[row], strip, s.height, s.width) :]
            if s.transposed:
                node = row // STRIP * s.stride + s.first_output + strip * STRIP
                source = a.strips[node * STRIP + 2 * (row % STRIP) :]
                for pair in range(STRIP // 2):
                    both = source[pair * PAIR], source[pair * PAIR + 1]  # so that they move as one
                    piece[2 * pair], piece[2 * pair + 1] = both
            else:
                node = strip * s.stride + s.first_output + row
                source = a.strips[node // 2 * PAIR + node % 2 :]
                for lane in range(STRIP):
                    piece[lane] = source[2 * lane]
    return 0

"""Copying the solved strips into the dense matrix D.

D is element [panel, strip of columns, row of the panel, STRIP], where a *panel* is a group of
`height` rows. It is one row for the sequential and waiting-list eliminations, a multiline for those
in the multiline layout, and up to 128 rows for the blocked elimination.
"""

from typing import NamedTuple

import numpy as np

from gbla.kernels.primitives import PAIR, STRIP, centre, kernel, named

KINDS = ("arrange", "touch")
ARRANGE, TOUCH = range(len(KINDS))
_PAGE = 4096


class ArrangeSizes(NamedTuple):
    prime: int
    transposed: int  # 1 if a strip's right-hand sides are rows of D, and 0 if columns
    stride: int  # nodes in a solved strip
    first_output: int  # the first of them that belongs to D
    height: int  # rows in a panel
    width: int  # of D, in strips
    first_strip: int  # if the right-hand sides are columns: the first strip of them in `strips`


class ArrangeArrays(NamedTuple):
    sizes: np.ndarray
    strips: np.ndarray  # element [strip, pair of nodes, STRIP, 2]
    place_of_row: np.ndarray  # int64: the row of D that each reduced row becomes
    found: np.ndarray  # residues [row, width, STRIP]: earlier pivots, which become D's first rows
    dense: np.ndarray  # D, which is zero to begin with


@kernel
def piece_start(row: int, strip: int, height: int, width: int) -> int:
    """Return where the STRIP elements of a row in one strip of columns start in D."""
    return ((row // height * width + strip) * height + row % height) * STRIP


@kernel
def arrange_task(
    a: ArrangeArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray
) -> int:
    """Run the task (ARRANGE, first strip of columns, last + 1) or (TOUCH, first tile, last + 1).

    ARRANGE copies those columns of every row. TOUCH writes a zero to each page of its tiles, so
    that the workers share the page faults; it must come before any ARRANGE.
    """
    s = named(a.sizes, ArrangeSizes)
    if task[0] == TOUCH:
        tile = s.height * STRIP  # one strip of one panel
        for index in range(task[1] * tile, task[2] * tile, _PAGE // a.dense.itemsize):
            if cancelled[0]:
                break
            a.dense[index] = 0
        return 0
    for strip in range(task[1], task[2]):
        if cancelled[0]:
            break
        for row in range(len(a.found) // (s.width * STRIP)):
            piece = a.dense[piece_start(row, strip, s.height, s.width) :]
            residues = a.found[(row * s.width + strip) * STRIP :]
            for lane in range(STRIP):
                piece[lane] = centre(np.int64(residues[lane]), s.prime)
        for row in range(len(a.place_of_row)):
            piece = a.dense[piece_start(a.place_of_row[row], strip, s.height, s.width) :]
            if s.transposed:
                node = row // STRIP * s.stride + s.first_output + strip * STRIP
                source = a.strips[node * STRIP + 2 * (row % STRIP) :]
                for pair in range(STRIP // 2):
                    both = source[pair * PAIR], source[pair * PAIR + 1]  # so that they move as one
                    piece[2 * pair], piece[2 * pair + 1] = both
            else:
                node = (strip - s.first_strip) * s.stride + s.first_output + row
                source = a.strips[node // 2 * PAIR + node % 2 :]
                for lane in range(STRIP):
                    piece[lane] = source[2 * lane]
    return 0

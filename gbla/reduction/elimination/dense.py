"""The reduced D as a dense matrix, and the graph that lays it out for its elimination."""

from typing import NamedTuple

import numpy as np

from gbla.kernels.elimination.arrange import KINDS, TOUCH, ArrangeArrays, ArrangeSizes, arrange_task
from gbla.kernels.primitives import STRIP
from gbla.reduction.context import Context
from gbla.reduction.shapes import range_graph, region, split, whole, words
from gbla.reduction.solving.solve import Solved
from schedulers.tasks.graph import Access, Region

_LEAST_ELEMENTS = 2**17


class Dense(NamedTuple):
    """Element [panel, strip of columns, row of the panel, STRIP]."""

    elements: np.ndarray
    panels: int
    height: int
    width: int

    def region(self, name: str, panel: int, first: int = 0, last: int | None = None) -> Region:
        """Return the strips first..last of a panel, in an array of this layout."""
        base, last = panel * self.width, self.width if last is None else last
        return region(name, base + first, base + last, self.height * STRIP)


def arrange(
    context: Context, solved: Solved, rows: int, columns: int, height: int, dealt: bool
) -> Dense:
    """Return D in panels of `height` rows, which if `dealt` take the rows in turn, like cards."""
    panels, width = -(-rows // height), -(-columns // STRIP)
    dense = Dense(context.allocate(panels * height * width * STRIP), panels, height, width)
    places = np.arange(rows)
    if dealt:
        places = places % panels * height + places // panels
    transposed = solved.transposed
    sizes = ArrangeSizes(transposed, solved.stride, solved.first_output, height, width)
    arrays = ArrangeArrays(words(sizes), solved.elements, places, dense.elements)

    def access(first: int, last: int) -> Access:
        if transposed:
            strips, nodes = range(-(-rows // STRIP)), (first * STRIP, last * STRIP)
        else:
            strips, nodes = range(first, last), (0, solved.stride - solved.first_output)
        bases = (strip * solved.stride + solved.first_output for strip in strips)
        reads = [region("strips", base + nodes[0], base + nodes[1], STRIP) for base in bases]
        writes = [dense.region("dense", panel, first, last) for panel in range(panels)]
        return Access(whole(arrays, "sizes", "place_of_row") + reads, writes)

    def touched(first: int, last: int) -> Access:
        return Access(
            whole(arrays, "sizes"), [region("dense", first, last, width * height * STRIP)]
        )

    work = np.full(width, rows * STRIP)
    # A cluster would move a panel of a few rows in too many pieces.
    cuttable = dealt or context.scheduler.shared_memory
    bounds = split(work, context.parts(work.sum(), _LEAST_ELEMENTS) if cuttable else 1)
    if len(bounds) > 2:
        # Every task writes to every panel, so the first would wait for all the huge pages alone.
        shares = np.ones(panels, np.int64)
        cuts = split(shares, len(bounds) - 1)
        graph = range_graph("eliminate/touch", KINDS, cuts, shares, touched, TOUCH)
        context.run(graph, arrange_task, arrays, ("dense",))
    graph = range_graph("eliminate/arrange", KINDS, bounds, work, access)
    context.run(graph, arrange_task, arrays, ("dense",))
    return dense

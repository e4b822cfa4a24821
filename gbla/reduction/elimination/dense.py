"""The reduced D as a dense matrix, and the graph that lays it out for its elimination."""

from typing import NamedTuple

import numpy as np

from gbla.kernels.elimination.arrange import KINDS, TOUCH, ArrangeArrays, ArrangeSizes, arrange_task
from gbla.kernels.primitives import STRIP
from gbla.reduction.context import Context
from gbla.reduction.packed.solve import Solved
from gbla.reduction.shapes import NO_WORDS, equal_pieces, range_graph, region, split, whole, words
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


def empty_dense(context: Context, rows: int, height: int, width: int) -> Dense:
    """Return a D of zeros in panels of `height` rows, with its pages touched by all workers.

    Every task of `arrange` writes to every panel, so the first would wait for all huge pages alone.
    """
    panels = -(-rows // height)
    dense = Dense(context.workspace(panels * height * width * STRIP), panels, height, width)
    context.scheduler.give_homes(dense.elements, equal_pieces(dense.elements, panels))
    parts = context.parts(len(dense.elements), _LEAST_ELEMENTS)
    if parts > 1 and context.scheduler.shared_memory:
        sizes = words(ArrangeSizes(context.prime, 0, 0, 0, height, width, 0))
        unused = dense.elements[:0], NO_WORDS, np.zeros(0, context.value)
        arrays, shares = (
            ArrangeArrays(sizes, *unused, dense.elements),
            np.ones(panels * width, np.int64),
        )

        def access(first: int, last: int) -> Access:
            return Access(whole(arrays, "sizes"), [region("dense", first, last, height * STRIP)])

        graph = range_graph("eliminate/touch", KINDS, split(shares, parts), shares, access, TOUCH)
        context.run(graph, arrange_task, arrays, ("dense",))
    return dense


def arrange(
    context: Context, solved: Solved, rows: int, found: np.ndarray, dense: Dense, dealt: bool
) -> None:
    """Copy the pivot rows `found` earlier to the top of D, and the `rows` solved ones below them.

    If `dealt`, the panels take those in turn, like cards.
    """
    height, width, transposed = dense.height, dense.width, solved.transposed
    count, places = len(found) // (width * STRIP), np.arange(dense.panels * height)
    if dealt:
        places = places.reshape(dense.panels, height).T.ravel()
    first_strip = 0 if transposed else solved.first_strip
    sizes = ArrangeSizes(
        context.prime, transposed, solved.stride, solved.first_output, height, width, first_strip
    )
    places = places[places >= count][:rows]
    arrays = ArrangeArrays(words(sizes), solved.elements, places, found, dense.elements)

    def access(first: int, last: int) -> Access:
        if transposed:
            strips, nodes = range(-(-rows // STRIP)), (first * STRIP, last * STRIP)
        else:
            strips = range(first - first_strip, last - first_strip)
            nodes = 0, solved.stride - solved.first_output
        bases = (strip * solved.stride + solved.first_output for strip in strips)
        reads = [region("strips", base + nodes[0], base + nodes[1], STRIP) for base in bases]
        reads += [region("found", k * width + first, k * width + last, STRIP) for k in range(count)]
        writes = [dense.region("dense", panel, first, last) for panel in range(dense.panels)]
        return Access(whole(arrays, "sizes", "place_of_row") + reads, writes)

    work = np.zeros(width, np.int64)
    columns = width if transposed else -(-solved.sides // STRIP)
    work[first_strip : first_strip + columns] = (count + rows) * STRIP
    # A cluster would move a panel of a few rows in too many pieces.
    cuttable = dealt or context.scheduler.shared_memory
    parts = context.parts(work.sum(), _LEAST_ELEMENTS) if cuttable else 1
    bounds = [first_strip + at for at in split(work[first_strip : first_strip + columns], parts)]
    graph = range_graph("eliminate/arrange", KINDS, bounds, work, access)
    context.run(graph, arrange_task, arrays, ("dense",))

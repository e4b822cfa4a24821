"""Reducing by the known pivots, in either order, a pass of right-hand sides at a time."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gbla.kernels.packed.solve import EXPAND, KIND, solve_task
from gbla.kernels.primitives import STRIP
from gbla.kernels.splicing.tables import (
    WindowArrays,
)
from gbla.reduction.context import Context
from gbla.reduction.packed.graph import EXPAND_COST, PACK_COST, build_graph
from gbla.reduction.packed.plan import Output, plan_solve
from gbla.reduction.packed.regions import regions_of
from gbla.reduction.packed.steps import Steps, make_steps, mark_far_sources, strip_work
from gbla.reduction.shapes import NO_WORDS, equal_pieces, words
from gbla.reduction.source import SharedRows
from gbla.reduction.splicing.nodes import Nodes
from schedulers.support.memory import current_bound

_PACKED = ("offsets", "keys", "tiles", "terms", "segments")
_PACKED_TYPES = np.int64, np.uint32, np.int64, np.int32, np.int64


class Solved(NamedTuple):
    """Strips of solved nodes: element [strip, node pair, STRIP, 2]."""

    elements: np.ndarray
    transposed: bool  # whether a lane is a row of D, or a column
    sides: int
    stride: int  # the nodes that a strip holds
    first_output: int  # among those
    first_strip: int = 0  # of all the right-hand sides


class TriangularSystem:
    """The system of some nodes, with a plan that fits in memory.

    `sides` are the rows that are right-hand sides in the new order. `purpose` and `later` are those
    of `plan_solve`.
    """

    def __init__(
        self,
        context: Context,
        source: SharedRows,
        nodes: Nodes,
        output: Output,
        purpose: str,
        sides: np.ndarray = NO_WORDS,
        later: int = 0,
    ) -> None:
        self.context, self.rows = context, source.select(np.concatenate([nodes.rows, sides]))
        if current_bound() is not None:  # compiling takes memory, which the plan must see
            context.scheduler.load(solve_task, self._arrays_of_no_length())
        self.plan = plan_solve(context, self.rows.source, nodes, output, purpose, later)
        mark_far_sources(context, self.plan)
        self.passes = 0
        self._packed: list[np.ndarray] = []  # if every window is resident, and has been packed
        self._coefficients = 0
        self._strip_work = sum(strip_work(self.plan))

    def _arrays_of_no_length(self) -> WindowArrays:
        element, strips = self.context.element, self.context.strip_element
        tables = np.uint32, np.int64, np.int64, element, element
        types = *tables, *_PACKED_TYPES, strips, np.uint8, np.int64
        return WindowArrays(NO_WORDS, *self.rows.arrays, *(np.zeros(0, kind) for kind in types))

    def work(self, strips: int, found: int = 0) -> float:
        """Return the cost of so many more strips, in as few passes as fit now."""
        passes = -(-strips // max(1, self.plan.fitting(strips, found)))
        if self.plan.windows.resident:
            passes = not self._packed
        return self._strip_work * (strips + passes * (EXPAND_COST + PACK_COST))

    def _buffers(self) -> list[np.ndarray]:
        rooms, context = self.plan.windows.rooms, self.context
        lengths = (
            rooms.offsets,
            rooms.tiles,
            rooms.tiles * self.plan.itemsize // 2,
            rooms.terms,
            rooms.segments,
        )
        buffers = [context.workspace(*array) for array in zip(lengths, _PACKED_TYPES, strict=True)]
        for read_by_every_strip in buffers[-2:]:
            context.scheduler.mirror(read_by_every_strip)
        return buffers

    def _run(
        self, name: str, arrays: WindowArrays, packing: bool, steps: Steps | None, strips: range
    ) -> None:
        """Run one graph, and charge the share of its time that went on packing to the splice."""
        context, plan = self.context, self.plan
        standard = plan.nodes.order == "standard"
        graph = build_graph(name, plan.windows, standard, packing, steps, len(strips))
        arrays = arrays._replace(spent=context.allocate(2 * len(graph), np.int64))
        regions = functools.partial(regions_of, graph.arguments, plan, self.rows, strips.start)
        graph = dataclasses.replace(graph, declared=regions)
        written = ("spent", *_PACKED * packing, *("strips", "live") * bool(steps))
        seconds = context.run(graph, solve_task, arrays, written, plan.scratch, graph.cost.sum())
        if packing:
            times, coefficients = np.asarray(arrays.spent).reshape(-1, 2).T
            self._coefficients = int(coefficients.sum())
            making = times[graph.arguments[:, KIND] >= EXPAND].sum()
            context.move_to_splice(seconds * float(making / max(1, times.sum())))

    def solve(self, strips: range, weights: np.ndarray | None = None) -> Solved:
        """Solve for these strips of the right-hand sides, or else for as many strips of `weights`.

        `weights` are the values of the nodes before the first known pivot, strip by strip.
        """
        context, plan, nodes = self.context, self.plan, self.plan.nodes
        steps = make_steps(context, plan, self.rows, len(strips))
        context.begin("reduce")
        sizes, packing = plan.sizes._replace(first_strip=strips.start), not self._packed
        stride, none = nodes.total - sizes.first_kept, np.zeros(0, context.element)
        arrays = WindowArrays._make(
            [
                words(sizes),
                *self.rows.arrays,
                nodes.node_of_column,
                plan.windows.chunks.ravel(),
                plan.windows.parts.ravel(),
                none,
                none if weights is None else weights,
                *(self._packed or self._buffers()),
                context.workspace(len(strips) * stride * STRIP, context.strip_element),
                context.workspace(0 if sizes.first_kept else len(strips) * stride // 2, np.uint8),
                NO_WORDS,
            ]
        )
        for array in (arrays.strips, arrays.live):
            context.scheduler.give_homes(array, equal_pieces(array, len(strips)))
        if packing and plan.whole:  # every strip needs every window, so nothing can overlap
            self._run(context.name("pack", "splice"), arrays, True, None, strips)
        self._run(context.name("reduce"), arrays, packing and not plan.whole, steps, strips)
        if plan.windows.resident:
            self._packed = [getattr(arrays, name) for name in _PACKED]
        sides = len(strips) * STRIP
        if weights is None:
            sides = min(sides, nodes.sides - strips.start * STRIP)
        self.passes += 1
        context.counters["multiply_adds"] += sides * self._coefficients
        outputs = nodes.unknowns - sizes.first_kept
        return Solved(arrays.strips, nodes.order == "new", sides, stride, outputs, strips.start)

    def release(self) -> None:
        """Free the packed windows, after the last pass."""
        self._packed = []

    def next_pass(self, first: int, found: int = 0) -> range:
        """Return the strips from `first` on that the next pass takes: an even share of the rest."""
        left = self.plan.nodes.strips - first
        passes = -(-left // self.plan.fitting(left, found))
        return range(first, first + -(-left // passes))

    def column_passes(self) -> Iterator[range]:
        """Yield the strips of each pass, where D's pivots take no memory between passes."""
        strips = range(0)
        while strips.stop < self.plan.nodes.strips:
            yield (strips := self.next_pass(strips.stop))

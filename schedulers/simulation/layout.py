"""The memory of a traced run, laid out on a simulated machine for the model in `memory`."""

import bisect
from collections.abc import Sequence

import numpy as np

from schedulers.machine.memory import PAGE
from schedulers.machine.topology import Cpu
from schedulers.policies.homes import EVERYWHERE, INTERLEAVED, NOWHERE, on_nodes
from schedulers.simulation.memory import NEVER, Pages, Traffic, serial_traffic
from schedulers.simulation.profile import LOCAL_DISTANCE, Machine
from schedulers.tasks.trace import Extent, GraphTrace

_GIGA = 1e9
# Pieces are pages, or as much larger as keeps a simulation within these numbers.
_VISITS, _VISITS_PER_REGION, _PIECES = 3_000_000, 8, 1 << 18
_FEWEST_IN_CACHE = 32


def _arrays(run: GraphTrace) -> list[Extent]:
    """Return the arrays that a graph's regions name; none if the trace does not describe them."""
    names = run.graph.regions.names if run.arrays and run.graph.regions else ()
    return [run.arrays[name] for name in names]


def _end(array: Extent) -> int:
    return array.address + array.itemsize * array.length


class Layout:
    """Every task's regions as ranges of one address space, and its traffic when it runs alone.

    `traced` is the machine whose core gave the tasks' lengths. A task then spends the same share
    of its time on moving bytes on a core of `machine` as it did there.
    """

    def __init__(
        self, runs: Sequence[GraphTrace], machine: Machine, traced: Machine | None = None
    ) -> None:
        self.runs, self.machine = runs, machine
        self.piece = self._choose_piece()
        self._firsts: list[int] = []  # the address of each stretch of overlapping arrays
        self._shifts: list[int] = []  # and what is added to its addresses
        end = size = 0
        for array in sorted((a for run in runs for a in _arrays(run)), key=lambda a: a.address):
            if array.address >= end:
                self._firsts.append(array.address)
                self._shifts.append(-(-size // self.piece) * self.piece - array.address)
            end = max(end, _end(array))
            size = end + self._shifts[-1]
        self.pieces = size // self.piece + 1
        self.regions = [self._regions(run) for run in runs]
        self.serial = self._serial(traced or machine)

    def _choose_piece(self) -> int:
        visited = regions = 0
        for run in self.runs:
            if (arrays := _arrays(run)) and (own := run.graph.regions):
                sizes = np.array([array.itemsize for array in arrays], float)
                visited += int((own.end - own.begin) @ sizes[own.array])
                regions += len(own.array)
        held = sum(end - first for first, end in {(a.address, _end(a)) for a in self._all()})
        quick = visited // (_VISITS + _VISITS_PER_REGION * regions)
        piece = max(PAGE, min(quick, self.machine.cache_size // _FEWEST_IN_CACHE), held // _PIECES)
        return 1 << (piece.bit_length() - 1)

    def _all(self) -> list[Extent]:
        return [array for run in self.runs for array in _arrays(run)]

    def origin(self, array: Extent) -> int:
        """Return where an array begins."""
        return array.address + self._shifts[bisect.bisect(self._firsts, array.address) - 1]

    def _regions(self, run: GraphTrace) -> tuple[np.ndarray, np.ndarray]:
        """Return `start` and `regions` of `Pages`, with the arrays that are only read marked."""
        if not (arrays := _arrays(run)) or not (own := run.graph.regions):
            return np.zeros(len(run.graph) + 1, np.int64), np.zeros((0, 4), np.int64)
        facts = np.array([(self.origin(array), array.itemsize, array.length) for array in arrays])
        origin, size, length = facts[own.array].T
        if np.count_nonzero(own.end > length):
            raise ValueError(f"graph {run.graph.name!r} has a region outside its array")
        unwritten = np.bincount(own.array, own.written)[own.array] == 0
        columns = origin + size * own.begin, origin + size * own.end, own.written, unwritten
        return own.start, np.stack(columns, 1).astype(np.int64)

    def empty_pages(self, caches: int) -> Pages:
        """Return memory that nothing has touched, with the regions of no graph."""
        node, stamp = np.full(self.pieces, NOWHERE, np.int8), np.full((self.pieces, caches), NEVER)
        none = np.zeros(1, np.int64), np.zeros((0, 4), np.int64)
        size = float(self.machine.cache_size)
        return Pages(
            self.piece, size, node, stamp, np.zeros(caches), *none, False, none[0], np.zeros(2)
        )

    def _serial(self, traced: Machine) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return `moving` and `scale` of `Traffic` for each graph."""
        pages, found = self.empty_pages(1), []
        for run, (start, regions) in zip(self.runs, self.regions, strict=True):
            flows = np.zeros((len(run.graph), 2))
            if len(regions):
                order = np.argsort(run.start, kind="stable")
                serial_traffic(pages._replace(start=start, regions=regions), order, flows)
            there, here = (
                flows @ [1 / (_GIGA * one.core_bandwidth), 1 / (_GIGA * one.cache_bandwidth)]
                for one in (traced, self.machine)
            )
            moving = np.minimum(there, (run.end - run.start) / 1e9)
            found.append((moving, np.divide(moving, here, np.zeros_like(here), where=here > 0)))
        return found


class Memory:
    """The pages and caches during one simulated run, whose workers are on these CPUs."""

    def __init__(self, layout: Layout, cpus: Sequence[Cpu], placement: str) -> None:
        self._layout, self._placement = layout, placement
        self._node = np.array([cpu.node for cpu in cpus], np.int64)
        caches, cache = np.unique([cpu.cache for cpu in cpus], return_inverse=True)
        self._cache = cache.astype(np.int64)
        self._pages = layout.empty_pages(len(caches))._replace(
            replicate=placement == "replicate", used=np.unique(self._node)
        )
        self._seen: set[tuple[int, int]] = set()

    @property
    def remote_share(self) -> float | None:
        """Of the bytes in the tasks' regions so far, the share that lay on another node."""
        total, remote = self._pages.totals
        return float(remote / total) if total else None

    def _span(self, array: Extent) -> slice:
        first, piece = self._layout.origin(array), self._layout.piece
        return slice(first // piece, -(-(first + _end(array) - array.address) // piece))

    def _place(self, array: Extent) -> None:
        """Give nodes to the pages of an array as a graph is about to use it."""
        span, layout = self._span(array), self._layout
        node, key = self._pages.node[span], (array.address, _end(array))
        if key not in self._seen and not array.touched:  # it may lie where a freed array did
            node[:], self._pages.stamp[span] = NOWHERE, NEVER
        if self._placement == "interleave":
            node[:] = INTERLEAVED
        elif self._placement == "homes" and len(array.homes):
            middles = (np.arange(span.start, span.stop) + 0.5) * layout.piece - layout.origin(array)
            rows = np.searchsorted(array.homes[:, 0] * array.itemsize, middles, "right") - 1
            asked = on_nodes(array.homes, self._pages.used.tolist())[rows.clip(0), 1]
            node[:] = np.where(asked == NOWHERE, node, asked)
        if key not in self._seen and array.touched:
            node[node == NOWHERE] = self._node[0]  # the caller's
        self._seen.add(key)

    def locate(self, index: int, name: str) -> tuple[int, np.ndarray]:
        """Tell a policy an array's item size and homes, at the start of one of the graphs."""
        run, layout = self._layout.runs[index], self._layout
        if name not in run.arrays or not (regions := run.graph.regions):
            return 1, np.empty((0, 2), np.int64)
        array, own = run.arrays[name], regions.array == regions.names.index(name)
        if self._pages.replicate and not regions.written[own].any():
            return array.itemsize, np.array([[0, EVERYWHERE]], np.int64)
        span = self._span(array)
        node = self._pages.node[span].astype(np.int64)
        changes = np.flatnonzero(np.diff(node, prepend=node[:1] + 1))
        first = ((span.start + changes) * layout.piece - layout.origin(array)) // array.itemsize
        return array.itemsize, np.stack([first.clip(0), node[changes]], 1)

    def for_graph(self, index: int) -> tuple[Pages, Traffic]:
        """Place the arrays of one of the graphs, and return the model's state for it."""
        layout, machine, workers = self._layout, self._layout.machine, len(self._node)
        for array in _arrays(layout.runs[index]):
            self._place(array)
        distances, nodes = machine.distances, machine.nodes
        nearest = distances[~np.eye(nodes, dtype=bool)].min(initial=np.inf if nodes > 1 else 1)
        links = machine.remote_bandwidth * nearest / distances
        bandwidth = _GIGA * np.vstack([links, np.full(nodes, machine.node_bandwidth)])
        start, regions = layout.regions[index]
        return self._pages._replace(start=start, regions=regions), Traffic(
            *(self._node, self._cache, 1 / (_GIGA * machine.cache_bandwidth)),
            distances / LOCAL_DISTANCE / (_GIGA * machine.core_bandwidth),
            *(bandwidth, *np.zeros((3, nodes + 1, nodes))),
            *(np.zeros((workers, nodes + 1)), *np.zeros((2, workers)), *layout.serial[index]),
        )

"""What a policy sees of the graph and the machine, in Python and in compiled code.

A field is computed when it is first read, so a policy pays only for those that it uses. In compiled
code a view is a pointer to a table, with three words for each of `FIELDS`: the number itself, or an
array's address and shape.
"""

import functools
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, models, register_model

from schedulers.machine.topology import Cpu, Topology
from schedulers.policies.atomics import atomic_load, clock
from schedulers.policies.homes import INTERLEAVED, Locate, bytes_by_home, last_writers
from schedulers.policies.methods import array_at, expose
from schedulers.tasks.analysis import successors
from schedulers.tasks.graph import Graph, Regions


class Seats(NamedTuple):
    """Where the workers are, on this machine or a simulated one. All are int64 arrays."""

    cpu: np.ndarray  # [worker]; a real worker that is not pinned keeps its own entry up to date
    node: np.ndarray  # [cpu]
    distance: np.ndarray  # [cpu, cpu], as `Topology.distance`
    node_distance: np.ndarray  # [node, node]

    @classmethod
    def of(cls, topology: Topology, cpus: Sequence[Cpu]) -> "Seats":
        """Return the seats of workers on these CPUs."""
        distances = tuple(sorted(topology.node_distances.items()))
        tables = _tables(topology.cpus, distances, tuple(topology.home.items()))
        return cls(np.array([cpu.number for cpu in cpus], np.int64), *tables)

    @classmethod
    def alike(cls, workers: int) -> "Seats":
        """Return the seats of workers that have a core each, on one node and one cache."""
        cpus = tuple(Cpu(0, 0, number, number) for number in range(workers))
        return cls.of(Topology(cpus, {}, {0: 0}), cpus)


@functools.lru_cache(maxsize=16)  # since 256 CPUs take 30 ms
def _tables(cpus: tuple[Cpu, ...], distances: Any, homes: Any) -> tuple[np.ndarray, ...]:
    topology = Topology(cpus, dict(distances), dict(homes))
    numbers = [cpu.number for cpu in cpus]
    node = np.zeros(max(numbers) + 1, np.int64)
    node[numbers] = [topology.home.get(cpu.node, cpu.node) for cpu in cpus]
    distance = np.zeros((len(node), len(node)), np.int64)
    for one in cpus:
        distance[one.number, numbers] = [topology.distance(one, other) for other in cpus]
    nodes = range(int(node.max()) + 1)
    known = topology.node_distances
    between = [[known.get((a, b), 10 if a == b else 20) for b in nodes] for a in nodes]
    return node, distance, np.array(between, np.int64)


class View:
    """The graph and the machine, as a policy sees them. A policy must not change any of it.

    `tasks`, `workers` and `nodes` are numbers. The others are arrays, of int64 but for `cost`.
    The regions of task t are the numbers from region_start[t] up to region_start[t + 1], and its
    dependencies and successors are listed likewise. `setup` may also read the `Graph`, as `graph`.
    """

    def __init__(
        self, graph: Graph, seats: Seats, locate: Locate | None = None, concurrent: bool = False
    ) -> None:
        self.graph, self.name, self.concurrent = graph, graph.name, concurrent
        self._locate = locate or (lambda name: (1, np.empty((0, 2), np.int64)))
        self.tasks, self.workers, self.nodes = len(graph), len(seats.cpu), len(seats.node_distance)
        self._cpu, self._node, self._distance, self.node_distance = seats
        self._known_cpus, self.arguments = len(seats.node), graph.arguments
        self.dependency_start, self.dependencies = graph.dependency_start, graph.dependencies
        self.successor_start, self.successors = successors(graph)
        # For each task its unfinished dependencies, or once it is taken -1 less the worker.
        self._waiting = graph.dependency_start[1:] - graph.dependency_start[:-1]

    def parts(self, fields: Collection[str]) -> dict[str, Any]:
        """Return what another process needs for a view that has only these fields."""
        names = ("name", "concurrent", "tasks", "workers", "_known_cpus", *fields)
        return {name: getattr(self, name) for name in names}

    @classmethod
    def of_parts(cls, parts: dict[str, Any]) -> "View":
        """Return the view that `parts` describe."""
        view = cls.__new__(cls)
        vars(view).update(parts)
        return view

    @cached_property
    def cost(self) -> np.ndarray:
        """Each task's estimated cost, in any one unit."""
        return np.ascontiguousarray(self.graph.cost, np.float64)

    @cached_property
    def priority(self) -> np.ndarray:
        """Each task's rank by the longest path that starts with it. Higher is more urgent."""
        return self.graph.priorities

    @cached_property
    def _regions(self) -> Regions:
        none = np.empty(0, np.int64)
        empty = Regions(np.zeros(self.tasks + 1, np.int64), none, none, none, none, ())
        return self.graph.regions or empty

    region_start = cached_property(lambda self: self._regions.start)
    region_array = cached_property(lambda self: self._regions.array)
    region_begin = cached_property(lambda self: self._regions.begin)
    region_end = cached_property(lambda self: self._regions.end)
    region_written = cached_property(lambda self: self._regions.written)

    @cached_property
    def region_bytes(self) -> np.ndarray:
        """The size of each region."""
        sizes = np.array([self._locate(name)[0] for name in self._regions.names], np.int64)
        return (self.region_end - self.region_begin) * sizes[self.region_array]

    @cached_property
    def region_writer(self) -> np.ndarray:
        """For each region the last earlier task that writes its first element, or -1."""
        return last_writers(self._regions)

    def _by_node(self, regions: Regions) -> np.ndarray:
        by_home = bytes_by_home(regions, self._locate, self.nodes)
        return np.ascontiguousarray(by_home[:, -INTERLEAVED:][:, : self.nodes])

    @cached_property
    def region_node(self) -> np.ndarray:
        """For each region the node that holds most of it, or -1 if no one node does."""
        held = self._by_node(self._regions._replace(start=np.arange(len(self.region_array) + 1)))
        return np.where(held.any(axis=1), held.argmax(axis=1), -1)

    @cached_property
    def bytes_on(self) -> np.ndarray:
        """The bytes of a task's regions that a node holds, as [task, node].

        Bytes that are on every node alike, or on none yet, are left out.
        """
        return self._by_node(self._regions)

    @cached_property
    def _time(self) -> np.ndarray:
        return np.array([-1], np.int64)  # a simulator keeps its nanoseconds here

    def node_of(self, worker: int) -> int:
        """Return the node of a worker, or where that has no memory the nearest that has."""
        return self._node[atomic_load(self._cpu, worker)]

    def distance(self, one: int, other: int) -> int:
        """Rank two workers: 0 on one core, 1 on one cache, 10 on one node, and more beyond."""
        return self._distance[atomic_load(self._cpu, one), atomic_load(self._cpu, other)]

    def worker_of(self, task: int) -> int:
        """Return the worker that took a task, or -1 if none has yet or `task` is -1."""
        state = 0 if task < 0 else atomic_load(self._waiting, task)
        return -1 - state if state < 0 else -1

    def now(self) -> float:
        """Return the real or simulated time in seconds, from an arbitrary origin."""
        return 1e-9 * (clock() if self._time[0] < 0 else self._time[0])


_FLAT = numba.types.Array(numba.int64, 1, "C", readonly=True)
FIELDS: dict[str, Any] = {
    **dict.fromkeys(("tasks", "workers", "nodes"), numba.int64),
    **dict.fromkeys(("arguments", "bytes_on", "node_distance", "_distance"), _FLAT.copy(ndim=2)),
    "cost": _FLAT.copy(dtype=numba.float64),
    **dict.fromkeys(("priority", "dependency_start", "dependencies"), _FLAT),
    **dict.fromkeys(("successor_start", "successors", "_cpu", "_node", "_waiting", "_time"), _FLAT),
    **{
        f"region_{name}": _FLAT
        for name in ("start", "array", "begin", "end", "written", "bytes", "writer", "node")
    },
}
METHODS = ("node_of", "distance", "worker_of", "now")
SLOTS = {name: 3 * index for index, name in enumerate(FIELDS)}
TABLE_WORDS = 3 * len(FIELDS)


def fields_among(names: Collection[str]) -> tuple[str, ...]:
    """Return the fields that code needs which mentions these names."""
    called = (getattr(View, method).__code__.co_names for method in METHODS if method in names)
    wanted = set(names).union(*called)
    return tuple(name for name in FIELDS if name in wanted)


class ViewType(numba.types.Type):
    def __init__(self) -> None:
        super().__init__("View")


@register_model(ViewType)
class _Layout(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: ViewType) -> None:
        super().__init__(manager, kind, cgutils.intp_t.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = ViewType

    def generic_resolve(self, view: ViewType, name: str) -> Any:
        return FIELDS.get(name)


@lower_getattr_generic(ViewType)
def _read_field(context: Any, builder: Any, kind: ViewType, table: Any, name: str) -> Any:
    slot = cgutils.gep(builder, table, SLOTS[name])
    if FIELDS[name] == numba.int64:
        return builder.load(slot)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        text = f"view.{name} is read by code that we could not find; name it in push or pop"
        context.call_conv.return_user_exc(builder, LookupError, (text,))
    return array_at(context, builder, FIELDS[name], slot)


expose(ViewType, View, METHODS)

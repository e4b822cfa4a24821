"""Where a scheduler's workers and pages are asked to be, and where they were seen."""

import contextlib
import errno
import functools
import os
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from schedulers.compiled.native import CPU_LIMIT, CPU_WORDS, members
from schedulers.environment import check_choice
from schedulers.machine.memory import used_spans
from schedulers.machine.numa import INTERLEAVE, PREFERRED, bind, census
from schedulers.machine.sysfs import ROOT, format_list
from schedulers.machine.topology import (
    PINNINGS,
    Cpu,
    Topology,
    allowed_cpus,
    node_memory,
    read_topology,
)
from schedulers.policies import homes
from schedulers.policies.pages import NO_HOMES, Wishes, bind_homes, found_homes
from schedulers.tasks.graph import Graph
from schedulers.tasks.job import Copies

PLACEMENTS = ("first-touch", "interleave", "replicate", "homes")
_QUICK_SAMPLE, _FULL_SAMPLE = 512, 1 << 18  # pages of an array: for a policy, and for the record

Reserve = Callable[[int], np.ndarray]  # from a size to that many zero bytes, on pages of their own


class PolicyDeniedWarning(RuntimeWarning):
    """The system refused to pin a worker or to place memory, and the run goes on without."""


class Placement:
    """The pinning and the memory policy of one scheduler."""

    def __init__(self, workers: int, pinning: str, policy: str) -> None:
        self.workers = workers
        self.pinning = check_choice("pinning", pinning, PINNINGS)
        self.policy = check_choice("placement", policy, PLACEMENTS)
        self.denied: dict[str, str] = {}  # why, by option
        self.seen_cpus = np.zeros((workers, CPU_WORDS), np.int64)  # a bit set for each worker
        self.seen_pages: Counter[int] = Counter()  # by node, summed over the graphs
        self.wishes = Wishes()
        self.remote_bytes = self.located_bytes = 0.0  # of the graphs that `count_remote` has seen
        self._asked_to_pin = False
        self._lasting: dict[int, dict[int, np.ndarray]] = {}  # copies by node, by an array's id

    @functools.cached_property
    def topology(self) -> Topology:
        """The machine, as it was allowed to the thread that first asked."""
        return read_topology()

    @functools.cached_property
    def cpus(self) -> list[Cpu]:
        """The CPU of each worker, or none if they are not pinned."""
        return [] if self.pinning == "none" else self.topology.assign(self.workers, self.pinning)

    @functools.cached_property
    def nodes(self) -> list[int]:
        """The nodes whose memory the workers use, in ascending order."""
        cpus = self.cpus or self.topology.cpus
        return sorted({self.topology.home.get(cpu.node, cpu.node) for cpu in cpus})

    @functools.cached_property
    def node_of_cpu(self) -> np.ndarray:
        """For each CPU's number, the node whose memory it uses."""
        nodes = np.full(CPU_LIMIT, self.nodes[0])
        for cpu in self.topology.cpus:
            nodes[cpu.number] = self.topology.home.get(cpu.node, cpu.node)
        return nodes

    @property
    def places(self) -> bool:
        """Whether pages are put anywhere on purpose. On one node, homes make no difference."""
        return self.policy != "first-touch" and (self.policy != "homes" or self._has_nodes)

    @functools.cached_property
    def _has_nodes(self) -> bool:
        return len(self.topology.nodes) > 1

    @property
    def sample_after(self) -> int:
        """The ns that a graph must last for us to find its pages, which takes up to 1 ms."""
        if self.pinning != "none" or self.places:
            return 0
        return 500_000_000 if self.seen_pages else 20_000_000

    @contextlib.contextmanager
    def _asking(self, option: str, value: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if option not in self.denied:
                self.denied[option] = f"{option} {value} was denied ({error.strerror})"
                warnings.warn(self.denied[option], PolicyDeniedWarning, stacklevel=3)

    def pin(self, worker: int, thread: int = 0) -> None:
        """Pin the calling thread, or the one with this native id, as `worker`, if asked to."""
        if self.pinning != "none":
            self._asked_to_pin = True
            with self._asking("pinning", self.pinning):
                if not hasattr(os, "sched_setaffinity"):
                    raise OSError(errno.ENOSYS, "not on this system")
                os.sched_setaffinity(thread, {self.cpus[worker].number})

    @contextlib.contextmanager
    def pinned(self, worker: int) -> Iterator[None]:
        """Pin the calling thread as `worker` within this block only."""
        before = allowed_cpus() if self.pinning != "none" else None
        try:
            self.pin(worker)
            yield
        finally:
            if before is not None and allowed_cpus() != before:
                os.sched_setaffinity(0, before)

    def give_up_placing(self, reason: str) -> None:
        """Record that the policy, if there is one, has no effect on this scheduler's memory."""
        if self.places:
            with self._asking("placement", self.policy):
                raise OSError(errno.ENOTSUP, reason)

    def _bind(self, untouched: np.ndarray, mode: int, nodes: Collection[int]) -> None:
        if not self.topology.home:
            self.give_up_placing("no node with CPUs has memory that this job may use")
            return
        with self._asking("placement", self.policy):
            bind(untouched, mode, nodes)

    def place(self, untouched: np.ndarray) -> None:
        """Apply the policy to new pages."""
        if self.policy == "interleave":
            self._bind(untouched, INTERLEAVE, self.topology.memory_nodes)

    def keep_copies(self, array: np.ndarray) -> np.ndarray:
        """Return a view of an array that never changes, whose replicas last as long as the view."""
        view = array[:]
        self._lasting[id(view)] = {}
        weakref.finalize(view, self._lasting.pop, id(view))
        return view

    @property
    def replicas(self) -> int:
        """The number of copies that are made of each array that a graph only reads."""
        return len(self.nodes) if self.policy == "replicate" else 0

    @property
    def mirrors(self) -> int:
        """The number of further copies that `mirror` makes of an array."""
        return len(self.nodes) - 1 if self.policy == "homes" else 0

    def give_homes(self, array: np.ndarray, rows: np.ndarray) -> None:
        """Record rows of (first element, group), and under `homes` put the pages there."""
        if array.nbytes and len(rows):
            self.wishes.add(array, rows)
            if self.policy == "homes" and self.places:
                with self._asking("placement", self.policy):
                    bind_homes(array, homes.on_nodes(rows, self.nodes))

    def mirror(self, array: np.ndarray, reserve: Reserve | None) -> None:
        """Record that every node wants an array, and under `homes` copy it, given `reserve`."""
        if array.nbytes:
            wish = self.wishes.add(array, np.array([[0, homes.EVERYWHERE]]))
            if self.mirrors and reserve is not None:
                with self._asking("placement", self.policy):
                    bind_homes(array, np.array([[0, self.nodes[0]]]))
                    content = array.view(np.uint8)
                    wish.mirrors = [self._replica(content, k, reserve) for k in self.nodes[1:]]

    def _mirrored(self, array: np.ndarray) -> list[np.ndarray]:
        """Return an array's copies on the nodes after the first, if it has any."""
        wish = self.wishes.of(array)
        if wish is None or not wish.mirrors:
            return []
        skip = array.ctypes.data - wish.address
        if skip < 0 or skip + array.nbytes > wish.size:  # more than what was mirrored
            wish.mirrors = []
        return [copy[skip : skip + array.nbytes].view(array.dtype) for copy in wish.mirrors]

    def replicate(
        self, arrays: Any, written: Collection[str], reserve: Reserve, graph: Graph | None = None
    ) -> Copies:
        """Return the named tuple for each node with a worker, and for each CPU which is its own.

        An array loses its mirrors if a graph that states no regions writes it.
        """
        copies: dict[str, list[np.ndarray]] = {}
        if self.policy == "replicate":
            for name in (name for name in arrays._fields if name not in written):
                copies[name] = [
                    self._replica(getattr(arrays, name), k, reserve) for k in self.nodes
                ]
        elif self.mirrors and self.wishes:
            for name in written:
                wish = self.wishes.of(getattr(arrays, name))
                if wish is not None and wish.mirrors and not (graph and graph.regions):
                    wish.mirrors = []
            for name, array in arrays._asdict().items():
                if others := self._mirrored(array):
                    copies[name] = [array, *others]
        if not copies:
            return Copies([arrays], None)
        tuples = [
            arrays._replace(**{name: each[index] for name, each in copies.items()})
            for index in range(len(self.nodes))
        ]
        return Copies(tuples, np.searchsorted(self.nodes, self.node_of_cpu) % len(self.nodes))

    def _replica(self, array: np.ndarray, node: int, reserve: Reserve) -> np.ndarray:
        if not array.nbytes:
            return array
        replicas = self._lasting.get(id(array), {})
        if node not in replicas:
            copy, source = reserve(array.nbytes), array.view(np.uint8)
            self._bind(copy, PREFERRED, [node])
            for start, stop in used_spans(array).tolist():
                copy[start:stop] = source[start:stop]
            replicas[node] = copy.view(array.dtype)
        return replicas[node]

    def locate(self, copies: Copies, name: str) -> tuple[int, np.ndarray]:
        """Return an array's item size and homes for a policy, by the quickest means."""
        array = getattr(copies.tuples[0], name)
        if array is not getattr(copies.tuples[-1], name):
            return array.itemsize, np.array([[0, homes.EVERYWHERE]])
        if not self._has_nodes:
            return array.itemsize, np.array([[0, self.nodes[0]]])
        if "placement" not in self.denied:
            if self.policy == "interleave":
                return array.itemsize, np.array([[0, homes.INTERLEAVED]])
            groups = self.wishes.groups(array) if self.policy == "homes" else NO_HOMES
            if len(groups) and groups[0, 1] != homes.EVERYWHERE:
                return array.itemsize, homes.on_nodes(groups, self.nodes)
        try:
            return array.itemsize, found_homes(array, _QUICK_SAMPLE)
        except OSError:
            return array.itemsize, NO_HOMES

    def count_remote(self, graph: Graph, copies: Copies, cpus: np.ndarray, apart: bool) -> None:
        """Add a graph that has run to `remote_bytes` and `located_bytes`, asking the kernel.

        `cpus` says where each task started, and `apart` that the workers were other processes.
        A task is charged for the copies that it was given, wherever their pages really are.
        """
        if (regions := graph.regions) is None or (cpus < 0).any():
            return
        used = np.zeros_like(cpus) if copies.of_cpu is None else copies.of_cpu[cpus]
        found: dict[int, tuple[int, np.ndarray]] = {}
        try:
            for array in (getattr(each, name) for each in copies.tuples for name in regions.names):
                if id(array) not in found:
                    found[id(array)] = array.itemsize, found_homes(array, _FULL_SAMPLE, apart)
        except OSError:
            return
        for index, arrays in enumerate(copies.tuples):
            places = {name: found[id(getattr(arrays, name))] for name in regions.names}
            held = homes.bytes_by_home(regions, places.__getitem__, self.node_of_cpu.max() + 1)
            own = used == index
            remote, located = homes.remote_bytes(held[own], self.node_of_cpu[cpus[own]], 1)
            self.remote_bytes += remote
            self.located_bytes += located
        if len(copies.tuples) > 1:
            first, last = copies.tuples[0], copies.tuples[-1]
            copied = [getattr(first, name) is not getattr(last, name) for name in regions.names]
            writes = np.array(copied)[regions.array] * regions.written
            sent = regions._replace(end=np.where(writes, regions.end, regions.begin))
            held = homes.bytes_by_home(sent, places.__getitem__, 0)
            size = int(held[:, -homes.INTERLEAVED :].sum()) * (len(copies.tuples) - 1)
            self.remote_bytes += size
            self.located_bytes += size

    @property
    def remote_share(self) -> float | None:
        """The share of their bytes that tasks took from another node, or None if not counted."""
        if self.located_bytes:
            return self.remote_bytes / self.located_bytes
        return None if self.may_be_remote else 0.0

    @functools.cached_property
    def may_be_remote(self) -> bool:
        """Whether the machine has several nodes, allowed to this job or not."""
        return self._has_nodes or len(node_memory(ROOT)) > 1

    def seen(self) -> list[list[int]]:
        """Return the CPUs on which each worker has started a task."""
        return [members(row) for row in self.seen_cpus]

    def shares_cores(self) -> bool:
        """Return whether two workers were on one physical core, by their number or as seen.

        Where unpinned workers have moved about, the CPUs that they were seen on prove nothing.
        """
        stayed = {cpus[0] for cpus in self.seen() if len(cpus) == 1}
        return self.workers > self.topology.cores or self.topology.share_a_core(stayed)

    def _unheeded(self, seen: list[list[int]]) -> list[str]:
        """Say so if a pinning that the system did not refuse was still not in force."""
        if self.pinning == "none" or "pinning" in self.denied or not any(seen):
            return []
        if not self._asked_to_pin:
            return [f"pinning {self.pinning} was ignored by the scheduler"]
        return [
            f"pinning {self.pinning} did not hold (worker {worker}, pinned to CPU {cpu.number}, "
            f"ran on {format_list(cpus)})"
            for worker, (cpu, cpus) in enumerate(zip(self.cpus, seen, strict=True))
            if set(cpus) - {cpu.number}
        ][:1]

    def describe(self) -> dict[str, Any]:
        """Return the policies, what was denied, and where workers and pages were seen."""
        cpus = self.seen()
        denied = [*self.denied.values(), *self._unheeded(cpus)]
        node_of = {cpu.number: cpu.node for cpu in self.topology.cpus}
        nodes = [{node_of[cpu] for cpu in seen if cpu in node_of} for seen in cpus]
        total, pages = self.seen_pages.total(), sorted(self.seen_pages.items())
        return {
            "pinning": self.pinning,
            "placement": self.policy,
            "denied": "; ".join(denied),
            "worker_cpus": _by_worker(cpus),
            "worker_nodes": _by_worker(nodes),
            "page_nodes": " ".join(f"node{node}:{count / total:.0%}" for node, count in pages),
            "remote_share": self.remote_share,
        }


def _by_worker(sets: Collection[Collection[int]]) -> str:
    return " ".join(f"w{worker}:{format_list(seen)}" for worker, seen in enumerate(sets) if seen)


def find_pages(copies: Copies, of_others: bool) -> Counter[int]:
    """Return the pages of a graph's arrays by node; none if the system will not say."""
    distinct = {id(array): array for arrays in copies.tuples for array in arrays}
    try:
        return census(distinct.values(), of_others)
    except OSError:
        return Counter()

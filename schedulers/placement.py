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
from schedulers.machine.sysfs import format_list
from schedulers.machine.topology import PINNINGS, Cpu, Topology, allowed_cpus, read_topology
from schedulers.tasks.job import Copies

PLACEMENTS = ("first-touch", "interleave", "replicate")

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

    @property
    def sample_after(self) -> int:
        """The ns that a graph must last for us to find its pages, which takes up to 1 ms."""
        if (self.pinning, self.policy) != ("none", "first-touch"):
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
        if self.policy != "first-touch":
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
    def _replica_nodes(self) -> list[int]:
        cpus = self.cpus or self.topology.cpus
        return sorted({self.topology.home.get(cpu.node, cpu.node) for cpu in cpus})

    @property
    def replicas(self) -> int:
        """The number of copies that are made of each array that a graph only reads."""
        return len(self._replica_nodes) if self.policy == "replicate" else 0

    def replicate(self, arrays: Any, written: Collection[str], reserve: Reserve) -> Copies:
        """Return the named tuple for each node with a worker, and for each CPU which is its own."""
        if self.policy != "replicate":
            return Copies([arrays], None)
        home = {node: self.topology.home.get(node, node) for node in self.topology.nodes}
        nodes = self._replica_nodes
        read = {name: array for name, array in arrays._asdict().items() if name not in written}
        tuples = [
            arrays._replace(**{name: self._replica(read[name], node, reserve) for name in read})
            for node in nodes
        ]
        of_cpu = np.zeros(CPU_LIMIT, np.int64)
        for cpu in self.topology.cpus:
            if home[cpu.node] in nodes:
                of_cpu[cpu.number] = nodes.index(home[cpu.node])
        return Copies(tuples, of_cpu)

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

    def describe(self) -> dict[str, str]:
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
        }


def _by_worker(sets: Collection[Collection[int]]) -> str:
    return " ".join(f"w{worker}:{format_list(seen)}" for worker, seen in enumerate(sets) if seen)


def find_pages(copies: Copies) -> Counter[int]:
    """Return this process's pages of a graph's arrays by node; none if the system will not say."""
    distinct = {id(array): array for arrays in copies.tuples for array in arrays}
    try:
        return census(distinct.values())
    except OSError:
        return Counter()

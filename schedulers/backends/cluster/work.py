"""A graph, or a part of one, with the regions of its tasks turned into spans of bytes."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schedulers.backends.cluster.directory import Buffer
from schedulers.backends.cluster.payload import merged
from schedulers.compiled.entry import Kernel
from schedulers.tasks.job import Job


class Binding(NamedTuple):
    """Where one of a kernel's arrays is."""

    buffer: Buffer
    offset: int
    size: int

    @property
    def start(self) -> int:
        return self.buffer.address + self.offset


@dataclass(frozen=True, eq=False)
class Work:
    """Tasks, each after all that it depends on, and a table of the spans that they touch."""

    name: str
    kernel: Kernel
    bindings: Sequence[Binding]
    scratch_bytes: int
    # By task:
    arguments: np.ndarray
    cost: np.ndarray
    before: list[list[int]]
    numbers: np.ndarray  # in the whole graph
    serials: np.ndarray  # ascending, and unique among all tasks ever run on this cluster
    # By span, in the order of the tasks:
    task: np.ndarray
    binding: np.ndarray
    offsets: np.ndarray  # int64 [span, (start, stop)] within that array
    is_written: np.ndarray

    def __len__(self) -> int:
        return len(self.arguments)

    @property
    def spans(self) -> np.ndarray:
        starts = np.array([binding.start for binding in self.bindings], np.int64)
        return self.offsets + starts[self.binding, None]

    @functools.cached_property
    def read_spans(self) -> np.ndarray:
        return merged(self.spans[~self.is_written])

    @functools.cached_property
    def written_buffers(self) -> set[Buffer]:
        written = np.unique(self.binding[self.is_written]).tolist()
        return {self.bindings[index].buffer for index in written}

    def by_task(self, table: np.ndarray) -> Iterator[list[list[int]]]:
        """Yield each task's rows of a table with a row for each span, with `is_written` added."""
        rows = np.column_stack((table, self.is_written)).tolist()
        bounds = np.searchsorted(self.task, np.arange(len(self) + 1)).tolist()
        return (rows[first:last] for first, last in itertools.pairwise(bounds))

    def part(self, chosen: np.ndarray) -> "Work":
        """Return the tasks whose flag is set, with the direct dependencies among them."""
        if chosen.all():
            return self
        number, spans = np.where(chosen, chosen.cumsum() - 1, -1), chosen[self.task]
        numbers = number.tolist()
        before = [
            [numbers[other] for other in others if numbers[other] >= 0]
            for others in itertools.compress(self.before, chosen.tolist())
        ]
        return dataclasses.replace(
            self,
            before=before,
            task=number[self.task[spans]],
            **{k: getattr(self, k)[chosen] for k in ("arguments", "cost", "numbers", "serials")},
            **{k: getattr(self, k)[spans] for k in ("binding", "offsets", "is_written")},
        )

    def with_ancestors(self, chosen: np.ndarray) -> np.ndarray:
        """Return the flags of these tasks and of all that they depend on, directly or not."""
        flags = chosen.tolist()
        for task in reversed(range(len(self))):
            if flags[task]:
                for other in self.before[task]:
                    flags[other] = True
        return np.array(flags, bool)


def work_of(job: Job, bindings: Sequence[Binding], first_serial: int) -> Work:
    """Ask a graph for the regions of all its tasks."""
    graph, arrays = job.graph, job.copies.tuples[0]
    assert graph.access is not None
    readable = {name: index for index, name in enumerate(arrays._fields)}
    writable = {name: readable[name] for name in job.written}
    rows = []
    for task, arguments in enumerate(graph.arguments.tolist()):
        for is_written, regions in enumerate(graph.access(arguments)):
            allowed, verb = (writable, "write") if is_written else (readable, "read")
            try:
                rows += [(task, allowed[name], is_written, *ends) for name, *ends in regions]
            except KeyError as name:
                raise ValueError(f"a task of graph {graph.name!r} may not {verb} {name}") from None
    table = np.array(rows, np.int64).reshape(-1, 5)
    length, itemsize = np.array([(len(a), a.itemsize) for a in arrays], np.int64)[table[:, 1]].T
    table[:, 3:] = table[:, 3:].clip(0, length[:, None]) * itemsize[:, None]
    table = table[table[:, 3] < table[:, 4]]
    dependencies, bounds = graph.dependencies.tolist(), graph.dependency_start.tolist()
    numbers = np.arange(len(graph))
    return Work(
        graph.name,
        job.kernel,
        bindings,
        job.scratch.shape[1],
        graph.arguments,
        np.asarray(graph.cost, np.float64),
        [dependencies[first:last] for first, last in itertools.pairwise(bounds)],
        numbers,
        first_serial + numbers,
        task=table[:, 0],
        binding=table[:, 1],
        offsets=table[:, 3:],
        is_written=table[:, 2] > 0,
    )

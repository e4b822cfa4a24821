"""From the regions that tasks touch in place to the data that must flow between them.

The address space is cut at the ends of all regions. Going through the tasks in order, each piece
has a writer (at first the client) and the readers since. A task also reads what it writes, since it
may leave part of it unchanged, and the client reads last whatever was written. All the pieces with
the same writer and the same readers make one flow: the fewest flows by which nobody gets a byte
that it did not ask for.
"""

from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from schedulers.backends.cluster.payload import lay_out
from schedulers.tasks.graph import Graph, Region

CLIENT = -1
_NOTHING = np.empty((0, 2), np.int64)


class Flow(NamedTuple):
    """Spans that go from one task to others. With no spans, it only keeps them in order."""

    writer: int
    readers: list[int]  # ascending, but CLIENT last
    spans: np.ndarray


def merged(spans: np.ndarray) -> np.ndarray:
    """Return the union of spans [span, (start, stop)], as the fewest spans in ascending order."""
    spans = spans[spans[:, 0] < spans[:, 1]]
    if len(spans) < 2:
        return spans
    spans = spans[np.argsort(spans[:, 0])]
    reach = np.maximum.accumulate(spans[:, 1])
    gaps = spans[1:, 0] > reach[:-1]
    return np.column_stack((spans[np.append(True, gaps), 0], reach[np.append(gaps, True)]))


def _task_spans(
    graph: Graph, arrays: Any, written: Collection[str]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield for each task the spans that it touches, and those that it writes."""
    assert graph.access is not None
    bases = lay_out([array.nbytes for array in arrays])
    shapes = [(base, a.itemsize, len(a)) for base, a in zip(bases, arrays, strict=False)]
    readable = dict(zip(arrays._fields, shapes, strict=True))
    writable = {name: readable[name] for name in written}

    def spans(regions: Iterable[Region], allowed: dict[str, Any], verb: str) -> np.ndarray:
        try:
            rows = [(*allowed[name], start, stop) for name, start, stop in regions]
        except KeyError as name:
            raise ValueError(f"a task of graph {graph.name!r} may not {verb} {name}") from None
        table = np.array(rows, np.int64).reshape(-1, 5)
        return table[:, :1] + table[:, 1:2] * table[:, 3:].clip(0, table[:, 2:3])

    for arguments in graph.arguments.tolist():
        access = graph.access(arguments)
        reads = spans(access.reads, readable, "read")
        writes = merged(spans(access.writes, writable, "write"))
        yield merged(np.concatenate((reads, writes))), writes


class _Histories:
    """For each piece, its writer and readers: a node of a forest whose roots are the writers."""

    def __init__(self, cuts: np.ndarray) -> None:
        self._cuts = cuts
        self._node = np.zeros(len(cuts), np.int64)
        self._parent: list[int | None] = [None]
        self._task = [CLIENT]
        self._ended: list[np.ndarray] = []  # rows of a node and a piece

    def _pieces(self, spans: np.ndarray) -> np.ndarray:
        first, last = np.searchsorted(self._cuts, spans).T
        counts = last - first
        return np.repeat(last - counts.cumsum(), counts) + np.arange(counts.sum())

    def read(self, task: int, spans: np.ndarray) -> None:
        pieces = self._pieces(spans)
        nodes, inverse = np.unique(self._node[pieces], return_inverse=True)
        self._node[pieces] = len(self._task) + inverse
        self._parent += nodes.tolist()
        self._task += [task] * len(nodes)

    def write(self, task: int, spans: np.ndarray) -> None:
        pieces = self._pieces(spans)
        self._ended.append(np.column_stack((self._node[pieces], pieces)))
        self._node[pieces] = len(self._task)
        self._parent.append(None)
        self._task.append(task)

    def flows(self) -> Iterator[Flow]:
        live = np.flatnonzero(self._node)
        ended = np.concatenate([*self._ended, np.column_stack((self._node[live], live))])
        ended = ended[np.argsort(ended[:, 0], kind="stable")]
        nodes, starts = np.unique(ended[:, 0], return_index=True)
        for node, pieces in zip(nodes.tolist(), np.split(ended[:, 1], starts[1:]), strict=False):
            history = []
            while node is not None:
                history.append(self._task[node])
                node = self._parent[node]
            writer, *readers = reversed(history)
            yield Flow(writer, readers, merged(self._cuts[np.column_stack((pieces, pieces + 1))]))


def dataflow(graph: Graph, arrays: Any, written: Collection[str]) -> list[Flow]:
    """Return flows such that every task has one, and every dependency is one."""
    touched, writes = zip(*_task_spans(graph, arrays, written), strict=True)
    histories = _Histories(np.unique(np.concatenate(touched + writes)))
    for task in range(len(graph)):
        histories.read(task, touched[task])
        histories.write(task, writes[task])
    histories.read(CLIENT, merged(np.concatenate(writes)))
    flows = list(histories.flows())

    reached: list[set[int]] = [set() for _ in range(len(graph))]
    for flow in flows:
        if flow.writer != CLIENT:
            reached[flow.writer].update(flow.readers)
    waiting: list[list[int]] = [[] for _ in range(len(graph))]
    for task in range(len(graph)):
        for earlier in graph.before(task).tolist():
            if task not in reached[earlier]:
                waiting[earlier].append(task)
    for task, readers in enumerate(waiting):
        if readers or not reached[task]:
            flows.append(Flow(task, readers or [CLIENT], _NOTHING))
    return flows

"""A graph whose tasks update arrays, as Dask tasks on values that never change.

The arrays lie end to end in one range of addresses. The value of a task is the content of the
regions that it writes. It takes the values of the tasks that last wrote its regions, copies what it
needs of them into fresh pages at those addresses, and runs its kernel there. What no task has yet
written comes from the client, which also gets back the last content of all that was written.
"""

import functools
import pickle
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from dask.task_spec import TaskRef
from threadpoolctl import threadpool_limits

from schedulers.backends.cluster import remote
from schedulers.backends.cluster.session import CLIENT, Session
from schedulers.compiled.entry import Kernel
from schedulers.compiled.native import load
from schedulers.machine.memory import Pages, clear, round_up, true_spans, used_spans, zeros
from schedulers.tasks.graph import Regions
from schedulers.tasks.job import Copies, Job, Ledger, TaskContext, run_task, task_error
from schedulers.tasks.trace import Transfer, now

_BLOCK = 4096  # bytes that are left out of a value if all are zero
_EMBEDDED = 2**14  # bytes of input up to which a task carries its own, and shares it with none
_UNWRITTEN = -1
Spans = Iterable[Sequence[int]]
Value = tuple[np.ndarray, np.ndarray]  # ascending [span, (start, stop)], and their bytes end to end


class Memory:
    """Flat arrays, by their addresses. A gap follows each, so no span crosses into the next."""

    def __init__(self, arrays: Iterable[np.ndarray]) -> None:
        self.arrays = [array.view(np.uint8) for array in arrays]
        self.starts = np.cumsum([0, *(len(array) + 1 for array in self.arrays)])

    def __getitem__(self, span: Sequence[int]) -> np.ndarray:
        index = int(self.starts.searchsorted(span[0], "right")) - 1
        return self.arrays[index][span[0] - self.starts[index] : span[1] - self.starts[index]]

    def read(self, spans: Spans) -> Value:
        """Return the nonzero parts of some ascending spans."""
        kept = []
        for start, stop in spans:
            for first, last in (start + used_spans(self[start, stop])).tolist():
                piece = self[first, last]
                nonzero = np.maximum.reduceat(piece, np.arange(0, len(piece), _BLOCK)) > 0
                kept += (first + _BLOCK * true_spans(nonzero)).clip(max=last).tolist()
        content = np.concatenate([np.zeros(0, np.uint8), *(self[span] for span in kept)])
        return np.array(kept, np.int64).reshape(-1, 2), content

    def write(self, value: Value, spans: Spans) -> None:
        """Copy what a value has of these spans, which must be zero here."""
        (firsts, lasts), content = value[0].T, value[1]
        shifts = np.cumsum(lasts - firsts) - lasts
        for start, stop in spans:
            for k in range(lasts.searchsorted(start, "right"), firsts.searchsorted(stop)):
                first, last = max(start, firsts[k]), min(stop, lasts[k])
                self[first, last][:] = content[first + shifts[k] : last + shifts[k]]


class Failed(Exception):
    """A kernel failed. The arguments are the last three of `task_error`."""


def load_kernel(kernel: Kernel | None, key: str) -> None:
    load(run_task)
    if kernel and kernel.address():
        threadpool_limits(1, "blas")  # which that may have loaded


def _run(
    kernel: Kernel, sizes: list[int], scratch: int, key: str, order: bytes, *values: Value
) -> Value:
    task, arguments, own, taken, written = pickle.loads(order)
    memory = Memory(Pages(size).view(size) if size > _BLOCK else zeros(size) for size in sizes)
    for value, spans in zip((own, *values), taken, strict=False):
        memory.write(value, spans)
    arrays = [array.view(dtype) for array, dtype in zip(memory.arrays, kernel.dtypes, strict=True)]
    ledger = Ledger(np.zeros(Ledger.length(1, 1), np.int64), 1)
    room = zeros(round_up(scratch, 64))[None, :scratch]
    context = TaskContext(kernel, np.array([arguments]), Copies([arrays], None), ledger, room)
    remote.watch(key, ledger)
    if not run_task(context.words, 0, 0):
        raise Failed(task, *(ledger.failure or (0, 0, "it was cancelled"))[1:])
    _, start, end = ledger.times[0].tolist()
    remote.note(key, remote.Note(end - start, 0, start))
    return memory.read(written)


def _by_source(edges: np.ndarray, cells: np.ndarray, sources: np.ndarray) -> dict[int, list[Any]]:
    """Return the spans that these ascending cells make up, for each of the cells' sources."""
    found: dict[int, list[Any]] = {}
    firsts = np.flatnonzero((np.diff(cells, prepend=-2) > 1) | (np.diff(sources, prepend=-2) != 0))
    stops = edges[cells[np.roll(firsts, -1) - 1] + 1].tolist()
    for source, start, stop in zip(sources[firsts], edges[cells[firsts]], stops, strict=True):
        found.setdefault(int(source), []).append((int(start), stop))
    return found


def run_graph(session: Session, job: Job, regions: Regions) -> None:
    """Run one Dask task for each task of a job, and bring what they wrote into its arrays."""
    graph, memory = job.graph, Memory(arrays := job.copies.tuples[0])
    which = np.array([arrays._fields.index(name) for name in regions.names], int)[regions.array]
    itemsizes = np.array([array.itemsize for array in arrays], int)[which, None]
    spans = np.stack([regions.begin, regions.end], 1) * itemsizes + memory.starts[which, None]
    spans = np.minimum(spans, memory.starts[which + 1, None] - 1)
    # The ends of all regions cut the addresses into cells. Each has a source: a task, by number.
    edges = np.unique(spans)
    ranges, writer = edges.searchsorted(spans), np.full(len(edges), _UNWRITTEN)
    sender = writer.copy()  # the task that brings a cell's first content, if one is shared
    body = functools.partial(_run, job.kernel, [a.nbytes for a in arrays], job.scratch.shape[1])
    packed, began, embedded = remote.pack(body, job.kernel.module), now(), 0
    tasks, keys = list[Any](), list[str]()  # all Dask tasks, and the keys of the graph's own

    def spans_of(cells: np.ndarray) -> list[Any]:
        return _by_source(edges, cells, np.zeros(len(cells), int)).get(0, [])

    for task, arguments in enumerate(graph.arguments.tolist()):
        own = slice(regions.start[task], regions.start[task + 1])
        cells, written = (
            np.unique(np.concatenate([edges[:0], *(np.arange(*pair) for pair in chosen)]))
            for chosen in (ranges[own], ranges[own][regions.written[own] > 0])
        )
        sources, fresh = writer[cells], cells[writer[cells] == _UNWRITTEN]
        if (edges[fresh + 1] - edges[fresh]).sum() > _EMBEDDED:
            unsent = fresh[sender[fresh] == _UNWRITTEN]
            if len((value := memory.read(spans_of(unsent)))[0]):
                sender[unsent] = len(tasks)
                tasks.append(session.value(value))
            sources[sources == _UNWRITTEN], fresh = sender[fresh], fresh[:0]
        taken = _by_source(edges, cells, sources)
        taken.pop(_UNWRITTEN, None)
        value = memory.read(carried := spans_of(fresh))
        order = (task, arguments, value, [carried, *taken.values()], spans_of(written))
        needed = [*(tasks[k].key for k in taken), *(keys[k] for k in graph.before(task).tolist())]
        references = map(TaskRef, dict.fromkeys(needed))
        writer[written], embedded = len(tasks), embedded + len(value[1])
        tasks.append(session.task(graph.kind(task), packed, pickle.dumps(order), *references))
        keys.append(tasks[-1].key)
    cells = np.flatnonzero(writer != _UNWRITTEN)
    results = _by_source(edges, cells, writer[cells])
    last = np.setdiff1d(np.arange(len(graph)), graph.dependencies).tolist()
    wanted = dict.fromkeys([*(tasks[k].key for k in results), *(keys[k] for k in last)])
    futures = session.submit(tasks, list(wanted))
    session.transfers += [Transfer(CLIENT, 0, embedded, began, now())] if embedded else []
    try:
        session.wait(futures)
    except Failed as failure:
        raise task_error(graph, *failure.args) from None
    values = session.gather(futures[: len(results)])
    for final in reversed(results.values()):
        for span in final:
            clear(memory[span])
        memory.write(values.pop(), final)
    times, ledger = session.times(keys), job.ledger
    ledger.rows[0, 0], ledger.times[:] = len(graph), times[: len(ledger.times)]
    ledger.busy[0] = (times[:, 2] - times[:, 1]).sum() * ledger.timed

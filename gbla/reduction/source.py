"""A source of rows where tasks can read it, and the graphs that copy from it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from gbla.kernels.copying import KINDS, SAMPLE, WRITE, CopyArrays, copy_task
from gbla.kernels.reading import (
    ADDED,
    COLUMNS_AT,
    DETAIL,
    LENGTH,
    LISTED,
    RUNS,
    VALUES_AT,
    SourceArrays,
    reader_bytes,
)
from gbla.matrix.matrix import Matrix, value_type
from gbla.matrix.source import Source
from gbla.matrix.store import RowStore
from gbla.reduction.context import Context
from gbla.reduction.shapes import (
    RegionTable,
    each_of,
    range_graph,
    region,
    split,
    starts,
    words,
)
from schedulers.machine.memory import true_spans
from schedulers.support.memory import require_memory
from schedulers.tasks.graph import Access, Region

_SLABS = 256  # a task's regions are the parts of an array that its rows touch, of this many
_LEAST_ENTRIES = 2**17  # in a task that copies
_LASTING = ("column_bytes", "value_bytes", "lookup", "added_bytes")


def _slabs(size: int, owners: np.ndarray, start: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Return as rows of owner, begin and end the runs of slabs that each owner's spans touch."""
    slab, row = size // _SLABS + 1, _SLABS + 2
    room = row * (int(owners.max(initial=0)) + 1)
    opened, closed = (
        np.bincount(owners * row + ends, minlength=room)
        for ends in (start // slab, -(-(start + length) // slab))
    )
    owner, edges = np.divmod(true_spans(np.cumsum(opened - closed) > 0).T, row)
    return np.vstack([owner[0], np.minimum(edges * slab, size)])


class SharedRows(NamedTuple):
    """A source, and the arrays by which the scheduler's tasks read it."""

    source: Source
    arrays: SourceArrays

    @classmethod
    def of(cls, context: Context, source: Source) -> "SharedRows":
        scheduler = context.scheduler
        arrays = source.arrays(mapped=not scheduler.shared_memory)
        size = sum(getattr(arrays, name).nbytes for name in _LASTING)
        context.owed = size * context.input_copies
        if context.owed and not context.replicas:  # `share` copies them at once
            if not context.started and context.budget(size) < 0:
                return cls(source, arrays)  # the plan is then refused, with all that it needs
            require_memory(size, f"the copy of the matrix that {scheduler.name} makes")
            context.owed = 0
        shared = {name: scheduler.share(getattr(arrays, name)) for name in _LASTING}
        return cls(source, arrays._replace(**shared))

    def select(self, rows: np.ndarray) -> "SharedRows":
        """Return these rows, in this order. The row -1 is an empty one."""
        source = self.source.select(rows)
        return SharedRows(source, self.arrays._replace(places=source.places.ravel()))

    @property
    def reader_bytes(self) -> int:
        return reader_bytes(self.source.layout.longest)

    def regions(self, first: int, stop: int) -> list[Region]:
        """Return regions that cover what reading the rows first..stop-1 touches."""
        self.add_regions(table := RegionTable(), words([0]), words([first]), words([stop]))
        return list(table.regions(1).access(0).reads)

    def add_regions(
        self, table: RegionTable, tasks: np.ndarray, first: np.ndarray, stop: np.ndarray
    ) -> None:
        """Add those regions for each of some tasks, which reads its own range of rows."""
        arrays, layout, width = self.arrays, self.source.layout, self.source.places.shape[1]
        for name in ("layout", "lookup", "added_columns", "file_name"):
            table.add(tasks, name, 0, len(getattr(arrays, name)))
        table.add(tasks, "places", first * width, stop * width)
        owners, rows = each_of(
            np.arange(len(tasks)), first, np.minimum(stop, len(self.source.places))
        )
        places = self.source.places[rows]
        filled, is_added = places[:, LENGTH] > 0, places[:, COLUMNS_AT] < 0
        adding, listing = owners[filled & is_added], owners[filled & ~is_added]
        added, places = places[filled & is_added], places[filled & ~is_added]
        scanned = np.where(added[:, COLUMNS_AT] == ADDED, added[:, DETAIL] >> 32, added[:, LENGTH])
        codes = places[:, DETAIL] & 0xFFFFFFFF if layout.coding == RUNS else places[:, LENGTH]
        for name, readers, start, length in (
            ("column_bytes", listing, places[:, COLUMNS_AT], 4 * codes),
            ("value_bytes", listing, places[:, VALUES_AT], layout.value_size * places[:, LENGTH]),
            ("added_bytes", adding, added[:, VALUES_AT], layout.added_size * scanned),
        ):
            if (size := len(getattr(arrays, name))) and len(readers):
                owner, begin, end = _slabs(size, readers, start, length)
                table.add(tasks[owner], name, begin, end)


def _copy(context: Context, rows: SharedRows, kind: int, start: np.ndarray) -> CopyArrays:
    """Run the graph that writes, or samples, row k from start[k] on."""
    written = ("columns", "values") if kind == WRITE else ("columns",)
    columns = context.allocate(start[-1], np.uint32)
    values = context.allocate(start[-1] if kind == WRITE else 0, value_type(context.prime))
    arrays, work = CopyArrays(*rows.arrays, start, columns, values), rows.source.lengths + 1

    def access(first: int, last: int) -> Access:
        reads = [*rows.regions(first, last), region("start", first, last + 1)]
        return Access(reads, [region(name, start[first], start[last]) for name in written])

    bounds = split(work, context.parts(work.sum(), _LEAST_ENTRIES))
    graph = range_graph(context.name(KINDS[kind]), KINDS, bounds, work, access, kind)
    context.run(graph, copy_task, arrays, written, rows.reader_bytes)
    return arrays


def written_out(context: Context, matrix: Matrix) -> Matrix:
    """Return a matrix with all its arrays in memory."""
    if matrix.in_memory:
        return matrix
    size = matrix.nonzeros * (4 + np.dtype(value_type(matrix.prime)).itemsize)
    require_memory(size, f"holding a matrix with {matrix.nonzeros} nonzeros")
    start = matrix.row_start
    arrays = _copy(context, SharedRows.of(context, matrix.source), WRITE, start)
    return Matrix(matrix.prime, matrix.shape, start, arrays.columns, start[:-1], arrays.values)


def monic(matrix: Matrix) -> Matrix:
    """Return the matrix whose rows are these, divided by their first values when they are read."""
    source = matrix.source
    return Matrix.of_source(dataclasses.replace(source, layout=source.layout._replace(monic=1)))


def fits_written_out(context: Context, matrix: Matrix, more: int = 0) -> bool:
    """Tell whether there is room for `written_out`, and for `more` bytes for each nonzero."""
    if matrix.in_memory:
        return context.has_room(more * matrix.nonzeros)
    copies = matrix.source.held_bytes * context.input_copies
    return context.has_room(copies + (4 + context.value.itemsize + more) * matrix.nonzeros)


def gather(context: Context, store: RowStore, matrix: Matrix) -> None:
    """Add the rows of a matrix to a store: by a graph if they fit, or else some at a time."""
    if fits_written_out(context, matrix):
        whole = written_out(context, matrix)
        store.add(np.diff(whole.row_start), whole.columns, whole.row_values(0, whole.shape[0]))
    else:
        store.add_matrix(matrix)


def renumbered(context: Context, matrix: Matrix, numbers: np.ndarray, width: int) -> Matrix:
    """Return the matrix of `width` columns that has column c of this one as column numbers[c]."""
    numbers = numbers.astype(np.uint32)
    if fits_written_out(context, matrix, more=4):
        whole = written_out(context, matrix)
        columns = numbers[whole.columns]
        return dataclasses.replace(whole, shape=(matrix.shape[0], width), columns=columns)
    store = RowStore(matrix.prime, width, context.has_room)
    store.add_matrix(matrix, numbers)
    return store.matrix()


def only_columns(context: Context, matrix: Matrix, columns: np.ndarray) -> Matrix:
    """Return the matrix of these ascending columns, outside which it is zero."""
    numbers = np.zeros(matrix.shape[1], np.uint32)
    numbers[columns] = np.arange(len(columns))
    return renumbered(context, matrix, numbers, len(columns))


def sample_columns(
    context: Context, rows: SharedRows, chosen: np.ndarray, count: int
) -> np.ndarray:
    """Return `count` evenly spaced columns of each of the chosen rows, which must not be empty."""
    source = rows.source
    if source.layout.coding == LISTED and source.file is None and not source.layout.added_size:
        places = source.places[chosen]
        within = places[:, LENGTH, None] * np.arange(1, 2 * count, 2) // (2 * count)
        return source.column_bytes.view(np.uint32)[places[:, COLUMNS_AT, None] // 4 + within]
    start = starts(np.full(len(chosen), count))
    return _copy(context, rows.select(chosen), SAMPLE, start).columns.reshape(-1, count)

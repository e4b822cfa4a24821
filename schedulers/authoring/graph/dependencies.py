"""From what tasks read and write, in program order, to their dependencies.

A task follows the last writer of everything that it touches, and a task that writes also follows
those that have read since. Overlap is exact, to the byte.

Memory is cut wherever a written run of bytes begins or ends. The pieces that the same views cover
form one *cell*, so a tile with many rows is usually one cell, and costs no more than an element.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from schedulers.authoring.graph.views import Layout
from schedulers.compiled.jit import compiled, internal
from schedulers.tasks.graph import Regions


class Uses(NamedTuple):
    """The views that tasks declare. Those of task t are the entries start[t]..start[t + 1] - 1."""

    start: np.ndarray
    array: np.ndarray
    offset: np.ndarray  # in bytes
    layout: np.ndarray  # numbers
    written: np.ndarray


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate(([0], counts.cumsum()))


def _runs(
    offset: np.ndarray, layout: np.ndarray, layouts: Sequence[Layout]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for some views where the runs of each start, and the bytes that begin and end them."""
    used, layout = np.unique(layout, return_inverse=True)
    runs = [layouts[number].runs() for number in used.tolist()]
    sizes = np.array([(len(firsts), length) for firsts, length in runs], np.int64).reshape(-1, 2)
    firsts = np.concatenate([np.empty(0, np.int64), *(firsts for firsts, _ in runs)])
    counts = sizes[layout, 0]
    start = _starts(counts)
    within = np.arange(start[-1]) + (_starts(sizes[:, 0])[layout] - start[:-1]).repeat(counts)
    begin = offset.repeat(counts) + firsts[within]
    return start, begin, begin + sizes[layout, 1].repeat(counts)


def regions_of(uses: Uses, layouts: Sequence[Layout], names: tuple[str, ...]) -> Regions:
    """Return the regions of the tasks, in bytes. A strided view has one for each of its rows."""
    start, begin, end = _runs(uses.offset, uses.layout, layouts)
    array, written = (part.repeat(np.diff(start)) for part in (uses.array, uses.written))
    return Regions(start[uses.start], array, begin, end, written, names)


def dependencies_of(
    uses: Uses, layouts: Sequence[Layout], sizes: Sequence[int], after: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return where each task's dependencies start, and those. `after` has the explicit ones so.

    `sizes` are the bytes of the arrays, which are taken to lie end to end.
    """
    address = _starts(np.array(sizes, np.int64))[uses.array] + uses.offset
    order = np.lexsort((uses.layout, address))
    address, layout = address[order], uses.layout[order]
    is_new = (np.diff(address, prepend=-1) != 0) | (np.diff(layout, prepend=-1) != 0)
    view = np.empty_like(order)
    view[order] = is_new.cumsum() - 1
    is_written = np.zeros(np.count_nonzero(is_new), np.bool_)
    is_written[view[uses.written != 0]] = True

    run_start, begin, end = _runs(address[is_new], layout[is_new], layouts)
    counts = np.diff(run_start)
    cutting = is_written.repeat(counts)
    cuts = np.sort(np.concatenate((begin[cutting], end[cutting])))
    cuts = cuts[np.diff(cuts, prepend=-1) != 0]
    first, stop = cuts.searchsorted(begin, "right"), cuts.searchsorted(end, "left") + 1
    # A sum of random marks stands for a set of views. If two sums ever agreed by chance, their
    # pieces would be one cell, which adds dependencies and loses none.
    marks = np.random.default_rng(0).integers(2**63, size=len(counts)).repeat(counts)
    sums = np.zeros(len(cuts) + 2, np.int64)
    np.add.at(sums, first, marks)
    np.subtract.at(sums, stop, marks)
    cell = np.unique(sums.cumsum(), return_inverse=True)[1]
    cells = _cells(run_start, first, stop, cell)
    return _follow(uses.start, view, uses.written, *cells, len(cell), *after)


@internal
def _put(items: np.ndarray, count: int, item: int) -> np.ndarray:
    """Set items[count], in a longer copy if need be."""
    if count == len(items):
        items = np.concatenate((items, np.empty_like(items)))
    items[count] = item
    return items


@compiled
def _cells(
    run_start: np.ndarray, first: np.ndarray, stop: np.ndarray, cell: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct cells of each view, whose runs touch the pieces first..stop - 1."""
    start, found, count = np.zeros_like(run_start), np.empty(16, np.int64), 0
    seen_by = np.full(len(cell), -1)
    for view in range(len(run_start) - 1):
        for run in range(run_start[view], run_start[view + 1]):
            for piece in range(first[run], stop[run]):
                if seen_by[cell[piece]] != view:
                    seen_by[cell[piece]] = view
                    found, count = _put(found, count, cell[piece]), count + 1
        start[view + 1] = count
    return start, found


@compiled
def _follow(
    use_start: np.ndarray,
    view: np.ndarray,
    written: np.ndarray,
    cell_start: np.ndarray,
    cells: np.ndarray,
    cell_count: int,
    after_start: np.ndarray,
    after: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Walk the tasks in order, keeping each cell's last writer and a list of its readers since."""
    tasks = len(use_start) - 1
    final_writer = np.full(cell_count, -1)  # later readers need not be kept
    for task in range(tasks):
        for use in range(use_start[task], use_start[task + 1]):
            if written[use]:
                for k in range(cell_start[view[use]], cell_start[view[use] + 1]):
                    final_writer[cells[k]] = task

    writer, newest = np.full(cell_count, -1), np.full(cell_count, -1)
    reader, older, links = np.empty(16, np.int64), np.empty(16, np.int64), 0
    start, found, count = np.zeros(tasks + 1, np.int64), np.empty(16, np.int64), 0
    seen_by = np.full(tasks + 1, -1)  # the last entry stands for "no task"
    for task in range(tasks):
        seen_by[task] = seen_by[-1] = task
        for k in range(after_start[task], after_start[task + 1]):
            if seen_by[after[k]] != task:
                seen_by[after[k]] = task
                found, count = _put(found, count, after[k]), count + 1
        for use in range(use_start[task], use_start[task + 1]):
            for k in range(cell_start[view[use]], cell_start[view[use] + 1]):
                cell = cells[k]
                if seen_by[writer[cell]] != task:
                    seen_by[writer[cell]] = task
                    found, count = _put(found, count, writer[cell]), count + 1
                if written[use]:
                    link = newest[cell]
                    while link >= 0:
                        if seen_by[reader[link]] != task:
                            seen_by[reader[link]] = task
                            found, count = _put(found, count, reader[link]), count + 1
                        link = older[link]
                    writer[cell], newest[cell] = task, -1
                elif task < final_writer[cell]:
                    reader, older = _put(reader, links, task), _put(older, links, newest[cell])
                    newest[cell], links = links, links + 1
        start[task + 1] = count
    return start, found[:count].copy()

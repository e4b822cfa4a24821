"""Running a `TaskGraph` one task at a time, to find a task that writes what it did not declare.

The tasks run on copies of the arrays, with bounds checks. A second copy gets only the declared
writes, so the two differ wherever there was another. After each task its own views are compared.
Only code that evades the bounds checks can reach further. If that shows later, everything is run
again, comparing all the arrays after each task.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.array_utils import byte_bounds

from schedulers.authoring.graph.body import Kind, arguments_of
from schedulers.compiled.entry import RAISED
from schedulers.tasks.graph import Graph
from schedulers.tasks.job import TaskError, task_error


def flat_bytes(array: np.ndarray) -> np.ndarray:
    """Return the memory of a contiguous array."""
    return array.ravel("K").view(np.uint8)


def check_writes(graph: Graph, kinds: Sequence[Kind], arrays: dict[str, np.ndarray]) -> None:
    """Raise TaskError for the first task that raises, or that writes outside its regions."""
    if not _run(graph, kinds, arrays, thorough=False):
        _run(graph, kinds, arrays, thorough=True)


def _run(
    graph: Graph, kinds: Sequence[Kind], arrays: dict[str, np.ndarray], thorough: bool
) -> bool:
    """Return False if memory changed and the task that did it is not known."""
    actual = [flat_bytes(array).copy() for array in arrays.values()]
    allowed = [memory.copy() for memory in actual]
    everything = [(number, 0, len(memory)) for number, memory in enumerate(actual)]
    numbers = {id(memory): number for number, memory in enumerate(actual)}
    regions = graph.regions
    assert regions is not None

    def first_change(spans: list[tuple[int, int, int]]) -> tuple[int, int] | None:
        for number, begin, end in spans:
            if (changed := actual[number][begin:end] != allowed[number][begin:end]).any():
                return number, begin + int(changed.argmax())
        return None

    for task, row in enumerate(graph.arguments):
        own = slice(*regions.start[task : task + 2])
        declared = zip(*(part[own].tolist() for part in regions[1:5]), strict=True)
        writes = [(number, begin, end) for number, begin, end, written in declared if written]
        if first_change(writes):
            return False
        kind = kinds[row[0]]
        arguments, spans = arguments_of(kind, row, actual), []
        for view in (one for one in arguments if isinstance(one, np.ndarray)):
            begin, end = (address - view.base.ctypes.data for address in byte_bounds(view))  # type: ignore[union-attr]
            spans.append((numbers[id(view.base)], begin, end))
        if first_change(spans):
            return False
        try:
            kind.function(*arguments)
        except Exception as error:
            raise task_error(graph, task, RAISED, f"{type(error).__name__}: {error}") from error
        for number, begin, end in writes:
            allowed[number][begin:end] = actual[number][begin:end]
        if change := first_change(everything if thorough else spans):
            raise _stray_write(graph, task, *list(arrays.items())[change[0]], change[1])
    return first_change(everything) is None


def _stray_write(graph: Graph, task: int, name: str, array: np.ndarray, byte: int) -> TaskError:
    order = "C" if array.flags.c_contiguous else "F"
    index = np.unravel_index(byte // array.itemsize, array.shape, order)  # type: ignore[call-overload]
    cause = f"wrote {name}[{', '.join(map(str, index))}], which it did not declare as written"
    error = TaskError(f"task {task} ({graph.kind(task)}) of graph {graph.name!r} {cause}")
    error.task, error.cause = task, cause
    return error

"""Small tools for laying out arrays and cutting work into tasks."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from schedulers.tasks.graph import Access, Graph, GraphBuilder, Region, Regions

NO_WORDS = np.zeros(0, np.int64)


def words(values: Iterable[Any]) -> np.ndarray:
    return np.array(values, np.int64)


def starts(lengths: np.ndarray) -> np.ndarray:
    """Return where pieces of these lengths start when laid end to end, and where the last ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def equal_pieces(array: np.ndarray, count: int) -> np.ndarray:
    """Return where each of `count` equal pieces of an array starts."""
    return np.arange(count) * (len(array) // max(1, count))


def padded(rows: np.ndarray, unit: int) -> np.ndarray:
    """Return a list of rows filled up with the empty row, -1, to a multiple of `unit`."""
    return np.concatenate([rows, np.full(-len(rows) % unit, -1)])


def split(weights: np.ndarray, parts: int) -> list[int]:
    """Return the bounds of at most `parts` ranges of items, none empty, of about equal weight."""
    if parts == 1 or not len(weights):
        return sorted({0, len(weights)})
    total = np.cumsum(weights)
    inner = np.searchsorted(total, total[-1] * np.arange(1, parts) / parts) + 1
    return sorted({0, *inner.tolist(), len(weights)})


def every(count: int, step: int) -> list[int]:
    """Return the bounds of ranges of `step` items, the last of which may have fewer."""
    return [*range(0, count, step), count]


def range_graph(
    name: str,
    kinds: Sequence[str],
    bounds: Sequence[int],
    weights: np.ndarray,
    access: Callable[[int, int], Access],
    kind: int = 0,
) -> Graph:
    """Return independent tasks (kind, first, last + 1), one for each range of items."""
    builder, total = GraphBuilder(name, kinds), starts(weights)[bounds].tolist()
    for (first, last), (before, after) in zip(pairwise(bounds), pairwise(total), strict=True):
        builder.add(kind, first, last, cost=after - before)
    return builder.build(lambda task: access(task[1], task[2]))


def whole(arrays: Any, *names: str) -> list[Region]:
    """Return the regions that cover the named members of a named tuple."""
    return [Region(name, 0, len(getattr(arrays, name))) for name in names]


def region(name: str, first: Any, last: Any, unit: Any = 1) -> Region:
    """Return the region of items first..last of `unit` elements each."""
    return Region(name, int(first * unit), int(last * unit))


def each_of(owners: np.ndarray, first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return every number of some ranges, after the owner of the range that each is from."""
    counts = stop - first
    numbers = np.arange(counts.sum()) + np.repeat(first - starts(counts)[:-1], counts)
    return np.repeat(owners, counts), numbers


class RegionTable:
    """Collects the regions of many tasks at a time."""

    def __init__(self) -> None:
        self._names: dict[str, int] = {}
        self._blocks: list[np.ndarray] = []

    def add(self, tasks: Any, name: str, begin: Any, end: Any, written: bool = False) -> None:
        """Add a region of one array for each of `tasks`, unless it is empty."""
        block = np.empty((5, len(tasks)), np.int64)
        block[0], block[2], block[3], block[4] = tasks, begin, end, written
        if (used := block[2] < block[3]).any():
            block[1] = self._names.setdefault(name, len(self._names))
            self._blocks.append(block if used.all() else block[:, used])

    def regions(self, tasks: int) -> Regions:
        """Return the regions of a graph of so many tasks."""
        table = np.concatenate([np.empty((5, 0), np.int64), *self._blocks], axis=1)
        owners, array, begin, end, written = table.take(table[0].argsort(kind="stable"), axis=1)
        start = starts(np.bincount(owners, minlength=tasks))
        return Regions(start, array, begin, end, written, tuple(self._names))

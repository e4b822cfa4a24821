"""Small tools for laying out arrays and cutting work into tasks."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from schedulers.tasks.graph import Access, Graph, GraphBuilder, Region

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

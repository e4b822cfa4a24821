"""Where each task's data is: the bytes on every node, and the task that wrote them last.

An array's *homes* are rows of (first element, node), in ascending order. Each row holds up to the
next, and the last up to the end. Three negative numbers stand in for a node.
"""

from collections.abc import Callable, Sequence

import numpy as np

from schedulers.compiled.jit import compiled
from schedulers.tasks.graph import Regions

NOWHERE = -1  # not known, or no page yet; so is all that precedes the first row
EVERYWHERE = -2  # each node has a copy
INTERLEAVED = -3  # dealt page by page over the nodes

Locate = Callable[[str], tuple[int, np.ndarray]]  # from an array's name to its item size and homes


def on_nodes(groups: np.ndarray, nodes: Sequence[int]) -> np.ndarray:
    """Return the homes of an array with rows of (first element, group), as `Scheduler.homes` has.

    The groups are dealt over `nodes`, which are those that have a worker, forth and back: 0, 1, 2,
    2, 1, 0, 0, 1, ... That keeps the nodes level where the work grows with the group's number.
    """
    homes, there_and_back = groups.copy(), np.array([*nodes, *reversed(nodes)])
    grouped = groups[:, 1] >= 0
    homes[grouped, 1] = there_and_back[groups[grouped, 1] % len(there_and_back)]
    return homes


@compiled
def add_bytes(
    start: np.ndarray,
    array: np.ndarray,
    begin: np.ndarray,
    end: np.ndarray,
    sizes: np.ndarray,
    bounds: np.ndarray,
    homes: np.ndarray,
    columns: int,
    found: np.ndarray,
) -> None:
    """Add up found[task × columns + node - INTERLEAVED].

    The rows of array k are bounds[k]..bounds[k + 1] - 1 of the flattened `homes`, and begin at 0.
    """
    for task in range(len(start) - 1):
        for region in range(start[task], start[task + 1]):
            row, stop = bounds[array[region]], bounds[array[region] + 1]
            high, at = stop, begin[region]
            while high - row > 1:
                middle = (row + high) // 2
                if homes[2 * middle] <= at:
                    row = middle
                else:
                    high = middle
            while at < end[region]:
                until = min(end[region], homes[2 * row + 2]) if row + 1 < stop else end[region]
                column = homes[2 * row + 1] - INTERLEAVED
                found[task * columns + column] += (until - at) * sizes[array[region]]
                at, row = until, row + 1


def bytes_by_home(regions: Regions, locate: Locate, nodes: int) -> np.ndarray:
    """Return each task's bytes as [task, home]: INTERLEAVED, EVERYWHERE, NOWHERE, then each node.

    There are columns for at least `nodes` nodes. Regions of one task that overlap count twice.
    """
    places = [locate(name) for name in regions.names]
    tables = [np.concatenate([[0, NOWHERE], np.ravel(rows)]) for _, rows in places]
    homes = np.concatenate([[0, NOWHERE], *tables]).astype(np.int64)
    bounds = np.cumsum([1, *(len(table) // 2 for table in tables)])
    sizes = np.array([size for size, _ in places], np.int64)
    columns = max(nodes, int(homes[1::2].max()) + 1) - INTERLEAVED
    found = np.zeros((len(regions.start) - 1, columns), np.int64)
    add_bytes(*regions[:4], sizes, bounds, homes, columns, found.ravel())
    return found


def remote_bytes(by_home: np.ndarray, node: np.ndarray, spread: int) -> tuple[float, float]:
    """Return the bytes that tasks took from another node, and all their bytes with a known home.

    `by_home` is from `bytes_by_home`, `node` says where each task ran, and `spread` is the number
    of nodes that interleaved arrays lie on. The first over the second is `remote_share`.
    """
    placed = by_home[:, -INTERLEAVED:]
    local = int(placed[np.arange(len(node)), node].sum())
    interleaved, copied = int(by_home[:, 0].sum()), int(by_home[:, EVERYWHERE - INTERLEAVED].sum())
    total = int(placed.sum())
    return total - local + interleaved * (1 - 1 / spread), total + interleaved + copied


def mirrored_bytes(regions: Regions, locate: Locate, copies: int) -> int:
    """Return the bytes that tasks send to other nodes by writing to arrays that are EVERYWHERE.

    They count towards both numbers of `remote_bytes`.
    """
    places = map(locate, regions.names)
    sizes = [size * (rows[:1, 1].tolist() == [EVERYWHERE]) for size, rows in places]
    lengths = (regions.end - regions.begin) * regions.written
    return (copies - 1) * int(lengths @ np.array(sizes, np.int64)[regions.array])


@compiled
def paint_writers(
    start: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    written: np.ndarray,
    latest: np.ndarray,
    writers: np.ndarray,
) -> None:
    """Fill `writers`. Region r covers the points first[r]..stop[r] - 1; `latest` starts as -1."""
    for task in range(len(start) - 1):
        for region in range(start[task], start[task + 1]):
            writers[region] = latest[first[region]]
        for region in range(start[task], start[task + 1]):
            for point in range(first[region], stop[region] if written[region] else 0):
                latest[point] = task


def last_writers(regions: Regions) -> np.ndarray:
    """Return for each region the last earlier task that writes its first element, or -1."""
    offset = regions.array * int(regions.end.max(initial=0))
    points, first = np.unique(offset + regions.begin, return_inverse=True)
    stop = np.searchsorted(points, offset + regions.end)
    writers = np.empty(len(first), np.int64)
    paint_writers(regions.start, first, stop, regions.written, np.full(len(points), -1), writers)
    return writers

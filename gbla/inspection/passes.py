"""Going through a matrix a part at a time, on several threads."""

import collections
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from gbla.matrix.matrix import Matrix
from schedulers.support.memory import available_memory, current_bound
from schedulers.support.progress import Bar

Visitor = Callable[[int, Matrix], None]  # takes the first row of a part, and the part

_PART = 1 << 19  # nonzeros
_PART_ROWS, _LONG_PART = 32, 4  # a part grows to hold so many rows, by at most this factor


def working_bytes(threads: int) -> int:
    """Return the memory that `pass_upwards` takes for its parts."""
    return 16 * _PART * (threads // 2 + 2)


def _part_size(matrix: Matrix, threads: int) -> int:
    """Long rows that are made on demand share much of their work, if they are read together."""
    if matrix.in_memory or current_bound():
        return _PART
    if 4 * _LONG_PART * working_bytes(threads) > available_memory():
        return _PART
    return min(max(_PART, _PART_ROWS * matrix.source.layout.longest), _LONG_PART * _PART)


def pass_upwards(
    matrix: Matrix, check: Visitor, visitors: Sequence[Visitor], threads: int, bar: Bar
) -> None:
    """Read each part once, from the last to the first, and give it to every visitor in that order.

    `check` sees a part before they do, in any order. Visitors may run at the same time.
    """

    def read(first: int, stop: int) -> tuple[int, Matrix]:
        check(first, part := matrix.part(first, stop))
        return first, part

    bounds = list(matrix.row_batches(_part_size(matrix, threads)))
    if threads == 1 or len(bounds) < 2:
        for first, part in (read(*pair) for pair in reversed(bounds)):
            for visit in visitors:
                visit(first, part)
            bar.advance(part.nonzeros)
        return
    with ThreadPoolExecutor(threads, "gbla-verify") as pool:
        ahead = collections.deque([pool.submit(read, *bounds.pop())])
        while ahead:
            first, part = ahead.popleft().result()
            visits = [pool.submit(visit, first, part) for visit in visitors]
            while bounds and len(ahead) <= threads // 2:
                ahead.append(pool.submit(read, *bounds.pop()))
            for visited in visits:
                visited.result()
            bar.advance(part.nonzeros)

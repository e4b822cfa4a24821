"""Two compiled loops, limited by arithmetic and by memory.

Each waits for the time `start`, works until `stop`, and returns how much it did and when it ended.
Threads that share those times, in nanoseconds of `clock`, therefore load the machine together.
"""

import numpy as np

from gbla.kernels.primitives import STRIP
from gbla.kernels.simd.arithmetic import MAX_TERMS
from gbla.kernels.simd.products import subtract_dense
from schedulers.compiled.atomics import clock
from schedulers.compiled.jit import compiled

_PRIME = 65521
_CALLS = 16  # between two looks at the clock
_CHUNK = 1 << 14  # words, likewise


def product_operands() -> tuple[np.ndarray, ...]:
    """Return the four arrays that `multiply` takes: random, and together some 33 KiB."""
    random = np.random.default_rng(0)
    lengths = 2 * STRIP, 2 * STRIP * MAX_TERMS, 2 * MAX_TERMS, 2 * MAX_TERMS
    return tuple(random.integers(-(_PRIME // 2), _PRIME // 2, n, np.int16) for n in lengths)


@compiled
def multiply(
    rows: np.ndarray,
    sources: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Count the products modulo a 16-bit prime that the reduction's dense inner loop takes.

    The arrays are as `subtract_dense` wants them for MAX_TERMS terms, which bounds its sums.
    """
    calls, now = 0, clock()
    while now < start:
        now = clock()
    while now < stop:
        for _ in range(_CALLS):
            subtract_dense(rows, sources, first, second, MAX_TERMS, _PRIME)
        calls, now = calls + _CALLS, clock()
    return calls * 2 * len(sources), now


@compiled
def stream(words: np.ndarray, place: np.ndarray, start: int, stop: int) -> tuple[int, int]:
    """Count the bytes read from the int64 `words`, going round them from the index `place[0]`.

    `place[0]` is left where the next call should go on, so that it finds nothing in the cache.
    `place[1]` takes the sum, which may wrap, so that the compiler cannot leave the reading out.
    """
    count, total, index, now = 0, 0, place[0], clock()
    while now < start:
        now = clock()
    while now < stop:
        chunk = words[index : index + _CHUNK]
        for offset in range(len(chunk)):
            total += chunk[offset]
        index = index + _CHUNK if index + _CHUNK < len(words) else 0
        count, now = count + len(chunk), clock()
    place[0], place[1] = index, total
    return 8 * count, now

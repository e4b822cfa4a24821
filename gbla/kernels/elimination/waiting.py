"""The paper's parallel elimination of D, by identical workers that share a waiting list.

The multilines before `shared[LAST]` are finished, and their pivots are read-only. The multiline at
`shared[LAST]` is *next in turn*. A worker takes a multiline and reduces it by the finished ones
that have not been applied to it yet. If it is next in turn it becomes a pivot; otherwise, unless it
has become zero, it goes on the waiting list. With t for `trigger`, a worker takes

1. the earliest waiting multiline that can make progress, if that one is next in turn, if the worker
   has just finished one, or if it has added t in a row to the list;
2. otherwise an untouched one, unless it has added t in a row;
3. otherwise any waiting multiline that can make progress.

The multiline that is next in turn is always either being worked on or free for any worker to take.
So one worker finishes the job even if the others start only when it has returned.
"""

import numpy as np

from gbla.kernels.elimination.structured import StructuredArrays, StructuredSizes, reduce_multiline
from gbla.kernels.primitives import kernel, named
from schedulers.compiled.atomics import (
    atomic_add,
    atomic_load,
    atomic_store,
    back_off,
    compare_and_swap,
)

KINDS = ("sequential", "worker")
SEQUENTIAL, WORKER = range(len(KINDS))
# The words of `shared`: the lock; the first multiline that is not finished, and the first that no
# worker has taken; the list's length, and its greatest length; the times that the lock was busy.
LOCK, LAST, UNTOUCHED, WAITING, PEAK, LOCK_WAITS, SHARED_WORDS = range(7)
_TAKEN, _LISTED, _FINISHED = range(3)  # a multiline's status


@kernel
def _lock(shared: np.ndarray) -> None:
    """Wait for the lock and take it. Storing 0 in `shared[LOCK]` releases it."""
    attempts = 0
    while atomic_load(shared, LOCK) or not compare_and_swap(shared, LOCK, 0, 1):
        attempts = back_off(attempts)
    if attempts:
        atomic_add(shared, LOCK_WAITS, 1)


@kernel
def _take(a: StructuredArrays, s: StructuredSizes, added: int) -> int:
    """Take a multiline by the rules above and return its number, or -1 if there is none for now.

    The caller holds the lock, and has just added `added` untouched multilines in a row to the list.
    """
    shared, last = a.shared, a.shared[LAST]
    triggered = added >= s.trigger and shared[WAITING] > 0
    untouched_left = shared[UNTOUCHED] < s.multilines
    if shared[WAITING]:
        any_will_do = added == 0 or triggered or not untouched_left
        for target in range(last, shared[UNTOUCHED] if any_will_do else last + 1):
            if a.status[target] == _LISTED and (target == last or a.applied[target] < last):
                a.status[target] = _TAKEN
                shared[WAITING] -= 1
                return target
    if triggered or not untouched_left:
        return -1
    shared[UNTOUCHED] += 1
    return shared[UNTOUCHED] - 1


@kernel
def _work(
    a: StructuredArrays, s: StructuredSizes, scratch: np.ndarray, cancelled: np.ndarray
) -> None:
    """Take and reduce multilines until all are finished, or the job is cancelled."""
    shared, added, attempts = a.shared, 0, 0
    while atomic_load(shared, LAST) < s.multilines and not atomic_load(cancelled, 0):
        _lock(shared)
        fresh = shared[UNTOUCHED]
        target, last = _take(a, s, added), shared[LAST]
        atomic_store(shared, LOCK, 0)
        if target < 0:  # wait for a new pivot, but look again after 64 rounds at the latest
            while atomic_load(shared, LAST) == last < s.multilines and attempts % 64 < 63:
                attempts = back_off(attempts)
            attempts += 1
            continue
        attempts = 0
        finished = reduce_multiline(a, s, target, a.applied[target], last, scratch)
        added = added + 1 if target == fresh and not finished else 0
        _lock(shared)
        if finished:
            a.status[target], last = _FINISHED, shared[LAST]
            while last < s.multilines and a.status[last] == _FINISHED:
                last += 1
            atomic_store(shared, LAST, last)
        else:
            a.status[target], a.applied[target] = _LISTED, last
            shared[WAITING] += 1
            shared[PEAK] = max(shared[PEAK], shared[WAITING])
        atomic_store(shared, LOCK, 0)


@kernel
def structured_task(
    a: StructuredArrays, task: np.ndarray, scratch: np.ndarray, cancelled: np.ndarray
) -> int:
    """Run the task (SEQUENTIAL, count) or (WORKER, 0).

    SEQUENTIAL finishes the first `count` multilines. It must end before any WORKER starts, and it
    needs all the arrays but `sizes` and `dense` to be zero. Any number of WORKER tasks then finish
    the rest.
    """
    s = named(a.sizes, StructuredSizes)
    if task[0] == WORKER:
        _work(a, s, scratch, cancelled)
        return 0
    for target in range(task[1]):
        if atomic_load(cancelled, 0):
            break
        reduce_multiline(a, s, target, np.int64(0), target, scratch)
        a.shared[LAST] = target + 1  # for a progress bar
    a.shared[LAST] = a.shared[UNTOUCHED] = task[1]
    return 0

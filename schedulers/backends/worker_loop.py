"""The loop of a real worker, thread or process, under any policy.

A policy that is not concurrent is called under one lock, which a worker takes once for each task:
to release that task's successors and to take the next. The workers share one array of *signals*:

    | lock | ready tasks | finished tasks | for each worker, whether it has given up hope |

A worker adds its tasks to `finished` only when it falls idle, so busy workers share no counter.
One that has asked in vain `_PATIENCE` times, while `finished` stood still, writes that number plus
one as its own signal. When all have, no task is running and none will ever be given.
"""

import numpy as np

from schedulers.compiled.atomics import back_off
from schedulers.compiled.jit import compiled
from schedulers.compiled.native import LINE, current_cpu, words_at
from schedulers.policies.atomics import atomic_add, atomic_load, compare_and_swap, publish
from schedulers.policies.binding import (
    CONCURRENT,
    CPUS,
    KNOWN_CPUS,
    TASKS,
    WORKERS,
    Bound,
    Stalled,
    pointer,
    pop,
    push_roots,
    release,
)
from schedulers.tasks.job import is_cancelled, run_task

_LOCK, _READY, _FINISHED, _HOPELESS = range(0, 8 * LINE, 2 * LINE)
_PATIENCE = 2500  # attempts, which with `back_off` take about two seconds


def begin(bound: Bound) -> np.ndarray:
    """Push the tasks that are ready at the start, and return the signals."""
    signals = np.zeros(_HOPELESS + bound.view.workers, np.int64)
    signals[_READY] = push_roots(bound.words)
    return signals


@compiled
def serve(context: np.ndarray, bound: np.ndarray, shared: np.ndarray, worker: int) -> None:
    """Run tasks until all have finished or the job is cancelled. The caller cancels on an error."""
    words, signals = pointer(bound), pointer(shared)
    locked, cpus = words[CONCURRENT] == 0, words_at(words[CPUS])
    task = -1  # that this worker has run, and whose successors it has not yet released
    unreported = attempts = in_vain = seen = 0
    while not is_cancelled(context):
        if words[CPUS] and not unreported % 16:  # a worker that is not pinned moves
            cpu = current_cpu()
            if (cpu != cpus[worker]) & (cpu >= 0) & (cpu < words[KNOWN_CPUS]):
                publish(cpus, worker, cpu)
        if not locked or task >= 0 or atomic_load(signals, _READY):
            if locked and (
                atomic_load(signals, _LOCK) or not compare_and_swap(signals, _LOCK, 0, 1)
            ):
                attempts = back_off(attempts)
                continue
            pushed = release(words, task, worker) if task >= 0 else 0
            task = pop(words, worker)
            if locked:
                if pushed != (task >= 0):
                    publish(signals, _READY, signals[_READY] + pushed - (task >= 0))
                publish(signals, _LOCK, 0)
        if task >= 0:
            if in_vain >= _PATIENCE:
                publish(signals, _HOPELESS + worker, 0)
            if not run_task(context, task, worker):
                return
            unreported, attempts, in_vain = unreported + 1, 0, 0
            continue
        if unreported:
            atomic_add(signals, _FINISHED, unreported)
            unreported = attempts = 0
        finished = atomic_load(signals, _FINISHED)
        if finished == words[TASKS]:
            return
        in_vain, seen = in_vain + 1 if finished == seen else 0, finished
        if in_vain >= _PATIENCE:
            publish(signals, _HOPELESS + worker, finished + 1)
            other = 0
            while atomic_load(signals, _HOPELESS + other) == finished + 1:
                other += 1
                if other == words[WORKERS]:
                    raise Stalled
        attempts = back_off(attempts)

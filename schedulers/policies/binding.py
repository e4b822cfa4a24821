"""A policy bound to one graph, and the three calls by which a worker or an event loop drives it.

    bound = bind(policy, graph, seats, locate)
    with bound.explaining():
        loop(bound.words, bound.waiting, ...)      # compiled; it calls the functions below

`waiting[task]` starts as the number of its dependencies. The loop pushes the tasks for which that
is zero with `push_roots`, or one by one with `push`. When a task ends, `release` counts down its
successors and pushes those that reach zero. A loop that submits tasks over time adds one to every
count, takes it off as it submits, and calls `push` if that leaves zero. `pop` checks what the
policy gives and marks it as taken, by setting its count to -1 less the worker.

A worker whose task has ended calls `release` and then `pop`, always. Idle workers are asked again,
after any push, pop or lapse of time, while some task has been pushed and not taken.
"""

import operator
from array import array
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from schedulers.compiled.jit import compiled, internal
from schedulers.compiled.native import words_at
from schedulers.policies.atomics import atomic_add, compare_and_swap
from schedulers.policies.compiling import (
    ENTRY_ARGUMENTS,
    check_definition,
    compiled_entry,
    fields_used,
    python_entry,
)
from schedulers.policies.definition import PolicyError, TaskPolicy, is_concurrent
from schedulers.policies.homes import Locate
from schedulers.policies.state import Form, flatten
from schedulers.policies.view import SLOTS, TABLE_WORDS, Seats, View
from schedulers.tasks.graph import Graph
from schedulers.tasks.job import address_of

# A bound policy's words. The table that its entry takes follows them.
_ENTRY, TASKS, WORKERS, CONCURRENT, _DESCENDING, WAITING, _START, _SUCCESSORS = range(8)
CPUS, KNOWN_CPUS, _TRUSTED, _FAULT, _FAULTY_TASK, _FAULTY_WORKER, _TABLE = range(8, 15)
_RAISED, _REFUSED = 1, 2
_BLANK = bytes(8 * (_TABLE + TABLE_WORDS))
ALWAYS_USED = ("_waiting", "successor_start", "successors")


class Stalled(Exception):
    """For a loop to raise if no task is running and the policy gives none of those that it has."""


class _Refused(Exception):
    """The policy gave a task that cannot be run."""


@intrinsic
def _call(typing: Any, words: Any, task: Any, worker: Any) -> Any:
    """Call the policy's entry. If it raises an exception, note the call and pass that on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words, task, worker = arguments
        convention = context.call_conv
        shape = convention.get_function_type(numba.int64, ENTRY_ARGUMENTS).as_pointer()
        entry = builder.inttoptr(builder.load(cgutils.gep(builder, words, _ENTRY)), shape)
        given = cgutils.gep(builder, words, _TABLE), task, worker
        status, result = convention.call_function(
            builder, entry, numba.int64, ENTRY_ARGUMENTS, given
        )
        with cgutils.if_unlikely(builder, status.is_error):
            for place, value in enumerate((task.type(_RAISED), task, worker), _FAULT):
                builder.store(value, cgutils.gep(builder, words, place))
            convention.return_status_propagate(builder, status)
        return result

    return numba.int64(words, numba.int64, numba.int64), emit


@intrinsic
def pointer(typing: Any, words: Any) -> Any:
    """Return `Bound.words` as the pointer that the calls take, which has no count of references."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(signature.args[0])(context, builder, arguments[0]).data

    return numba.types.CPointer(numba.int64)(words), emit


@internal
def push(words: Any, task: int, worker: int) -> None:
    """Give the policy a task whose count is zero. `worker` must be one of the view's."""
    _call(words, task, worker)


@internal(forceinline=True)
def pop(words: Any, worker: int) -> int:
    """Return the task that the policy gives a worker, marked as taken, or -1."""
    task = _call(words, -1, worker)
    if (task == -1) | (words[_TRUSTED] != 0):
        return task
    waiting = words_at(words[WAITING])
    if task >= 0 and task < words[TASKS]:
        if words[CONCURRENT]:
            if compare_and_swap(waiting, task, 0, -1 - worker):
                return task
        elif not waiting[task]:
            waiting[task] = -1 - worker
            return task
    words[_FAULT], words[_FAULTY_TASK], words[_FAULTY_WORKER] = _REFUSED, task, worker
    raise _Refused


@internal(forceinline=True)
def release(words: Any, task: int, worker: int) -> int:
    """Push the tasks that the end of `task` makes ready, and return how many they are."""
    waiting, successors = words_at(words[WAITING]), words_at(words[_SUCCESSORS])
    first, stop = words_at(words[_START])[task], words_at(words[_START])[task + 1]
    concurrent, descending, pushed = words[CONCURRENT], words[_DESCENDING], 0
    for index in range(first, stop):
        later = successors[first + stop - 1 - index if descending else index]
        if concurrent:
            left = atomic_add(waiting, later, -1)
        else:
            left = waiting[later]
            waiting[later] = left - 1
        if left == 1:
            _call(words, later, worker)
            pushed += 1
    return pushed


@compiled
def push_roots(bound: np.ndarray) -> int:
    """Push the tasks without dependencies, for the workers in turn, and return their number.

    This alone takes `Bound.words` itself, so that Python can call it too.
    """
    words = pointer(bound)
    waiting, pushed, worker = words_at(words[WAITING]), 0, 0
    for index in range(words[TASKS]):
        task = words[TASKS] - 1 - index if words[_DESCENDING] else index
        if not waiting[task]:
            _call(words, task, worker)
            pushed, worker = pushed + 1, worker + 1 if worker + 1 < words[WORKERS] else 0
    return pushed


class Bound:
    """A policy's class, a view and a state, and the `words` by which compiled code finds them.

    What a `trusted` policy gives is neither checked nor marked, so it must not use `worker_of`.
    """

    def __init__(self, policy: Any, view: View, state: Any, trusted: bool = False) -> None:
        self.policy, self.view, self.state = policy, view, state
        self.waiting = view._waiting
        self.form: Form | None = None
        words, fields = array("q", _BLANK), fields_used(policy)
        state_words: list[int] = []
        if policy.compiled:
            for name in fields:
                value, slot = getattr(view, name), _TABLE + SLOTS[name]
                if isinstance(value, int):
                    words[slot] = value
                else:
                    words[slot], words[slot + 1] = address_of(value), len(value)
                    words[slot + 2] = value.shape[-1]
            try:
                form = flatten(state, state_words)
            except TypeError as error:
                raise ValueError(
                    f"policy {policy.__name__}: {error}; "
                    "to run it as plain Python, give the class `compiled = False`"
                ) from None
            words[_ENTRY], self.form = compiled_entry(policy, form), form
        else:
            self._function = _in_python(policy, state, view)
            state_words.append(id(self._function))
            words[_ENTRY] = python_entry()
        words[TASKS], words[WORKERS], words[_TRUSTED] = view.tasks, view.workers, trusted
        words[CONCURRENT], words[_DESCENDING] = bool(view.concurrent), bool(policy.descending)
        words[WAITING], words[_START] = address_of(self.waiting), address_of(view.successor_start)
        words[_SUCCESSORS] = address_of(view.successors)
        if "_cpu" in fields:
            words[CPUS], words[KNOWN_CPUS] = address_of(view._cpu), view._known_cpus
        words.extend(state_words)
        self.words = np.frombuffer(words, np.int64)

    @property
    def time(self) -> np.ndarray:
        """One word, in which a simulator keeps the nanoseconds that `View.now` reports."""
        return self.view._time

    def explaining(self) -> "Bound":
        """Return a context that turns what a loop raises because of the policy into PolicyError."""
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if isinstance(error, Exception) and (what := self._fault(error)):
            text = f"policy {self.policy.__name__} {what}, in graph {self.view.name!r}"
            if isinstance(error, Stalled | _Refused):
                raise PolicyError(text) from None
            hint = "; `compiled = False` shows the line" * self.policy.compiled
            raise PolicyError(f"{text}: {type(error).__name__}: {error}{hint}") from error

    def _fault(self, error: Exception) -> str:
        fault, task, worker = self.words[_FAULT:_TABLE].tolist()
        if isinstance(error, Stalled):
            lost = np.flatnonzero(self.waiting == 0).tolist()
            listed = ", ".join(map(str, lost[:5])) + (
                f" and {len(lost) - 5} more" * (len(lost) > 5)
            )
            return (
                f"lost task{'s' * (len(lost) > 1)} {listed}: "
                "every worker is idle, and pop does not return what push was given"
            )
        if isinstance(error, _Refused):
            if not 0 <= task < self.view.tasks:
                return f"gave worker {worker} the number {task}, which is neither a task nor -1"
            if self.waiting[task] < 0:
                first = -1 - self.waiting[task]
                return f"gave task {task} twice, to worker {first} and then to worker {worker}"
            return f"gave worker {worker} task {task} before it was ready"
        if fault:
            call = "pop" if task < 0 else f"push of task {task}"
            return f"raised an exception in {call} for worker {worker}"
        return ""


def _in_python(policy: Any, state: Any, view: View) -> Any:
    give, take = (getattr(each, "py_func", each) for each in (policy.push, policy.pop))

    def call(task: int, worker: int) -> int:
        if task >= 0:
            give(state, view, task, worker)
            return task
        taken = take(state, view, worker)
        if not hasattr(taken, "__index__") or abs(taken) >> 63:
            raise TypeError(f"pop must return a task or -1, and returned {taken!r}")
        return operator.index(taken)

    return call


def set_up(
    policy: TaskPolicy, graph: Graph, seats: Seats, locate: Locate | None = None
) -> tuple[View, Any]:
    """Return the view of a graph, and the policy's state for it."""
    everyone = len(seats.node_distance) > 1 if policy.wakes_all is None else policy.wakes_all
    if not everyone and 0 < len(graph) < len(seats.cpu):
        seats = Seats(seats.cpu[: len(graph)], *seats[1:])
    view = View(graph, seats, locate, is_concurrent(policy))
    try:
        return view, policy.setup(view)
    except MemoryError:
        raise
    except Exception as error:
        raise PolicyError(
            f"policy {type(policy).__name__} raised an exception in setup, "
            f"in graph {graph.name!r}: {type(error).__name__}: {error}"
        ) from error


def bind(policy: TaskPolicy, graph: Graph, seats: Seats, locate: Locate | None = None) -> Bound:
    """Set a policy up for a graph, and compile or load it. `view.workers` workers take part."""
    check_definition(type(policy))
    return Bound(type(policy), *set_up(policy, graph, seats, locate))

"""Queues, heaps and deques of tasks, for compiled and plain Python policies alike.

A container is one int64 array, so that worker processes can share it. It has `count` members, each
with a header on cache lines of its own, and then room for the tasks:

    | count, tasks, where the room starts, a deque's capacity | header 0 | header 1 | ... | room |

Queues and heaps link their tasks through one node for each task, so that any number of members
costs no more room than one. In compiled code a container is a pointer and the place of one header.
"""

import copy
import operator
from typing import Any, ClassVar, Self

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from schedulers.compiled.atomics import back_off
from schedulers.compiled.native import LINE
from schedulers.machine.memory import LARGE, Pages
from schedulers.policies.atomics import atomic_load, atomic_store, compare_and_swap, publish
from schedulers.policies.methods import expose
from schedulers.policies.view import View
from schedulers.tasks.job import address_of

_COUNT, _TASKS, _ROOM, _CAPACITY = range(4)
_HEADER = 2 * LINE  # processors fetch cache lines in pairs
_LOCK, _SIZE, _FIRST, _LAST = range(4)  # the header of a queue or a heap
_TOP, _BOTTOM = 0, LINE  # the header of a deque
_CHILD, _SIBLING, _KEY, _NODE = range(4)  # a heap's node
_OUTSIDE, _END = 0, 1  # in place of a link


def _new_words(head: int, room: int, rings: bool) -> np.ndarray:
    """Return zeros that start on a cache line. The room of rings is left untouched instead."""
    if rings and 8 * room >= LARGE:  # huge pages would be wasted
        return Pages(8 * (head + room)).view(8 * (head + room)).view(np.int64)
    words = (np.empty if rings else np.zeros)(head + room + LINE, np.int64)
    words = words[-address_of(words) // 8 % LINE :]
    if rings:
        words[:head] = 0
    return words


class Container:
    """What the three have in common. `words` is the array, and `own` the place of a header."""

    kind: ClassVar[str]
    _node_words: ClassVar[int]

    def __init__(self, view: View, count: int = 1) -> None:
        if count < 1:
            raise ValueError(f"a {type(self).__name__} needs a count of at least 1, not {count}")
        self.own, self.locked = _HEADER, view.concurrent
        room = _HEADER * (1 + count)
        # A deque's room is a ring, whose length is a power of two.
        capacity = self._node_words * view.tasks or max(LINE, 1 << (view.tasks - 1).bit_length())
        rings = not self._node_words
        self.words = words = _new_words(room, capacity * (count if rings else 1), rings)
        words[_COUNT], words[_TASKS] = count, view.tasks
        words[_ROOM], words[_CAPACITY] = room, capacity

    @property
    def reals(self) -> np.ndarray:
        """The same memory as floating-point numbers."""
        return self.words.view(np.float64)

    def __getitem__(self, index: int) -> Self:
        if not 0 <= index < self.words[_COUNT]:
            raise IndexError(_NO_MEMBER)
        member = copy.copy(self)
        member.own = _HEADER * (1 + index)
        return member

    def size(self) -> int:
        """Return the number of tasks, which other workers may be changing."""
        return atomic_load(self.words, self.own + _SIZE)


_NO_MEMBER = "the index of a queue, heap or deque is not below its count"
_NO_TASK = "a number that is not a task was pushed"
_TWICE = "a task was pushed on a queue or heap that still holds it"


def _lock(container: Container) -> None:
    """Take the lock of a queue or a heap, if the policy is concurrent, and so never in Python."""


class Queue(Container):
    """Tasks in the order of their arrival. `Queue(view, n)` is n queues, `queues[k]` the k-th.

    Any worker may push and pop. A task can be in only one of the n queues at a time.
    """

    kind, _node_words = "Queue", 1

    def push(self, task: int) -> None:
        """Add a task at the end."""
        words, own = self.words, self.own
        if task < 0 or task >= words[_TASKS]:
            raise IndexError(_NO_TASK)
        node = words[_ROOM] + task
        if words[node] != _OUTSIDE:
            raise ValueError(_TWICE)
        words[node] = _END
        _lock(self)
        words[words[own + _LAST] if words[own + _SIZE] else own + _FIRST] = node
        words[own + _LAST] = node
        publish(words, own + _SIZE, words[own + _SIZE] + 1)
        publish(words, own + _LOCK, 0)

    def pop(self) -> int:
        """Remove and return the oldest task, or -1 if there is none."""
        words, own, task = self.words, self.own, -1
        if atomic_load(words, own + _SIZE):
            _lock(self)
            if words[own + _SIZE]:
                node = words[own + _FIRST]
                words[own + _FIRST], words[node] = words[node], _OUTSIDE
                publish(words, own + _SIZE, words[own + _SIZE] - 1)
                task = node - words[_ROOM]
            publish(words, own + _LOCK, 0)
        return task


class Heap(Container):
    """Tasks by a key, the least first. `Heap(view, n)` is n heaps, and `heaps[k]` the k-th.

    Any worker may push and pop. A task can be in only one of the n heaps at a time. These are
    pairing heaps: a push takes constant time, and a pop logarithmic time on average.
    """

    kind, _node_words = "Heap", _NODE

    def _link(self, one: int, other: int) -> int:
        """Make the later of two trees the first child of the earlier, and return that."""
        words, first, second = self.words, self.reals[one + _KEY], self.reals[other + _KEY]
        if (second < first) | ((second == first) & (other < one)):
            one, other = other, one
        words[other + _SIBLING] = words[one + _CHILD]
        words[one + _CHILD] = other
        return one

    def push(self, task: int, key: float) -> None:
        """Add a task. Keys are compared as float64, and of equals the lowest task is first."""
        words, own = self.words, self.own
        if task < 0 or task >= words[_TASKS]:
            raise IndexError(_NO_TASK)
        node = words[_ROOM] + _NODE * task
        if words[node + _CHILD] != _OUTSIDE:
            raise ValueError(_TWICE)
        words[node + _CHILD] = _END
        self.reals[node + _KEY] = key
        _lock(self)
        size = words[own + _SIZE]
        words[own + _FIRST] = self._link(words[own + _FIRST], node) if size else node
        publish(words, own + _SIZE, size + 1)
        publish(words, own + _LOCK, 0)

    def pop(self) -> int:
        """Remove and return the task with the least key, or -1 if there is none."""
        words, own = self.words, self.own
        if not atomic_load(words, own + _SIZE):
            return -1
        _lock(self)
        task = -1
        if words[own + _SIZE]:
            root = words[own + _FIRST]
            child, pairs = words[root + _CHILD], _END
            while child != _END:  # link the children in pairs, from the first
                tree, child = child, words[child + _SIBLING]
                if child != _END:
                    second, child = child, words[child + _SIBLING]
                    tree = self._link(tree, second)
                words[tree + _SIBLING], pairs = pairs, tree
            while pairs != _END and words[pairs + _SIBLING] != _END:  # and those from the last
                second = words[pairs + _SIBLING]
                rest = words[second + _SIBLING]
                pairs = self._link(pairs, second)
                words[pairs + _SIBLING] = rest
            words[own + _FIRST], words[root + _CHILD] = pairs, _OUTSIDE
            publish(words, own + _SIZE, words[own + _SIZE] - 1)
            task = (root - words[_ROOM]) // _NODE
        publish(words, own + _LOCK, 0)
        return task


class Deque(Container):
    """A deque for work stealing. `Deque(view, n)` is n deques, and `deques[k]` the k-th.

    These are the deques of Chase and Lev, which have no lock. So in a concurrent policy only one
    worker may `push` and `pop` on each, while any may `steal`.
    """

    kind, _node_words = "Deque", 0

    def _slot(self, position: int) -> int:
        capacity = self.words[_CAPACITY]
        return self.words[_ROOM] + (self.own // _HEADER - 1) * capacity + (position & capacity - 1)

    def size(self) -> int:
        top = atomic_load(self.words, self.own + _TOP)
        return max(0, atomic_load(self.words, self.own + _BOTTOM) - top)

    def push(self, task: int) -> None:
        """Add a task as the newest."""
        words, own = self.words, self.own
        bottom = words[own + _BOTTOM]
        if bottom - atomic_load(words, own + _TOP) >= words[_CAPACITY]:
            raise ValueError("a deque was given more tasks than the graph has")
        publish(words, self._slot(bottom), task)
        publish(words, own + _BOTTOM, bottom + 1)

    def pop(self) -> int:
        """Remove and return the newest task, or -1 if there is none."""
        words, own = self.words, self.own
        last = words[own + _BOTTOM] - 1
        top = atomic_load(words, own + _TOP)
        if top >= last:  # the owner takes an only task as a thief would, which needs no fence
            won = top == last and compare_and_swap(words, own + _TOP, top, top + 1)
            return words[self._slot(last)] if won else -1
        atomic_store(words, own + _BOTTOM, last)  # which must be seen before the top is read
        top, task = atomic_load(words, own + _TOP), words[self._slot(last)]
        if top >= last:  # the thieves have taken the others meanwhile
            if top > last or not compare_and_swap(words, own + _TOP, top, top + 1):
                task = -1
            publish(words, own + _BOTTOM, last + 1)
        return task

    def steal(self) -> int:
        """Remove and return the oldest task, or -1 if there is none or another worker got it."""
        words, own = self.words, self.own
        top = atomic_load(words, own + _TOP)
        if top >= atomic_load(words, own + _BOTTOM):
            return -1
        task = atomic_load(words, self._slot(top))
        return task if compare_and_swap(words, own + _TOP, top, top + 1) else -1


# The same classes in compiled code.

_WORDS = numba.types.CPointer(numba.int64)


class ContainerType(numba.types.Type):
    def __init__(self, locked: bool) -> None:
        self.locked = locked
        super().__init__(("Concurrent" if locked else "") + type(self).__name__)


class _Layout(models.StructModel):
    def __init__(self, manager: Any, kind: ContainerType) -> None:
        members = [("words", _WORDS), ("reals", numba.types.CPointer(numba.float64))]
        super().__init__(manager, kind, [*members, ("own", numba.int64)])


def _numba_class(python_class: type[Container], *methods: str) -> type[ContainerType]:
    numba_class = type(python_class.__name__, (ContainerType,), {})
    register_model(numba_class)(_Layout)
    for member in ("words", "reals", "own"):
        make_attribute_wrapper(numba_class, member, member)
    expose(numba_class, python_class, ("push", "pop", "size", *methods))
    return numba_class


NUMBA_CLASSES = {
    "Queue": _numba_class(Queue),
    "Heap": _numba_class(Heap, "_link"),
    "Deque": _numba_class(Deque, "_slot", "steal"),
}


def container_at(context: Any, builder: Any, kind: ContainerType, address: Any, own: Any) -> Any:
    """Emit a member of the container whose array is at an address."""
    container = cgutils.create_struct_proxy(kind)(context, builder)
    container.words = builder.inttoptr(address, container.words.type)
    container.reals = builder.inttoptr(address, container.reals.type)
    container.own = own
    return container._getvalue()


@type_callable(operator.getitem)
def _type_member(context: Any) -> Any:
    def typer(container: Any, index: Any) -> Any:
        fits = isinstance(container, ContainerType) and isinstance(index, numba.types.Integer)
        return container if fits else None

    return typer


@lower_builtin(operator.getitem, ContainerType, numba.types.Integer)
def _member_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    member = cgutils.create_struct_proxy(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], numba.int64)
    count = builder.load(cgutils.gep(builder, member.words, _COUNT))
    with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", index, count)):
        context.call_conv.return_user_exc(builder, IndexError, (_NO_MEMBER,))
    member.own = builder.mul(builder.add(index, index.type(1)), index.type(_HEADER))
    return member._getvalue()


def _acquire(container: Container) -> None:
    words, lock, attempts = container.words, container.own + _LOCK, 0
    while atomic_load(words, lock) or not compare_and_swap(words, lock, 0, 1):
        attempts = back_off(attempts)


type_callable(_lock)(lambda context: lambda container: numba.void)


@lower_builtin(_lock, ContainerType)
def _emit_lock(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    if signature.args[0].locked:
        context.compile_internal(builder, _acquire, signature, arguments)
    return context.get_dummy_value()

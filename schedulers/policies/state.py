"""A compiled policy's state as a row of words, from which compiled code makes it again.

A container is its address, an array its address and shape, and a number its own bits. The state's
*form* is all else about it, and decides what is compiled.
"""

import collections
import copy
import functools
import struct
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from numba.core import cgutils

from schedulers.policies.containers import NUMBA_CLASSES, Container, ContainerType, container_at
from schedulers.policies.methods import array_at
from schedulers.tasks.job import address_of

Form = tuple[Any, ...]


def flatten(state: Any, words: list[int]) -> Form:
    """Append the words of a state, and return its form."""
    if isinstance(state, Container):
        words += address_of(state.words), state.own
        return ("container", state.kind, state.locked)
    if isinstance(state, np.ndarray):
        if not (state.ndim and state.flags.c_contiguous and state.dtype.kind in "biufc"):
            raise TypeError("an array of its state is not a contiguous array of numbers")
        words += address_of(state), *state.shape
        return ("array", state.dtype, state.ndim, not state.flags.writeable)
    if isinstance(state, tuple):
        return ("tuple", getattr(state, "_fields", None), *[flatten(part, words) for part in state])
    if isinstance(state, bool | np.bool_):
        words.append(int(state))
        return ("bool",)
    if isinstance(state, int | np.integer):
        words.append(int(state))
        return ("int",)
    if isinstance(state, float | np.floating):
        words += struct.unpack("q", struct.pack("d", state))
        return ("float",)
    raise TypeError(
        f"its state holds a {type(state).__name__}, and compiled code takes only a Queue, Heap or "
        "Deque, NumPy arrays, numbers and tuples of these"
    )


@functools.cache
def named_tuple(fields: tuple[str, ...]) -> Any:
    """Return a class with these fields, to stand for one that another process cannot import."""
    return collections.namedtuple("State", fields)


class Named(list[Any]):
    """A named tuple's fields and then its members, in a form that any process can unpickle."""


def with_arrays(state: Any, replace: Callable[[Any], Any]) -> Any:
    """Return a state in which each array, and that of each container, is `replace(array)`.

    Named tuples become `Named`, and those become named tuples again.
    """
    if isinstance(state, Container):
        state = copy.copy(state)
        state.words = replace(state.words)
        return state
    if isinstance(state, Named):
        return named_tuple(state[0])(*[with_arrays(part, replace) for part in state[1:]])
    if isinstance(state, tuple):
        parts = [with_arrays(part, replace) for part in state]
        return Named([state._fields, *parts]) if hasattr(state, "_fields") else tuple(parts)
    return state if isinstance(state, int | float | np.generic) else replace(state)


def numba_type(form: Form) -> Any:
    """Return the type of a state."""
    match form:
        case ("container", kind, locked):
            return NUMBA_CLASSES[kind](locked)
        case ("array", dtype, ndim, readonly):
            return numba.types.Array(numba.from_dtype(dtype), ndim, "C", readonly)
        case ("tuple", fields, *parts):
            members = [numba_type(part) for part in parts]
            return numba.types.BaseTuple.from_types(members, fields and named_tuple(fields))
    return {"bool": numba.boolean, "int": numba.int64, "float": numba.float64}[form[0]]


def emit_state(context: Any, builder: Any, kind: Any, table: Any, places: Iterator[int]) -> Any:
    """Emit a state of this type, whose words are those of the table at the next `places`."""
    if isinstance(kind, numba.types.BaseTuple):
        parts = [emit_state(context, builder, part, table, places) for part in kind]
        return context.make_tuple(builder, kind, parts)
    slot = cgutils.gep(builder, table, next(places))
    if isinstance(kind, numba.types.Array):
        for _ in range(kind.ndim):
            next(places)
        return array_at(context, builder, kind, slot)
    word = builder.load(slot)
    if isinstance(kind, ContainerType):
        own = builder.load(cgutils.gep(builder, table, next(places)))
        return container_at(context, builder, kind, word, own)
    if kind == numba.float64:
        return builder.bitcast(word, context.get_value_type(kind))
    return context.cast(builder, word, numba.int64, kind)

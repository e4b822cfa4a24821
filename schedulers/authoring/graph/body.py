"""The one kernel of a `TaskGraph`, which calls the user's function for each kind of task.

A task's row of arguments holds its kind, and then the words of each argument:

    a view       the array's number, the offset in bytes, the shape, the strides
    a number     its bytes, in one word, or in two if it is complex
    text, None   nothing, since they are a part of the kind

The kernel is generated, in a module that is named after a hash of its content. So it is compiled
once for all graphs with the same functions and types, whatever their sizes.
"""

import collections
import functools
import pickle
import sys
import threading
import types
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from schedulers.authoring.graph.snapshot import Snapshot
from schedulers.compiled.jit import internal

_installing = threading.RLock()


class Kind(NamedTuple):
    """A function with the types of its arguments, which are Numba's, or else constants."""

    function: Any
    arguments: tuple[Any, ...]

    def places(self) -> Iterator[tuple[Any, int]]:
        """Yield each argument with the place of its first word in a task's row."""
        place = 1
        for argument in self.arguments:
            yield argument, place
            if isinstance(argument, numba.types.Array):
                place += 2 + 2 * argument.ndim
            elif isinstance(argument, numba.types.Type):
                place += 1 + (argument == numba.complex128)

    def types(self) -> tuple[Any, ...]:
        """Return the types for which the function is compiled."""
        known = numba.types.Type
        return tuple(one if isinstance(one, known) else numba.typeof(one) for one in self.arguments)


@intrinsic
def _argument(typing: Any, arrays: Any, task: Any, place: Any, wanted: Any) -> Any:
    """Return the view or the number of the wanted type whose words begin at task[place]."""
    result = wanted.instance_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(task)(context, builder, values[1]).data, [values[2]])
        if not isinstance(result, numba.types.Array):
            pointer = builder.bitcast(first, context.get_data_type(result).as_pointer())
            return context.unpack_value(builder, result, pointer, align=8)
        number, offset, *words = (
            builder.load(cgutils.gep(builder, first, k)) for k in range(2 + 2 * result.ndim)
        )
        members = cgutils.unpack_tuple(builder, values[0])
        starts = [context.make_array(arrays.dtype)(context, builder, one).data for one in members]
        table = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, starts))
        data = builder.gep(builder.load(cgutils.gep(builder, table, 0, number)), [offset])
        view = context.make_array(result)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(data, view.data.type),
            shape=words[: result.ndim],
            strides=words[result.ndim :],
            itemsize=context.get_abi_sizeof(context.get_data_type(result.dtype)),
            meminfo=None,
        )
        return view._getvalue()

    return result(arrays, task, numba.intp, wanted), emit


class _Recipe:
    """What makes a generated module again in another process."""

    def __init__(self, name: str, content: Any) -> None:
        self._name, self._content = name, functools.cache(content)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (self._name, self._content())


def _arrived(name: str, content: bytes) -> None:
    if name not in sys.modules:
        kinds, fields, is_lasting = pickle.loads(content)
        _install(name, kinds, fields, is_lasting, _Recipe(name, lambda: content))


def _install(
    name: str, kinds: Sequence[Kind], fields: Sequence[str], is_lasting: bool, recipe: _Recipe
) -> types.ModuleType:
    cpu_target.target_context.refresh()  # a user's cached code may call any of Numba's helpers
    module = types.ModuleType(name)
    scope, lines = vars(module), ["def body(arrays, task, scratch, cancelled):"]
    for number, kind in enumerate(kinds):
        scope[f"function_{number}"], arguments = kind.function, []
        for position, (argument, place) in enumerate(kind.places()):
            scope[label := f"argument_{number}_{position}"] = argument
            is_type = isinstance(argument, numba.types.Type)
            arguments.append(f"take(arrays, task, {place}, {label})" if is_type else label)
        lines.append(f"    if task[0] == {number}: function_{number}({', '.join(arguments)})")
    exec(compile("\n".join([*lines, "    return 0"]), "<the kernel of a graph>", "exec"), scope)
    scope.update(take=_argument, body=internal(scope["body"]), KINDS=kinds, RECIPE=recipe)
    scope["Arrays"] = collections.namedtuple("Arrays", fields, module=name)
    if is_lasting:
        scope["CACHED_WITH"] = __name__
    with _installing:
        return sys.modules.setdefault(name, module)


def generated(kinds: Sequence[Kind], fields: Sequence[str], **options: Any) -> Any:
    """Return the module with the kernel `body`, its tuple `Arrays`, and the `KINDS` as copied."""
    snapshot = Snapshot(**options)
    copies = [Kind(snapshot.function(kind.function), kind.arguments) for kind in kinds]
    name = "graph_" + snapshot.key([kind.arguments for kind in kinds], fields)
    if name in sys.modules:
        return sys.modules[name]
    snapshot.rename(name)
    content = copies, fields, snapshot.is_lasting

    def pickled() -> bytes:
        try:
            return snapshot.dumps(content)
        except Exception as error:  # whatever the user's globals raise
            raise ValueError(
                f"the tasks' functions cannot be sent to other processes ({error}); "
                "define them, and what they use, in a module that the script imports"
            ) from error

    return _install(name, *content, _Recipe(name, pickled))


def arguments_of(kind: Kind, row: np.ndarray, arrays: Sequence[np.ndarray]) -> list[Any]:
    """Return what the kernel would give the function of a task, from these arrays of bytes."""
    found = []
    for argument, place in kind.places():
        if isinstance(argument, numba.types.Array):
            number, offset, *words = row[place : place + 2 + 2 * argument.ndim].tolist()
            shape, strides = words[: argument.ndim], words[argument.ndim :]
            dtype, offset = numba.np.numpy_support.as_dtype(argument.dtype), offset * all(shape)
            argument = np.ndarray(shape, dtype, arrays[number], offset, strides)
        elif isinstance(argument, numba.types.Type):
            argument = np.frombuffer(row[place:], numba.np.numpy_support.as_dtype(argument), 1)[0]
        found.append(argument)
    return found

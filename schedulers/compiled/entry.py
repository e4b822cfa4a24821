"""The one compiled function that runs every task of a graph.

Its author writes a Numba function

    body(arrays, task, scratch, cancelled) -> int

where `arrays` is a named tuple of flat arrays, `task` is the task's row of int64 arguments,
`scratch` is the worker's own bytes (aligned to 64, of any content), and `cancelled[0]` turns
nonzero when a long task should give up. It returns 0, or a code of its own for failure.

Backends see only the address of a C function, the same for every kernel,

    int64 entry(int64 *table, int64 *task, uint8 *scratch, int64 *cancelled)

so that compiled backends never compile again for a new kernel. `table` holds the number of
arguments of a task and the size of the scratch space, then each array's address and length.
"""

import functools
import importlib
import threading
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from schedulers.compiled.code_cache import enable_caching

RAISED = -1  # the status of a task that raised an exception, which compiled callers would lose

_WORDS = numba.types.CPointer(numba.int64)
_SIGNATURE = numba.int64(_WORDS, _WORDS, numba.types.CPointer(numba.uint8), _WORDS)
_compiling = threading.Lock()


class Kernel(NamedTuple):
    """A body and the types of its arrays, by name, so that any process can compile or load it."""

    module: str
    name: str
    arrays: Any  # the class of the named tuple
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, body: Any, arrays: Any) -> "Kernel":
        """Describe the module-level Numba function `body`, for the named tuple `arrays`."""
        dtypes = tuple([array.dtype for array in arrays])
        return cls(body.__module__, body.__name__, type(arrays), dtypes)

    def address(self) -> int:
        """Return the address of the entry in this process, compiling or loading it at first."""
        with _compiling:
            return int(_compile(self).address)


def table(arrays: Sequence[np.ndarray], arguments: int, scratch_bytes: int) -> np.ndarray:
    """Return the table that an entry takes. It does not keep the arrays alive."""
    places = [word for array in arrays for word in (array.ctypes.data, len(array))]
    return np.array([arguments, scratch_bytes, *places], np.int64)


def _unpacker(kernel: Kernel) -> Any:
    """Return the intrinsic that turns a table into the kernel's named tuple."""
    members = [numba.types.Array(numba.from_dtype(d), 1, "C") for d in kernel.dtypes]
    result = numba.types.BaseTuple.from_types(members, kernel.arrays)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = []
        for index, member in enumerate(members):
            address, length = (
                builder.load(cgutils.gep(builder, arguments[0], 2 * index + k)) for k in (2, 3)
            )
            element = context.get_data_type(member.dtype)
            size = context.get_constant(numba.intp, context.get_abi_sizeof(element))
            array = context.make_array(member)(context, builder)
            data = builder.inttoptr(address, element.as_pointer())
            context.populate_array(
                array, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
            )
            arrays.append(array._getvalue())
        return context.make_tuple(builder, result, arrays)

    return intrinsic(lambda typing, words: (result(words), emit))


_body: Any = None  # each kernel has its own copy of _entry, with these two bound
_unpack: Any = None


def _entry(words: Any, task: Any, scratch: Any, cancelled: Any) -> int:
    try:
        return _body(
            _unpack(words),
            numba.carray(task, words[0]),
            numba.carray(scratch, words[1]),
            numba.carray(cancelled, 1),
        )
    except Exception:
        return RAISED


@functools.cache
def _compile(kernel: Kernel) -> Any:
    # A closure would defeat the disk cache, whose key includes the closure's cells.
    body = getattr(importlib.import_module(kernel.module), kernel.name)
    scope = globals() | {"_body": body, "_unpack": _unpacker(kernel)}
    entry = types.FunctionType(_entry.__code__, scope)
    codes = "".join(dtype.char for dtype in kernel.dtypes)
    entry.__qualname__ = f"{kernel.module.replace('.', '_')}_{kernel.name}_{codes}"
    return c_function(entry, _SIGNATURE, kernel.module)


def c_function(function: Any, signature: Any, module: str) -> Any:
    """Compile a function with C's calling convention, cached on disk as part of `module`."""
    result = CFunc(function, (signature.args, signature.return_type), locals={}, options={})
    enable_caching(result, function, module)
    result.compile()
    return result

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

import collections
import ctypes
import functools
import hashlib
import importlib
import threading
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from schedulers.compiled.code_cache import enable_caching
from schedulers.compiled.fingerprint import fingerprint
from schedulers.compiled.linking import Root

RAISED = -1  # the status of a task that raised an exception, which compiled callers would lose
TEXT_AT = -(2**62)  # an entry returns this plus the address of the exception's text, if it has that
TEXT_BYTES = 1024  # of that text, which is padded with zeros

_WORDS = numba.types.CPointer(numba.int64)
_SIGNATURE = numba.int64(_WORDS, _WORDS, numba.types.CPointer(numba.uint8), _WORDS)
_compiling = threading.Lock()
_texts: collections.deque[Any] = collections.deque(maxlen=4096)  # alive until they are copied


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


def _describe(error: BaseException) -> int:
    """Return the status that stands for an exception: TEXT_AT plus the address of its text."""
    text = type(error).__name__ + (f": {error}" if str(error) else "")
    _texts.append(buffer := ctypes.create_string_buffer(TEXT_BYTES))
    buffer.value = text.encode(errors="replace")[: TEXT_BYTES - 1].replace(b"\0", b" ")
    return TEXT_AT + ctypes.addressof(buffer)


def _explainer(context: Any, module: Any, status: Any) -> Any:
    """Emit the function that takes a failed call's status to `_describe`, or else returns 0.

    It needs the GIL. It stands alone because the code that Numba emits in it may return early.
    """
    word = context.get_value_type(numba.int64)
    shape = ir.FunctionType(word, [part.type for part in status])
    function = ir.Function(module, shape, module.get_unique_name("explain"))
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    python = context.get_python_api(builder)
    context.call_conv.raise_error(builder, python, status._make(function.args))
    parts = [cgutils.alloca_once_value(builder, python.get_null_object()) for _ in range(3)]
    shape = ir.FunctionType(ir.VoidType(), [part.type for part in parts])
    for name in ("PyErr_Fetch", "PyErr_NormalizeException"):
        builder.call(cgutils.get_or_insert_function(module, shape, name), parts)
    describe = python.unserialize(python.serialize_object(_describe))
    answer = python.call_function_objargs(describe, [builder.load(parts[1])])
    for taken in (describe, *map(builder.load, parts)):
        python.decref(taken)
    with builder.if_then(cgutils.is_null(builder, answer)):
        builder.ret(word(0))
    result = python.long_as_longlong(answer)
    python.decref(answer)
    builder.ret(result)
    return function


def _guard(body: Any) -> Any:
    """Return the intrinsic that calls `body`, and turns an exception into a status.

    Compiled `except` cannot see what it caught, so this does what Numba's own C callbacks do.
    """

    def typed(typing: Any, arrays: Any, task: Any, scratch: Any, cancelled: Any) -> Any:
        called = typing.resolve_function_type(
            numba.typeof(body), (arrays, task, scratch, cancelled), {}
        )
        result = body.overloads[called.args]

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            context.add_linking_libs([result.library])
            status, value = context.call_internal_no_propagate(
                builder, result.fndesc, called, arguments
            )
            value = context.cast(builder, value, called.return_type, numba.int64)
            outcome = cgutils.alloca_once_value(builder, value)
            with builder.if_then(status.is_error, likely=False):
                python = context.get_python_api(builder)
                held = python.gil_ensure()
                text = builder.call(_explainer(context, builder.module, status), status)
                python.err_clear()
                python.gil_release(held)
                known = builder.icmp_signed("!=", text, text.type(0))
                builder.store(builder.select(known, text, text.type(RAISED)), outcome)
            return builder.load(outcome)

        return numba.int64(*called.args), emit

    return intrinsic(typed)


_body: Any = None  # each kernel has its own copy of _entry, with these two bound
_unpack: Any = None


def _entry(words: Any, task: Any, scratch: Any, cancelled: Any) -> int:
    return _body(
        _unpack(words),
        numba.carray(task, words[0]),
        numba.carray(scratch, words[1]),
        numba.carray(cancelled, 1),
    )


@functools.cache
def _compile(kernel: Kernel) -> Any:
    # A closure would defeat the disk cache, whose key includes the closure's cells.
    module = importlib.import_module(kernel.module)
    scope = globals() | {"_body": _guard(getattr(module, kernel.name))}
    entry = types.FunctionType(_entry.__code__, scope | {"_unpack": _unpacker(kernel)})
    codes = "".join(dtype.char for dtype in kernel.dtypes)
    # The kernel's module need not import this one, so its fingerprint would miss an edit here.
    edition = hashlib.sha256(repr((fingerprint(__name__), kernel.dtypes)).encode()).hexdigest()
    name = f"{kernel.module.replace('.', '_')}_{kernel.name}"
    entry.__qualname__ = f"{name}_{codes[:24]}_{edition[:12]}"
    # A generated module has no file. If its name covers its content, it may borrow one.
    return c_function(entry, _SIGNATURE, vars(module).get("CACHED_WITH", kernel.module))


def c_function(function: Any, signature: Any, module: str) -> Any:
    """Compile a function with C's calling convention, cached on disk as part of `module`."""
    result = CFunc(function, (signature.args, signature.return_type), {}, {}, pipeline_class=Root)
    enable_caching(result, function, module)
    result.compile()
    return result

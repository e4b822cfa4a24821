"""Calling any routine of SciPy's BLAS and LAPACK from a task, in place and without the GIL."""

import ctypes
import re
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic, overload
from scipy.linalg import cython_blas, cython_lapack

_TYPES = {"int": numba.int32, "char": numba.uint8, "s": numba.float32, "d": numba.float64}
_TYPES |= {"float_complex": numba.complex64, "double_complex": numba.complex128}
_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_ROUTINES = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
for _name, _capsule in _ROUTINES.items():  # code that calls by name can be cached on disk
    binding.add_symbol(f"schedulers_{_name}", _address_of(_capsule, _name_of(_capsule)))


def blas(name: str, *arguments: Any) -> Any:
    """Call the BLAS or LAPACK routine `name`, with its Fortran arguments, from compiled code.

    Pass numbers and letters as they are, and arrays for vectors, matrices and outputs such as
    `info`, which is int32. The routine gets the address of an array's first element. It reads
    matrices by columns, so it sees a NumPy matrix in C order as the transpose.

    >>> import numba, numpy as np
    >>> @numba.njit
    ... def add_twice(x, y):
    ...     blas("daxpy", len(x), 2.0, x, 1, y, 1)
    >>> add_twice(np.ones(3), y := np.arange(3.0))
    >>> y
    array([2., 3., 4.])
    """
    raise TypeError("schedulers.blas can be called only from a task or another Numba function")


def _signature(name: str) -> list[Any]:
    """Return Numba's types for a routine's result and for what its arguments point to."""
    if name not in _ROUTINES:
        raise TypingError(f"BLAS and LAPACK have no routine {name!r}")
    words = re.findall(r"\w+", _name_of(_ROUTINES[name]).decode())
    words = [re.sub(r"__pyx_t_(.*(blas|lapack)_)?|blas_", "", word) for word in words]
    if words[0].endswith("complex") or not {*words} <= {"void", *_TYPES}:
        raise TypingError(f"{name} takes a function or returns a complex number, so it is left out")
    return [_TYPES.get(word, numba.void) for word in words]


@intrinsic(prefer_literal=True)
def _call(typing: Any, name: Any, given: Any) -> Any:
    if not isinstance(name, numba.types.StringLiteral):
        return None
    result, *wanted = _signature(routine := name.literal_value)
    if len(given) != len(wanted):
        raise TypingError(f"{routine} takes {len(wanted)} arguments, not {len(given)}")
    for number, (have, want) in enumerate(zip(given, wanted, strict=True), 1):
        if isinstance(have, numba.types.Array):
            fits = have.dtype == want
        elif want == numba.uint8:
            fits = numba.types.unliteral(have) == numba.types.unicode_type
        else:
            fits = isinstance(
                have, numba.types.Integer if want == numba.int32 else numba.types.Number
            )
        if not fits:
            want = "a letter" if want == numba.uint8 else want
            raise TypingError(f"argument {number} of {routine} must be {want}, not {have}")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        unpacked = cgutils.unpack_tuple(builder, values[1])
        for value, have, want in zip(unpacked, given, wanted, strict=True):
            if isinstance(have, numba.types.Array):
                pointer = context.make_array(have)(context, builder, value).data
            elif want == numba.uint8:
                text = context.cast(builder, value, have, numba.types.unicode_type)
                pointer = context.make_helper(builder, numba.types.unicode_type, text).data
            else:
                pointer = cgutils.alloca_once_value(
                    builder, context.cast(builder, value, have, want)
                )
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        returned = ir.VoidType() if result == numba.void else context.get_value_type(result)
        shape = ir.FunctionType(returned, [cgutils.voidptr_t] * len(pointers))
        function = cgutils.get_or_insert_function(builder.module, shape, f"schedulers_{routine}")
        outcome = builder.call(function, pointers)
        return context.get_dummy_value() if result == numba.void else outcome

    return result(name, given), emit


@overload(blas, prefer_literal=True)
def _compiled_blas(name, *arguments):  # type: ignore[no-untyped-def]
    if not isinstance(name, numba.types.StringLiteral):
        return None
    return lambda name, *arguments: _call(name, arguments)

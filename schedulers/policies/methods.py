"""Lets compiled code call the methods of our Python classes, and see arrays by their addresses."""

import functools
from collections.abc import Iterable
from typing import Any

import numba
from numba.core import cgutils
from numba.extending import overload_method

from schedulers.compiled.linking import Callee

# Without Numba's runtime there are no reference counts to pay for, and nothing can allocate.
LEAN: dict[str, Any] = {"_nrt": False, "forceinline": True, "boundscheck": True}
LEAN |= {"error_model": "numpy", "pipeline_class": Callee}


def expose(numba_type: type, python_class: type, names: Iterable[str]) -> None:
    """Give the values of a Numba type these methods of a Python class."""
    for name in names:
        chooser = _chooser(getattr(python_class, name))
        overload_method(numba_type, name, strict=False, jit_options=LEAN)(chooser)


def _chooser(method: Any) -> Any:
    return functools.wraps(method)(lambda *types, **named: method)


def array_at(context: Any, builder: Any, kind: Any, slot: Any) -> Any:
    """Emit the contiguous array whose address and shape are the words at `slot`."""
    address, *shape = (builder.load(cgutils.gep(builder, slot, k)) for k in range(1 + kind.ndim))
    element = context.get_data_type(kind.dtype)
    size = context.get_constant(numba.intp, context.get_abi_sizeof(element))
    strides = [size]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(address, element.as_pointer())
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()

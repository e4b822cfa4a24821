"""From a policy's `push` and `pop` to one compiled function, which loops call by its address:

    int64 entry(int64 *table, int64 task, int64 worker)      push the task, or if it is -1, pop

It has Numba's own calling convention, so an exception passes through the loop to its caller in
Python. The table holds the view's words and then the state's. A policy in plain Python has an entry
too, which takes the GIL and calls the Python object whose address is the state's first word.
"""

import functools
import hashlib
import inspect
import itertools
import pickle
import threading
import types
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic

from schedulers.compiled.code_cache import enable_caching
from schedulers.compiled.fingerprint import fingerprint
from schedulers.compiled.linking import Root
from schedulers.policies.definition import TaskPolicy
from schedulers.policies.methods import LEAN
from schedulers.policies.state import Form, emit_state, numba_type
from schedulers.policies.view import TABLE_WORDS, ViewType, fields_among

WORDS = numba.types.CPointer(numba.int64)
ENTRY_ARGUMENTS = (WORDS, numba.int64, numba.int64)
_PARAMETERS = {"push": "state, view, task, worker", "pop": "state, view, worker"}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_compiling = threading.RLock()


def _python(function: Any) -> Any:
    return function.py_func if isinstance(function, Dispatcher) else function


def check_definition(policy: type[TaskPolicy]) -> None:
    """Raise ValueError unless a class has the three functions, with the right parameters."""
    for name in ("setup", *_PARAMETERS):
        if getattr(policy, name) is getattr(TaskPolicy, name):
            raise ValueError(f"policy {policy.__name__} does not define {name}")
    for name, parameters in _PARAMETERS.items():
        function = _python(getattr(policy, name))
        if not inspect.isfunction(function) or (
            function.__code__.co_argcount != len(parameters.split())
        ):
            raise ValueError(
                f"policy {policy.__name__}: write {name}({parameters}), with no self; "
                "what it needs of the object must be in the state that setup returns"
            )


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _mentioned(function: Any) -> Iterator[Any]:
    """Yield the values outside a function that it may use, also those in modules that it names."""
    names = sorted(set(_names(function.__code__)))
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    for value in values + [cell.cell_contents for cell in function.__closure__ or ()]:
        if not isinstance(value, types.ModuleType):
            yield value
        elif value.__name__.partition(".")[0] not in ("numpy", "numba", "math"):
            yield from (vars(value)[name] for name in names if name in vars(value))
    yield from function.__defaults__ or ()


def _reached(policy: type[TaskPolicy]) -> list[Any]:
    """Return `push`, `pop`, and all the functions and values that they may use."""
    found = [_python(policy.push), _python(policy.pop)]
    for value in found:
        if inspect.isfunction(value):
            for other in map(_python, _mentioned(value)):
                library = inspect.isfunction(other) and not _is_own(other, value)
                if not library and not any(other is known for known in found):
                    found.append(other)
        elif isinstance(value, tuple):
            found += [part for part in value if isinstance(part, Dispatcher)]
    return found


def _is_own(function: Any, caller: Any) -> bool:
    """Tell a helper of the policy's from a function of NumPy or the like, which Numba knows."""
    package = (function.__module__ or "").partition(".")[0]
    foreign = package in ("numpy", "numba", "scipy", "random", "heapq", "schedulers")
    return function.__globals__ is caller.__globals__ or not foreign


def _all_names(policy: type[TaskPolicy]) -> set[str]:
    functions = filter(inspect.isfunction, _reached(policy))
    return {name for function in functions for name in _names(function.__code__)}


@functools.cache
def fields_used(policy: Any) -> tuple[str, ...]:
    """Return the fields of the view that `push` and `pop` may read."""
    return fields_among(_all_names(policy))


def _content(value: Any) -> Any:
    """Return what decides the code that is compiled from a value, in a form that prints whole."""
    if inspect.isfunction(value):
        return fingerprint(value.__module__), _content(value.__code__)
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, value.co_varnames, _content(value.co_consts)
    if isinstance(value, tuple):
        return getattr(value, "_fields", None), [_content(part) for part in value]
    return pickle.dumps(value) if isinstance(value, np.ndarray) else repr(value)


def _jitted(function: Any, suffix: str, options: dict[str, Any], done: dict[Any, Any]) -> Any:
    """Return a dispatcher for a function, in which its plain helper functions are compiled too."""
    if function not in done:
        scope = dict(function.__globals__)
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        twin = types.FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        twin.__qualname__ = f"{function.__name__}_{suffix}"  # symbols must differ if code does
        done[function] = numba.njit(**options)(twin)

        def compiled_form(value: Any) -> Any:
            helper = inspect.isfunction(value) and _is_own(value, function)
            return _jitted(value, suffix, options, done) if helper else value

        for name in scope.keys() & _names(function.__code__):
            scope[name] = compiled_form(scope[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = compiled_form(original.cell_contents)
    return done[function]


def _caller(push: Any, pop: Any, state: Any) -> Any:
    """Return the intrinsic that makes the state and the view, and calls `push` or `pop`."""

    @intrinsic
    def call(typing: Any, table: Any, task: Any, worker: Any) -> Any:
        given = (state, ViewType(), numba.int64, numba.int64)
        kinds = numba.typeof(push), numba.typeof(pop)
        pushing = typing.resolve_function_type(kinds[0], given, {})
        popping = typing.resolve_function_type(kinds[1], given[:3], {})
        if not isinstance(popping.return_type, numba.types.Integer):
            return None

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            table, task, worker = arguments
            first = emit_state(context, builder, state, table, itertools.count(TABLE_WORDS)), table
            result = cgutils.alloca_once_value(builder, task)
            with builder.if_else(builder.icmp_signed("<", task, task.type(0))) as (taking, giving):
                with taking:
                    taken = context.get_function(kinds[1], popping)(builder, (*first, worker))
                    taken = context.cast(builder, taken, popping.return_type, numba.int64)
                    builder.store(taken, result)
                with giving:
                    context.get_function(kinds[0], pushing)(builder, (*first, task, worker))
            return builder.load(result)

        return numba.int64(table, task, worker), emit

    return call


@intrinsic
def _call_python(typing: Any, table: Any, task: Any, worker: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        python = context.get_python_api(builder)
        gil = python.gil_ensure()
        address = builder.load(cgutils.gep(builder, arguments[0], TABLE_WORDS))
        numbers = [python.long_from_longlong(number) for number in arguments[1:]]
        answer = python.call_function_objargs(builder.inttoptr(address, python.pyobj), numbers)
        for number in numbers:
            python.decref(number)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, answer)):
            python.gil_release(gil)
            context.call_conv.return_exc(builder)
        result = python.long_as_longlong(answer)
        python.decref(answer)
        python.gil_release(gil)
        return result

    return numba.int64(table, task, worker), emit


_call: Any = _call_python  # each compiled policy has its own copy of _entry, with its own _call


def _entry(table: Any, task: int, worker: int) -> int:
    return _call(table, task, worker)


_entries: list[Any] = []  # which own the code


def _address(call: Any, name: str, cached: bool) -> int:
    function = types.FunctionType(_entry.__code__, globals() | {"_call": call})
    function.__qualname__ = name
    entry = numba.njit(pipeline_class=Root, **_NO_WRAPPERS)(function)
    if cached:
        enable_caching(entry, function, __name__)
    entry.compile(ENTRY_ARGUMENTS)
    _entries.append(entry)
    result = entry.overloads[ENTRY_ARGUMENTS]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


@functools.cache
def python_entry() -> int:
    """Return the address of the entry of all policies in plain Python."""
    with _compiling:
        return _address(_call_python, "python_policy", cached=True)


@functools.cache
def compiled_entry(policy: Any, form: Form) -> int:
    """Return the address of a policy's entry for a state of this form, compiling or loading it."""
    reached = _reached(policy)
    digest = hashlib.sha256(repr(([*map(_content, reached)], form)).encode()).hexdigest()[:16]
    cached = all(fingerprint(each.__module__) for each in reached if inspect.isfunction(each))
    state = numba_type(form)
    with _compiling:
        # Only a policy that allocates or prints pays for Numba's runtime and its whole pipeline.
        full: dict[str, Any] = {
            "forceinline": True,
            "boundscheck": True,
            "_nrt": True,
            **_NO_WRAPPERS,
        }
        lean = LEAN | {"error_model": "python"} | _NO_WRAPPERS
        for options in [full] if "print" in _all_names(policy) else [lean, full]:
            done: dict[Any, Any] = {}
            push, pop = (_jitted(each, digest, options, done) for each in reached[:2])
            try:
                return _address(_caller(push, pop, state), f"policy_{digest}", cached)
            except Exception as error:  # Numba raises many kinds
                failure = error
        raise ValueError(
            f"policy {policy.__name__} does not compile; to run it as plain Python, give the "
            f"class `compiled = False`.\n{_cause(failure, push, pop, state)}"
        ) from None


def _cause(failure: Exception, push: Any, pop: Any, state: Any) -> str:
    """Return Numba's message about the author's own function, without the layers round it."""
    given = (state, ViewType(), numba.int64, numba.int64)
    for name, function, arguments in (("push", push, given), ("pop", pop, given[:3])):
        try:
            function.compile(arguments)
        except Exception as error:
            text = str(error).partition("During: Pass")[0].strip()
            return f"In {name}: {text.removeprefix(_PREAMBLE).strip()}"
    returned = pop.overloads[given[:3]].signature.return_type
    if isinstance(returned, numba.types.Integer):
        return str(failure)
    return f"pop must return a task or -1 on every path, and returns {returned}"


_PREAMBLE = "Failed in nopython mode pipeline (step: nopython frontend)"

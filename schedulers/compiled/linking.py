"""Compiling a function and all that it calls as one unit, as a C compiler would.

Numba optimises every function together with its callees and emits machine code for it, even if only
compiled code will ever call it. A function five calls deep is then optimised and emitted six times.
Here a `Callee` stops at LLVM's unoptimised code. A `Root` links its callees in and hides them, so
that LLVM may also drop the members of a named tuple that they do not use.

Both are values of Numba's option `pipeline_class`. An ordinary Numba function can call a `Callee`
too, and then optimises it as usual. A `Callee` cannot reach Python, so it cannot `print`.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from llvmlite import binding
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

COMPILING = "schedulers:compile"  # the Numba event that surrounds each compilation of a root


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _CalleeLibrary(_Library):
    """LLVM code that has the code of its own callees linked in, and is never run from here."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _RootLibrary(_Library):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            # Numba finds the functions that count references by their names, to remove the calls.
            if function.linkage == binding.Linkage.linkonce_odr and "NRT_" not in function.name:
                function.linkage = binding.Linkage.internal
        if any(function.name == "NRT_decref" for function in self._final_module.functions):
            super()._optimize_final_module()  # in two stages, which removes more of those calls
        else:
            manager, builder = self._codegen._module_pass_manager()
            manager.run(self._final_module, builder)


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Spare the compiler most collections of garbage, which take a tenth of its time."""
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], 50_000), *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)


class Callee(Compiler):
    """The pipeline of a function that only compiled code calls."""

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.flags = state.flags.copy()
        state.flags.no_compile = True
        state.library = _CalleeLibrary(state.targetctx.codegen(), function.__qualname__)
        result = super().compile_extra(function)
        entry_point = object().__sizeof__  # Numba keys its code by a built-in function
        state.targetctx.insert_user_function(entry_point, result.fndesc, [result.library])
        return result._replace(entry_point=entry_point)


class Root(Compiler):
    """The pipeline of a function that Python or C calls."""

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = _RootLibrary(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        with event.trigger_event(COMPILING, function), _seldom_collecting():
            result = super().compile_extra(function)
            state.library._ensure_finalized()
        return result

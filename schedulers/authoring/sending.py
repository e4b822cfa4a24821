"""Pickling users' classes and kernels for a process that may be unable to import their modules.

A pickle is read in order, so what makes a module importable is put ahead of what names it.
"""

import sys
from dataclasses import dataclass
from typing import Any

from schedulers.authoring.loading import sources_to_send
from schedulers.compiled.entry import Kernel


def _ahead(module: str) -> Any:
    """Return what makes a module importable. A generated one has its own `RECIPE` for that."""
    return getattr(sys.modules.get(module), "__dict__", {}).get("RECIPE") or sources_to_send(module)


def _last(*values: Any) -> Any:
    return values[-1]


@dataclass(frozen=True)
class _Portable:
    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _last, (_ahead(getattr(self.value, "__module__", "builtins")), self.value)


def portable(value: Any) -> Any:
    """Return what unpickles as a user's class, function or instance, and brings its modules."""
    return _Portable(value)


class PortableKernel(Kernel):
    """A kernel whose pickle brings the modules of its body and of its named tuple."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _kernel, (_ahead(self.module), _ahead(self.arrays.__module__), *self)


def _kernel(of_body: object, of_arrays: object, *fields: Any) -> Kernel:
    return PortableKernel(*fields)

"""Exact echelon forms of the matrices of Gröbner basis computations, over prime fields."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gbla.api import echelon, rank
    from gbla.files import load, save
    from gbla.matrix.matrix import Matrix
    from gbla.result import Echelon

__all__ = ["Echelon", "Matrix", "echelon", "load", "rank", "save"]

# Loaded on first use, so that `gbla --help` need not wait for NumPy and Numba.
_HOMES = {
    "Echelon": "result",
    "Matrix": "matrix.matrix",
    "echelon": "api",
    "load": "files",
    "rank": "api",
    "save": "files",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("gbla")
    if name not in _HOMES:
        raise AttributeError(f"module 'gbla' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gbla.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Exact echelon forms of the matrices of Gröbner basis computations, over prime fields.

It may import `schedulers`, and never `experiments`.

The public names are listed in `__init__.pyi`. Each is imported when it is first used, so that
`--help` need not wait for NumPy and Numba.
"""

import warnings

import lazy_loader

from gbla.launch import hidden as _hidden

_public, _, __all__ = lazy_loader.attach_stub(__name__, __file__)

if _fault := _hidden("experiments"):  # its own traceback would say only that a name is missing
    warnings.warn(f"{_fault} if you need that package", stacklevel=2)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version  # slow to import

        return version("gbla")
    if name in __all__ and (fault := _hidden("schedulers")):
        raise ImportError(fault)
    globals()[name] = found = _public(name)
    return found


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

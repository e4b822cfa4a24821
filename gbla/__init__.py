"""Exact echelon forms of the matrices of Gröbner basis computations, over prime fields.

It may import `schedulers`, and never `experiments`.

The public names are listed in `__init__.pyi`. Each is imported when it is first used, so that
`--help` need not wait for NumPy and Numba.
"""

import lazy_loader

_public, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version  # slow to import

        return version("gbla")
    return _public(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

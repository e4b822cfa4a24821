"""Task graphs and the backends that run them. Nothing here knows of matrices or imports `gbla`.

The public names are listed in `__init__.pyi`. Each is imported when it is first used, so that
`--help` need not wait for NumPy and Numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

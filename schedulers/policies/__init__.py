"""Scheduling policies: one definition runs on threads, in worker processes and in the simulator.

The public names are listed in `__init__.pyi`. It may import `compiled`, `machine` and `tasks`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Task graphs and the backends that run them. Nothing here knows of matrices.

The public names are imported when they are first used, so that importing the package is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from schedulers.base import Scheduler
    from schedulers.checks.conformance import check_conformance
    from schedulers.registry import create, names, unavailable
    from schedulers.tasks.graph import Graph
    from schedulers.tasks.job import Job, TaskError
    from schedulers.tasks.trace import Trace

__all__ = [
    "Graph",
    "Job",
    "Scheduler",
    "TaskError",
    "Trace",
    "check_conformance",
    "create",
    "names",
    "unavailable",
]

_MODULES = {
    "Graph": "tasks.graph",
    "Job": "tasks.job",
    "Scheduler": "base",
    "TaskError": "tasks.job",
    "Trace": "tasks.trace",
    "check_conformance": "checks.conformance",
    "create": "registry",
    "names": "registry",
    "unavailable": "registry",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

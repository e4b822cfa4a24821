"""Workloads by name: ours, installed entry points, `module:Class` and `file.py:Class`.

A workload's module is imported only when it is asked for.
"""

import importlib
import pkgutil
from types import ModuleType

from experiments.configuration import unknown
from experiments.workloads.base import Workload, overrides
from schedulers.authoring.loading import is_place, load_class

ENTRY_POINTS = "gbla.workloads"
REDUCTION = "reduction"
_SHIPPED = "experiments.workloads.shipped:WORKLOADS"  # each name with its `module:Class`


def _installed() -> dict[str, str]:
    from importlib.metadata import entry_points  # slow, and shipped names do not need it

    offered = entry_points(group=ENTRY_POINTS)
    return {point.name: f"{point.module}:{point.attr}" for point in offered}


def _shipped() -> dict[str, str]:
    return dict(pkgutil.resolve_name(_SHIPPED))


def names() -> list[str]:
    """Return the name of every workload: ours, then the installed ones."""
    return list(dict.fromkeys([REDUCTION, *_shipped(), *sorted(_installed())]))


def place_of(name: str) -> str:
    """Return the `module:Class` of a name. What has a colon is such a place already."""
    if is_place(name):
        return name
    if name.endswith(".py"):
        raise ValueError(f"say which class of {name} is the workload: {name}:Class")
    if place := _shipped().get(name) or _installed().get(name):
        return place
    raise ValueError(f"{unknown('workload', name, names())}, or give file.py:Class or module:Class")


def workload_class(name: str) -> type[Workload]:
    """Return the class of the workload of this name, or at this place."""
    place = place_of(name)
    found = load_class(place, "the workload")
    if not issubclass(found, Workload):
        raise ValueError(f"{place} is not a subclass of experiments.Workload")
    if not overrides(found, "run"):
        raise ValueError(f"the workload {place} has no method run(self, scheduler)")
    return found


def reduction_in_suites() -> ModuleType:
    """Return the module that reads a suite's `matrices` and settings. It imports `gbla`."""
    return importlib.import_module("experiments.workloads.reduction.suite")

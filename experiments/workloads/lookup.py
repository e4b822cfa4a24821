"""Workloads by name: ours, installed entry points, `module:Class` and `file.py:Class`.

A workload's module is imported only when it is asked for.
"""

import functools
import pkgutil

from experiments.configuration import unknown
from experiments.workloads.base import Workload, overrides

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
    if ":" in name:
        return name
    if place := _shipped().get(name) or _installed().get(name):
        return place
    raise ValueError(f"{unknown('workload', name, names())}, or give file.py:Class or module:Class")


@functools.cache
def workload_class(name: str) -> type[Workload]:
    """Return the class of the workload of this name, or at this place."""
    place = place_of(name)
    try:
        found = pkgutil.resolve_name(place)
    except Exception as error:  # another package's code, which may raise anything
        raise ValueError(f"the workload {place} cannot be loaded: {error}") from error
    if not (isinstance(found, type) and issubclass(found, Workload)):
        raise ValueError(f"{place} is not a subclass of experiments.Workload")
    if not overrides(found, "run"):
        raise ValueError(f"the workload {place} has no method run(self, scheduler)")
    return found

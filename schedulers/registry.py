"""Schedulers by name: ours, installed entry points, and `module:Class` or `file.py:Class`.

A backend's module is imported only when it is asked for, so listing the names is quick.
"""

import functools
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from schedulers.authoring.loading import is_place, load_class
from schedulers.environment import environment_for

if TYPE_CHECKING:
    from schedulers.base import Scheduler

ENTRY_POINTS = "gbla.schedulers"
BUILT_IN = {
    "serial": "schedulers.backends.serial:Serial",
    "threads": "schedulers.backends.threads:Threads",
    "numba_prange": "schedulers.backends.prange.numba_prange:NumbaPrange",
    "dask": "schedulers.backends.dask_threads:DaskThreads",
    "multiprocessing": "schedulers.backends.processes.pool:ProcessPool",
    "work_stealing": "schedulers.backends.work_stealing:WorkStealing",
    "locality": "schedulers.backends.locality:Locality",
    "distributed": "schedulers.backends.cluster.dask_cluster:DaskCluster",
    "openmp": "schedulers.backends.runtimes.openmp:OpenMP",
    "starpu": "schedulers.backends.runtimes.starpu:StarPU",
}


def _installed() -> dict[str, str]:
    from importlib.metadata import entry_points  # slow, and built-in names do not need it

    offered = entry_points(group=ENTRY_POINTS)
    return {point.name: f"{point.module}:{point.attr}" for point in offered}


def names() -> list[str]:
    """Return the name of every scheduler, available or not: ours, then the installed ones."""
    return [*BUILT_IN, *sorted(_installed().keys() - BUILT_IN.keys())]


def _place(name: str) -> str:
    place = BUILT_IN.get(name) or (name if is_place(name) else _installed().get(name))
    if place is None:
        raise ValueError(
            f"unknown scheduler {name!r}; choose from {', '.join(names())}, "
            "or write module:Class or file.py:Class"
        )
    return place


def _load(name: str, place: str) -> "type[Scheduler]":
    return _named(name, place, load_class(place, f"scheduler {name!r}"))


@functools.cache
def _named(name: str, place: str, found: type) -> "type[Scheduler]":
    found = _scheduler_class(found, f"scheduler {name!r}: {place}")
    if vars(found).get("name") != name:  # results must show the name that it was chosen by
        found = type(found.__name__, (found,), {"name": name, "__module__": found.__module__})
    return found


def _scheduler_class(found: type, what: str) -> "type[Scheduler]":
    from schedulers.base import Scheduler
    from schedulers.policies.definition import TaskPolicy

    if issubclass(found, TaskPolicy):
        from schedulers.backends.policy_team import scheduler_of

        policy: Any = found  # mypy takes the class for unhashable
        return scheduler_of(policy)
    if not issubclass(found, Scheduler):
        raise ValueError(f"{what} is not a subclass of schedulers.Scheduler or of TaskPolicy")
    return found


def backend(name: str | type) -> "type[Scheduler]":
    """Return the class of the scheduler of this name, or of the one that runs a policy's class."""
    if isinstance(name, type):
        return _scheduler_class(name, name.__name__)
    return _load(name, _place(name))


def unavailable(name: str | type, **options: Any) -> str | None:
    """Return why the scheduler of this name cannot run here with these options, or None."""
    if isinstance(name, str):
        _place(name)
    try:
        check = backend(name).unavailable
        relevant = options.keys() & inspect.signature(check).parameters.keys()
        return check(**{option: options[option] for option in relevant})
    except ValueError as error:
        return str(error)


def options_of(name: str | type) -> tuple[str, ...]:
    """Return a scheduler's options: its constructor's keywords, and those that it passes on."""
    keywords: list[str] = []
    for base in backend(name).__mro__[:-1]:
        if "__init__" in vars(base):
            parameters = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            named = (p for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD))
            keywords += (p.name for p in named if p.name not in (*keywords, "threads"))
            if all(p.kind != p.VAR_KEYWORD for p in parameters):
                break
    return tuple(keywords)


def create(name: str | type, threads: int | None = None, **options: Any) -> "Scheduler":
    """Return the scheduler of this name, not yet started; by default on every usable core.

    In place of a name it takes a subclass of `Scheduler` or of `policies.TaskPolicy`.
    """
    kind = backend(name)
    for option in options:
        if option not in options_of(name):
            valid = ", ".join(options_of(name)) or "none"
            shown = getattr(name, "__name__", name)
            raise ValueError(f"scheduler {shown!r} has no option {option!r}; it has {valid}")
    return kind(threads, **options)


def variables_for(
    name: str | None, threads: int | None = None, options: Mapping[str, Any] | None = None
) -> dict[str, str]:
    """Return the environment variables with which to start a process for this scheduler."""
    try:
        own = create(name, threads, **(options or {})).runtime_variables() if name else {}
    except Exception:  # the process will meet this error too, and report it
        own = {}
    given = {variable: value for variable, value in own.items() if value is not None}
    return environment_for(name, threads, options) | given

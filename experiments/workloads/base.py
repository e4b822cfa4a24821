"""The interface of a workload: all that the runner, the store and the simulator know of one."""

import inspect
import math
import numbers
import typing
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from experiments.configuration import unknown

if TYPE_CHECKING:
    import numpy as np

    from schedulers.base import Scheduler
    from schedulers.tasks.graph import Graph

REQUIRED: Any = inspect.Parameter.empty
_KINDS = {kind.__name__: kind for kind in (bool, int, float, str)}
_WANTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


class Parameter(NamedTuple):
    """One parameter of a workload."""

    kind: type | None  # bool, int, float or str; None if any of them may be given
    default: Any  # `REQUIRED` if there is none

    def checked(self, name: str, value: Any) -> Any:
        """Return the value as this parameter's kind, or raise ValueError."""
        if self.kind is None or (value is None and self.default is None):
            return value
        if self.kind in (int, float):
            number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if number and math.isfinite(value) and (self.kind is float or value == int(value)):
                return self.kind(value)
        elif isinstance(value, self.kind):
            return value
        raise ValueError(f"{name} must be {_WANTED[self.kind]}, not {value!r}")


class Forecast(NamedTuple):
    """A rough guess at one run, for budgets and dry runs. No result rests on it."""

    seconds: float = math.nan  # on one thread
    memory: float = math.nan  # the bytes that it would like
    least_memory: float = math.nan  # the bytes without which it fails, if those are fewer
    memory_limit: float = math.inf  # a bound that it keeps to of its own accord


def _kind(annotation: Any, default: Any) -> type | None:
    if annotation is REQUIRED:
        return type(default) if type(default) in _WANTED else None
    if isinstance(annotation, str):
        words = {word.strip() for word in annotation.split("|")}
    else:
        words = {getattr(part, "__name__", "") for part in typing.get_args(annotation)}
        words = words or {getattr(annotation, "__name__", "")}
    words -= {"None", "NoneType"}
    return _KINDS.get(words.pop()) if len(words) == 1 else None


class Workload:
    """Something to run on a scheduler and to time. Subclass it, and write `run`.

    Parameters are annotated class attributes, as in a dataclass, or else the keywords of your own
    `__init__`. Every process that takes measurements calls `load` once, and then `prepare`, `run`
    and `check` or `digest` for each run. Only `run` is timed.

    >>> class Sum(Workload):
    ...     n: int = 1000
    ...
    ...     def run(self, scheduler):
    ...         self.total = sum(range(self.n))
    ...
    ...     def check(self):
    ...         return self.total == self.n * (self.n - 1) // 2
    >>> workload = Sum(n=10)
    >>> workload.run(None)
    >>> workload.check()
    True

    Making a workload must be cheap, since that is done while planning. Raise ValueError for a bad
    parameter in `__post_init__` or `__init__`, and do the real work in `load` or `prepare`.
    """

    def __init__(self, **values: Any) -> None:
        declared = _attributes(type(self))
        for name in values.keys() - declared.keys():
            raise unknown("parameter", name, declared)
        for name, parameter in declared.items():
            if name in values:
                setattr(self, name, parameter.checked(name, values[name]))
            elif parameter.default is REQUIRED and type(self).__init__ is Workload.__init__:
                raise ValueError(f"the parameter {name} has no default, and must be given")
        self.__post_init__()

    def __post_init__(self) -> None:
        """Check the parameters, and raise ValueError for a bad one."""

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        """Return the parameters by name."""
        found: dict[str, Parameter] = {}
        for base in cls.__mro__:
            if base is Workload:
                return _attributes(cls) | found
            if "__init__" in vars(base):
                own = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
                for one in own:
                    if one.kind in (one.KEYWORD_ONLY, one.POSITIONAL_OR_KEYWORD):
                        kind = _kind(one.annotation, one.default)
                        found.setdefault(one.name, Parameter(kind, one.default))
                if all(one.kind != one.VAR_KEYWORD for one in own):
                    break
        return found

    # A run

    def load(self) -> None:
        """Read or make the input that all runs share. Called once in a process, untimed."""

    def prepare(self, scheduler: "Scheduler") -> None:
        """Set up the next run, for example by building its graph. Called before each, untimed."""

    def run(self, scheduler: "Scheduler") -> Mapping[str, Any] | None:
        """Do the work that is timed.

        It may return numbers and words about the run, which become columns of runs.csv. A
        workload that keeps its own clock returns its time as `seconds`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no method run(self, scheduler)")

    def check(self) -> Any:
        """Judge the last run's result, untimed. False or an exception means that it is wrong."""
        return None

    def digest(self) -> Any:
        """Return the last run's result, or a hash of it: text, bytes, numbers or NumPy arrays.

        It must equal that of a run on the scheduler `serial`, bit for bit. Use `check` for a
        result whose rounding depends on the order of the tasks.
        """
        return None

    # Optional

    def warm_up(self, scheduler: "Scheduler") -> None:
        """Load the kernels and wake the workers before a run that is too long to rehearse.

        A short run is always rehearsed whole. So is a long one, unless you write this method.
        """
        self.prepare(scheduler)
        self.run(scheduler)

    def facts(self) -> Mapping[str, Any]:
        """Return numbers and words about the input, after `load`. They are stored once."""
        return {}

    def forecast(self, facts: Mapping[str, Any], copies: int = 1) -> Forecast:
        """Guess the time and the memory of a run, without `load`.

        `facts` are those that are known so far, and `copies` is the number of NUMA nodes that get
        a copy of the arrays that are only read. Without a forecast, a first run is measured.
        """
        return Forecast()

    def choices(self, threads: int) -> Mapping[str, Any]:
        """Return the parameters that fix what runs would choose by their number of threads.

        It is called once, after `load`, with the most threads of a curve. Every run of that curve
        and its serial baseline then get these parameters, so that they use one algorithm.
        """
        return {}

    def as_for(self, workers: int) -> Mapping[str, Any]:
        """Return the parameters with which one thread runs the graphs made for so many workers.

        The simulator traces such a run. Only graphs that depend on `scheduler.threads` need this.
        """
        return {}

    def stated_graphs(self, workers: int) -> "Sequence[tuple[Graph, np.ndarray]] | None":
        """Return a run's graphs, each with the seconds of its tasks, if those are known.

        The simulator then need not run them. It calls neither `load` nor `prepare` first.
        """
        return None

    def verify(self) -> Any:
        """Judge the last result as `check` does, but by a method too slow for every run.

        A long workload that has this method gets no serial run merely for a reference: the first
        result that passes gives the digest that the others must have.
        """
        return None


def _attributes(kind: type) -> dict[str, Parameter]:
    """Return the annotated attributes of a class that are parameters."""
    found = {}
    for base in reversed(kind.__mro__):
        for name, annotation in inspect.get_annotations(base).items():
            default = getattr(kind, name, REQUIRED)
            parameter = Parameter(_kind(annotation, default), default)
            # An annotation such as `tiles: np.ndarray`, with no value, only declares some state.
            is_state = parameter.kind is None and default is REQUIRED
            if not (name.startswith("_") or "ClassVar" in str(annotation) or is_state):
                found[name] = parameter
    return found


def overrides(kind: type[Workload], method: str) -> bool:
    """Return whether a workload has its own version of a method."""
    return getattr(kind, method) is not getattr(Workload, method)

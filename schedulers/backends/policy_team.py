"""Schedulers that run a `TaskPolicy`: a base for all, and the one whose workers are threads."""

import functools
import inspect
from collections.abc import Iterator
from typing import Any, ClassVar

from schedulers.backends.thread_team import ThreadTeam
from schedulers.backends.worker_loop import begin, serve
from schedulers.base import Scheduler
from schedulers.compiled.entry import Kernel
from schedulers.policies.binding import Bound, bind, push_roots, set_up
from schedulers.policies.compiling import check_definition
from schedulers.policies.definition import Model, PolicyError, TaskPolicy
from schedulers.policies.state import Form
from schedulers.policies.view import Seats
from schedulers.tasks.analysis import transpose
from schedulers.tasks.graph import GraphBuilder
from schedulers.tasks.job import Job


class PolicyScheduler(Scheduler):
    """Its constructor sets `task_policy`."""

    task_policy: TaskPolicy
    _loaded = False

    def simulation_model(self) -> Model:
        return Model(self.task_policy, getattr(self, "name", ""))

    @functools.cached_property
    def seats(self) -> Seats:
        """Where the workers are. Those that are not pinned correct their entries as they run."""
        topology = self.placement.topology
        return Seats.of(topology, self.placement.cpus or topology.assign(self.threads, "scatter"))

    def prepare(self, kernel: Kernel) -> None:
        if not self._loaded:
            self.sample_form()
            self._loaded = True

    def sample_form(self) -> Form | None:
        """Compile the policy for the state that it sets up for a small graph, and return its form.

        If its `setup` suits only certain graphs, it is compiled when the first of those runs.
        """
        builder = GraphBuilder("sample", ["sample"])
        for task in range(self.threads + 1):
            builder.add(0, after=[0] * bool(task))
        try:
            return bind(self.task_policy, builder.build(None), self.seats).form
        except PolicyError:
            return None

    def set_up(self, job: Job) -> tuple[Any, Any]:
        """Return the view of a job's graph and the policy's state."""
        locate = functools.partial(self.placement.locate, job.copies)
        return set_up(self.task_policy, job.graph, self.seats, locate)


class PolicyTeam(PolicyScheduler, ThreadTeam):
    """The calling thread and lasting helpers, which follow `task_policy`."""

    compiled_functions = (transpose, push_roots, serve)
    trusted: ClassVar[bool] = False  # see `Bound`

    def execute(self, job: Job) -> None:
        bound = Bound(type(self.task_policy), *self.set_up(job), self.trusted)
        with bound.explaining():
            loop = functools.partial(serve, job.context, bound.words, begin(bound))
            self.together(job, loop, bound.view.workers)


class _OfPolicy(PolicyTeam):
    policy_class: ClassVar[type[TaskPolicy]]

    def describe(self) -> dict[str, Any]:
        return super().describe() | self._policy_options

    def _choose(self, options: dict[str, Any]) -> None:
        self.task_policy, self._policy_options = make_policy(self.policy_class, options)


def _parameters(policy: type[TaskPolicy]) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(policy).parameters.values():
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            yield parameter.replace(kind=parameter.KEYWORD_ONLY)


def make_policy(
    policy: type[TaskPolicy], given: dict[str, Any]
) -> tuple[TaskPolicy, dict[str, Any]]:
    """Return a policy with these options, and all its options in a form fit for JSON.

    An option that arrives as text is converted if its default is a number or a truth value.
    """
    check_definition(policy)
    options = {}
    for parameter in _parameters(policy):
        name, kind = parameter.name, type(parameter.default)
        value = options[name] = given.get(name, parameter.default)
        if value is parameter.empty:
            raise ValueError(f"policy {policy.__name__} needs the option {name}")
        if isinstance(value, str) and kind in (bool, int, float):
            try:
                truth = {"true": True, "false": False}
                options[name] = truth[value.lower()] if kind is bool else kind(value)
            except (KeyError, ValueError):
                wanted = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
                raise ValueError(f"the option {name} must be {wanted}, not {value!r}") from None
    if unknown := given.keys() - options.keys():
        raise ValueError(f"policy {policy.__name__} has no option {min(unknown)!r}")
    plain = (bool, int, float, str, type(None))
    described = {key: v if isinstance(v, plain) else repr(v) for key, v in options.items()}
    return policy(**options), described


@functools.cache
def scheduler_of(policy: type[TaskPolicy]) -> type[Scheduler]:
    """Return the scheduler that runs a policy on threads, and has its options besides ours."""
    check_definition(policy)

    def __init__(
        self: _OfPolicy,
        threads: int | None = None,
        *,
        pinning: str = "none",
        placement: str = policy.placement,
        **options: Any,
    ) -> None:
        Scheduler.__init__(self, threads, pinning=pinning, placement=placement)
        self._choose(options)

    ours = list(inspect.signature(__init__).parameters.values())[:-1]
    if clash := {p.name for p in ours} & {p.name for p in _parameters(policy)}:
        raise ValueError(
            f"policy {policy.__name__} cannot have an option {min(clash)!r}: it is ours"
        )
    __init__.__signature__ = inspect.Signature([*ours, *_parameters(policy)])  # type: ignore[attr-defined]
    members = {"name": getattr(policy, "name", policy.__name__), "policy_class": policy}
    about = {"__module__": policy.__module__, "__doc__": policy.__doc__}
    return type(policy.__name__, (_OfPolicy,), {"__init__": __init__, **members, **about})

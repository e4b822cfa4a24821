"""What the author of a policy writes, and what a scheduler declares to the simulator."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from schedulers.tasks.job import TaskError

if TYPE_CHECKING:
    from schedulers.policies.view import View

SUBMISSIONS = ("none", "before", "worker", "thread")


class PolicyError(TaskError):
    """A policy raised an exception, lost a task, or gave one that was not ready."""


class TaskPolicy:
    """Says what happens when a task becomes ready, and which task an idle worker takes.

    A subclass is accepted wherever a scheduler is, and the keywords of its constructor are its
    options. `push` and `pop` take no `self`, since Numba compiles them: all that they need is in
    the state that `setup` returns, or in the `View`. This policy runs the costliest task first:

    >>> from schedulers.policies import Heap
    >>> class Costliest(TaskPolicy):
    ...     def setup(self, view):
    ...         return Heap(view)
    ...     def push(ready, view, task, worker):
    ...         ready.push(task, -view.cost[task])
    ...     def pop(ready, view, worker):
    ...         return ready.pop()
    """

    compiled: ClassVar[bool] = True
    """If false, `push` and `pop` run as plain Python, and the state may be any object."""

    concurrent: ClassVar[bool] = False
    """If true, compiled `push` and `pop` run on many workers at once, and not under one lock."""

    descending: ClassVar[bool] = False
    """If true, tasks that become ready together are pushed from the highest number down."""

    wakes_all: ClassVar[bool | None] = True
    """If false, a graph with fewer tasks than there are workers gets only one for each task.

    None means false on a machine of one NUMA node, and true on others.
    """

    placement: ClassVar[str] = "first-touch"
    """The default of the scheduler's option `placement`."""

    def setup(self, view: "View") -> Any:
        """Return the state for one graph. This is plain Python, and part of the measured time.

        The state of a compiled policy is a `Queue`, `Heap` or `Deque`, a NumPy array, a number, or
        a tuple or named tuple of such things.
        """
        raise NotImplementedError

    @staticmethod
    def push(state: Any, view: "View", task: int, worker: int) -> None:
        """Keep a task that has become ready because `worker` finished its last dependency.

        Tasks without dependencies are pushed before any worker starts, for the workers in turn.
        """
        raise NotImplementedError

    @staticmethod
    def pop(state: Any, view: "View", worker: int) -> int:
        """Return the next task of an idle worker, or -1 to let it wait and ask again.

        A worker asks after every task that it finishes. One that got -1 asks again for as long as
        some task has been pushed and not taken.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Model:
    """How a scheduler is simulated: its policy, and how the tasks reach that policy.

    `name` is recorded with each simulated run. `runtime` says whose costs apply, among those of a
    machine's profile; by default those of `work_stealing` for a concurrent policy, and otherwise
    those of `threads`. `central` says that all pushes and pops pass through one lock or thread; by
    default they do unless the policy is concurrent. `submission` is one of:

    none    the whole graph is known at the start
    before  one thread submits every task, and then the workers start
    worker  worker 0 submits the tasks in order while the others run, and then joins them
    thread  a thread that is no worker does so

    A submitting worker runs a task itself, once its dependencies have ended, if more than
    `pending_limit` tasks for each worker are unfinished. It also runs a ready task itself if its
    own queue holds `queue_limit` tasks. Zero means no limit.
    """

    policy: TaskPolicy
    name: str = ""
    runtime: str = ""
    central: bool | None = None
    submission: str = "none"
    pending_limit: int = 0
    queue_limit: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.policy, TaskPolicy):
            raise ValueError(f"a model needs an instance of a TaskPolicy, not {self.policy!r}")
        if self.submission not in SUBMISSIONS:
            choices = ", ".join(SUBMISSIONS)
            raise ValueError(f"unknown submission {self.submission!r}; choose from {choices}")
        central = not is_concurrent(self.policy) if self.central is None else self.central
        runtime = self.runtime or ("threads" if central else "work_stealing")
        object.__setattr__(self, "central", central)
        object.__setattr__(self, "runtime", runtime)
        object.__setattr__(self, "name", self.name or type(self.policy).__name__)


def is_concurrent(policy: TaskPolicy | type[TaskPolicy]) -> bool:
    """Return whether workers call a policy at once. Plain Python is always called under a lock."""
    return policy.concurrent and policy.compiled

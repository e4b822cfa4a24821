"""A pool of threads and one ready queue under a lock: the paper's pthreads.

An idle worker takes the ready task with the lowest number, or with `priorities` the most urgent. As
with pthreads, the queue and its lock are native code, so the figures show the cost of a central
queue and not that of the GIL.
"""

from schedulers.backends.policy_team import PolicyTeam
from schedulers.policies.orders import Lowest, MostUrgent


class Threads(PolicyTeam):
    name = "threads"

    def __init__(
        self, threads: int | None = None, *, priorities: str | bool = "none", **options: str
    ) -> None:
        super().__init__(threads, **options)
        self.choose_priorities(priorities)
        self.task_policy = MostUrgent() if self.uses_priorities else Lowest()

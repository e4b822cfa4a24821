"""A pool of threads with a deque each, and no lock: our own scheduler in the manner of XKAAPI."""

from schedulers.backends.policy_team import PolicyTeam
from schedulers.policies.orders import Stealing
from schedulers.tasks.policy import Policy


class WorkStealing(PolicyTeam):
    name = "work_stealing"
    task_policy = Stealing()
    trusted = True  # the check would add an atomic operation on a shared cache line to each task

    def simulation_policy(self) -> Policy:
        return Policy("stealing", central=False)

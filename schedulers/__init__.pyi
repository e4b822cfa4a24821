from . import ffi, policies
from .base import Scheduler
from .checks.conformance import check_conformance
from .environment import check_choice
from .registry import create, names, unavailable
from .simulation.profile import Machine
from .simulation.replay import simulate
from .tasks.graph import Graph
from .tasks.job import Job, NativeJob, TaskError
from .tasks.policy import Policy
from .tasks.trace import Trace

__all__ = [
    "Graph",
    "Job",
    "Machine",
    "NativeJob",
    "Policy",
    "Scheduler",
    "TaskError",
    "Trace",
    "check_choice",
    "check_conformance",
    "create",
    "ffi",
    "names",
    "policies",
    "simulate",
    "unavailable",
]

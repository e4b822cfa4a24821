from . import ffi, policies
from .authoring.fortran import blas
from .authoring.graph.task_graph import TaskGraph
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
    "TaskGraph",
    "Trace",
    "blas",
    "check_choice",
    "check_conformance",
    "create",
    "ffi",
    "names",
    "policies",
    "simulate",
    "unavailable",
]

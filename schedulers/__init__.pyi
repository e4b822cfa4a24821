from .base import Scheduler
from .checks.conformance import check_conformance
from .registry import create, names, unavailable
from .tasks.graph import Graph
from .tasks.job import Job, TaskError
from .tasks.trace import Trace

__all__ = [
    "Graph",
    "Job",
    "Scheduler",
    "TaskError",
    "Trace",
    "check_conformance",
    "create",
    "names",
    "unavailable",
]

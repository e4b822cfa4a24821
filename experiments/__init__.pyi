from .analysis.changes import compare
from .measure.runner import run
from .show.diagnosis import diagnose
from .show.report.page import report
from .show.report.public import plot, plot_scaling, table
from .simulation.suite import simulate
from .store.results import load
from .workloads.base import Workload

__all__ = [
    "Workload",
    "compare",
    "diagnose",
    "load",
    "plot",
    "plot_scaling",
    "report",
    "run",
    "simulate",
    "table",
]

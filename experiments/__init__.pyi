from .analysis.changes import compare
from .measure.runner import run
from .show.report.page import report
from .show.report.public import plot, plot_scaling, table
from .store.results import load
from .workloads.base import Workload

__all__ = ["Workload", "compare", "load", "plot", "plot_scaling", "report", "run", "table"]

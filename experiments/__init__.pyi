from .analysis.tables import table
from .measure.runner import run
from .show.report import report
from .show.scaling import plot_scaling
from .store.results import load
from .workloads.base import Workload

__all__ = ["Workload", "load", "plot_scaling", "report", "run", "table"]

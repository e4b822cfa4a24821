from .analysis.tables import table
from .measure.runner import run
from .show.report import report
from .show.scaling import plot_scaling
from .store.results import load

__all__ = ["load", "plot_scaling", "report", "run", "table"]

"""The choice of an elimination of D."""

import numpy as np

from gbla.reduction.context import Context
from gbla.reduction.elimination.blocked import eliminate_blocked, panel_height
from gbla.reduction.elimination.dense import Dense, arrange
from gbla.reduction.elimination.structured import eliminate_structured
from gbla.reduction.solving.solve import Solved


def eliminate(
    context: Context, solved: Solved, rows: int, columns: int
) -> tuple[Dense, np.ndarray]:
    """Return D eliminated, and for each of its rows the pivot column, or -1 for a row to ignore.

    The pivot rows are monic, and their pivot columns all differ.
    """
    context.begin("eliminate")
    settings = context.settings
    if settings.chosen_elimination == "blocked":
        dense = arrange(context, solved, rows, columns, panel_height(context, rows), dealt=True)
        return dense, eliminate_blocked(context, dense)
    dense = arrange(context, solved, rows, columns, settings.chosen_lines, dealt=False)
    return dense, eliminate_structured(context, dense)

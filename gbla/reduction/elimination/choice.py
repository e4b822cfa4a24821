"""The elimination of D, by the method that was chosen, as its rows or its columns arrive."""

from gbla.kernels.primitives import STRIP
from gbla.reduction.context import Context
from gbla.reduction.elimination.blocked import eliminate_blocked, panel_height
from gbla.reduction.elimination.dense import Dense, arrange, empty_dense
from gbla.reduction.elimination.kept import keep_pivots, no_rows_yet
from gbla.reduction.elimination.structured import eliminate_structured
from gbla.reduction.packed.solve import Solved


class Elimination:
    """An echelon form of the rows of D so far, in `kept`: monic rows by pivot column.

    `arrange` takes in solved strips, and `eliminate` then brings `kept` up to date. They are two
    calls so that the strips are freed in between.
    """

    def __init__(self, context: Context, columns: int) -> None:
        self._context, self._width = context, -(-columns // STRIP)
        self._blocked = context.settings.chosen_elimination == "blocked"
        self._dense: Dense | None = None
        self.kept = no_rows_yet(context, 0, self._width)

    @property
    def rank(self) -> int:
        return len(self.kept.leads)

    def arrange(self, solved: Solved, rows: int = 0) -> None:
        """Take in more rows of D, or in the standard order some columns of all its `rows`."""
        context = self._context
        context.begin("eliminate")
        rows = solved.sides if solved.transposed else rows
        if self._dense is None:
            count = self.rank + rows
            height = (
                panel_height(context, count, self._width)
                if self._blocked
                else context.settings.chosen_lines
            )
            self._dense = empty_dense(context, count, height, self._width)
        arrange(context, solved, rows, self.kept.residues, self._dense, self._blocked)
        self.kept = no_rows_yet(context, 0, self._width)

    def eliminate(self) -> None:
        dense, self._dense = self._dense, None
        assert dense is not None
        method = eliminate_blocked if self._blocked else eliminate_structured
        self.kept = keep_pivots(self._context, dense, method(self._context, dense))

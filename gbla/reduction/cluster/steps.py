"""The steps of a reduction on a cluster. Dask runs the tasks, and moves and remakes their values.

    panels = [reduce_rows(the input, group) for each group of lower rows]
    while panels:
        pivots = the first panel, which becomes part of the result
        panels = [update(pivots, panel) for the others], without those that have vanished

A panel's row space does not depend on who made it, so one that is made again fits with the rest.
"""

import statistics
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from gbla.kernels.primitives import STRIP
from gbla.matrix.matrix import Matrix
from gbla.matrix.source import NO_BYTES, Source
from gbla.matrix.store import RowStore
from gbla.reduction.cluster import tasks
from gbla.reduction.context import Context
from gbla.reduction.elimination.kept import Kept, no_rows_yet
from gbla.reduction.paths import Spliced
from schedulers.backends.cluster.remote import pack
from schedulers.backends.cluster.session import Session
from schedulers.support.memory import TooLargeError

# Each task packs the pivot rows anew, which costs about as much as reducing 200 lower rows.
_FEW_ROWS, _AMPLE_ROWS = 512, 4096
_PANELS_HELD = 6  # by a worker while it updates one
_WORKER_BYTES = 256 << 20  # of its process, without any array


class Steps:
    """The heavy phases of one reduction, in a session of a cluster whose workers may be `ours`."""

    def __init__(self, context: Context, session: Session, ours: bool) -> None:
        self._context, self._session, self._ours = context, session, ours
        self._workers = context.settings.cut_for or len(session.members.in_use)
        context.counters["way"] = "coarse"

    def _send(self, source: Source, sides: int, size: int) -> tuple[Any, int]:
        """Send rows, and say how many tasks to make of right-hand sides that give `size` bytes."""
        session, workers = self._session, self._workers
        if source.file is not None:
            source.file.check_unchanged()
            if len(path := source.file.name() if self._ours else NO_BYTES):
                values = NO_BYTES if source.layout.values_in_file else source.value_bytes
                source = replace(source, column_bytes=NO_BYTES, value_bytes=values)
            source = replace(source, file=tasks.SentFile(path))
        needed = sizeof(source := replace(source, origin=None)) + _WORKER_BYTES
        if needed >= (least := min(session.bounds.values())):
            sizes = f"{needed >> 20} MiB of memory on each worker, and one has {least >> 20} MiB"
            raise TooLargeError(f"holding this matrix needs about {sizes}")
        # With two tasks to a worker, one that joins a user's cluster finds some left.
        each = 2 if not self._ours and sides >= 2 * _FEW_ROWS * workers else 1
        each = max(each, min(4, sides // (_AMPLE_ROWS * workers)))
        each = max(each, -(-_PANELS_HELD * size // ((least - needed) * workers)))
        [sent] = session.submit([session.value(source)])
        return sent, max(1, min(-(-sides // STRIP), each * workers))

    def _run(self, name: str, function: Any, calls: list[Any], **changes: Any) -> list[Any]:
        """Run a step, add up its counters, and return the futures of the panels that have rows."""
        context, session, summary = self._context, self._session, pack(lambda _, one: one.counters)
        settings = replace(context.settings, reduced=False, cut_for=None, **changes)
        context.stage(name.replace("-", " "), len(calls))
        panels = session.spread(name, function, [(settings, *call) for call in calls], context.bar)
        asked = session.submit([session.task("count-rows", summary, panel) for panel in panels])
        counters, totals = session.gather(asked), context.counters
        for key in counters[0].keys() & {"tasks", "multiply_adds", "combinations"}:
            totals[key] = totals.get(key, 0) + sum(one.get(key, 0) for one in counters)
        for key in ("path", "order", "windows", "passes") if "path" not in totals else ():
            totals[key] = statistics.mode(one[key] for one in counters)
        return [panel for panel, one in zip(panels, counters, strict=True) if one.get("rows", 1)]

    def eliminate(self, context: Context, spliced: Spliced) -> Kept | Matrix:
        """Return an echelon form of the reduced D."""
        (matrix, _, parts, free), workers, caution = spliced, self._workers, ""
        lower, row = (
            parts.lower_rows,
            0 if context.is_sparse else context.value.itemsize * len(free),
        )
        source, groups = self._send(matrix.source, len(lower), len(lower) * row)
        if context.settings.probabilistic:  # each group would need as many combinations as all
            groups, caution = 1, "a probabilistic reduction runs on one worker of a cluster"
        elif workers > 1 and len(lower) < _FEW_ROWS * workers:
            caution = f"{len(lower)} lower rows are too few for {workers} workers to help much"
        context.counters |= {"groups": groups, "caution": caution}
        # Strips are dealt out like cards, since the rows that begin further left take longer.
        dealt, found = np.arange(len(lower)) // STRIP % groups, []
        calls = [(source, np.append(parts.pivot_rows, lower[dealt == k])) for k in range(groups)]
        context.begin("reduce")
        panels = self._run("reduce-rows", tasks.reduce_rows, calls)
        context.begin("eliminate")
        del source, calls  # so that the workers can drop it
        while panels:
            found.append(panels[0])
            pairs = [(context.prime, panels[0], panel) for panel in panels[1:]]
            panels = pairs and self._run("update-panel", tasks.update, pairs, probabilistic=False)
        if matrix.source.file is not None:
            matrix.source.file.check_unchanged()
        return self._joined(self._session.gather(found), free, matrix.shape[1])

    def _joined(self, panels: list[Any], free: np.ndarray, width: int) -> Kept | Matrix:
        """Return the panels' rows together: dense in the free columns, unless some are sparse."""
        if not all(isinstance(panel.rows, Kept) for panel in panels):
            store = RowStore(prime := self._context.prime, width, self._context.has_room)
            for panel in panels:
                store.add_matrix(panel.matrix(prime), panel.columns.astype(np.uint32))
            return store.matrix()
        if len(panels) < 2:
            return panels[0].rows if panels else no_rows_yet(self._context, 0, 0)
        leads = np.sort(np.concatenate([panel.columns[panel.rows.leads] for panel in panels]))
        kept = no_rows_yet(self._context, len(leads), panels[0].rows.width)
        while panels:
            rows, columns, _ = panels.pop()
            places, within = leads.searchsorted(columns[rows.leads]), free.searchsorted(columns)
            kept.lengths[places], target = rows.lengths, kept.residues.reshape(len(leads), -1)
            target[np.ix_(places, within)] = rows.residues.reshape(len(places), -1)[
                :, : len(within)
            ]
        return kept._replace(leads=free.searchsorted(leads))

    def solve_for_columns(self, context: Context, matrix: Matrix) -> Kept:
        """Return A⁻¹·B of an echelon form. Each task takes some of the columns of B."""
        rows, columns = matrix.shape[0], matrix.shape[1] - matrix.shape[0]
        kept = no_rows_yet(context, rows, -(-columns // STRIP))
        context.require(kept.residues.nbytes, "the reduced echelon form")
        source, count = self._send(matrix.source, columns, kept.residues.nbytes)
        ends = list(pairwise(kept.width * k // count for k in range(count + 1)))
        solved = self._run(
            "solve-columns", tasks.solve_columns, [(source, range(*e)) for e in ends]
        )
        for (first, stop), future in zip(ends, solved, strict=True):
            part, target = self._session.gather([future])[0].rows, kept.residues.reshape(rows, -1)
            target[:, first * STRIP : stop * STRIP] = part.residues.reshape(rows, -1)
            kept.lengths[:] += part.lengths
        return kept

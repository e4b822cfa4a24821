"""Which tasks must run again to bring back what a lost worker held.

Tasks change their arrays in place, so the bytes that a task once read may since have been
overwritten. Going backwards through the history, a task is chosen if it wrote a piece that is
needed. What it touched is then needed too, except what some worker still has just as it was. A task
may leave part of what it writes unchanged, so all earlier writers of a needed piece are chosen.

The chosen tasks run on *shadows*, fresh copies of the arrays that they write, since they pass
through states that the surviving workers have left behind.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from schedulers.backends.cluster.directory import ZERO, Directory
from schedulers.backends.cluster.work import Work


def lineage(
    history: Sequence[Work], directory: Directory, wanted: np.ndarray
) -> tuple[list[Work], np.ndarray]:
    """Return the parts of the history that make the wanted spans, and the surviving spans used."""
    for work in history:
        directory.pieces(work.spans)
    goal = directory.covered(wanted)  # the last change of the cuts
    tables = [list(work.by_task(directory.pieces(work.spans))) for work in history]
    gone = directory.lost()
    while True:
        needed, used, choices = goal.copy(), np.zeros(len(goal), bool), []
        for work, table in zip(reversed(history), reversed(tables), strict=True):
            choices.append(chosen := np.zeros(len(work), bool))
            for task in reversed(range(len(work))):
                if any(is_written and needed[a:b].any() for a, b, is_written in table[task]):
                    chosen[task] = True
                    for a, b, _ in table[task]:
                        unchanged = (directory.version[a:b] < work.serials[task]) & ~gone[a:b]
                        used[a:b] |= unchanged
                        needed[a:b] |= ~unchanged
        used &= directory.version > ZERO
        if not (used & needed).any():
            break
        gone |= used & needed  # a shadow has room for one state of a piece, so make the later too
    parts = (work.part(chosen) for work, chosen in zip(history, reversed(choices), strict=True))
    return [_ordered(part, directory) for part in parts if len(part)], directory.spans(used)


def _ordered(work: Work, directory: Directory) -> Work:
    """Add a dependency wherever two tasks conflict, as paths through omitted tasks are gone."""
    pieces = directory.pieces(work.spans)
    writer = np.full(len(directory.version), -1)
    bounds = np.searchsorted(work.task, np.arange(len(work) + 1))
    before = []
    for task, regions in enumerate(work.by_task(pieces)):
        others = set()
        for first, last, is_written in regions:
            others.update(writer[first:last].tolist())
            if is_written:
                since = slice(bounds[writer[first:last].min() + 1], bounds[task])
                overlaps = (pieces[since, 0] < last) & (pieces[since, 1] > first)
                others.update(work.task[since][overlaps].tolist())
        for first, last, is_written in regions:
            if is_written:
                writer[first:last] = task
        before.append(sorted(others - {-1}))
    return dataclasses.replace(work, before=before)

"""Reductions within budgets far smaller than a Python process, which `memory=` cannot express."""

import contextlib
from unittest import mock

import gbla
from gbla.reduction.context import Context
from schedulers.support.memory import TooLargeError


class Refused(TooLargeError):
    """Its argument is the least budget that would do."""


def _refusal(context, least, purpose):
    error = Refused(max(least, 0 if context.started else context.ahead))
    error.least = error.args[0]
    return error


@contextlib.contextmanager
def budget(size):
    """Let the arrays of a reduction take so many bytes."""
    with (
        mock.patch.object(Context, "room", lambda self: size),
        mock.patch("gbla.reduction.budget.surely_fits", lambda size: False),
        mock.patch.object(Context, "refusal", _refusal),
    ):
        yield


@contextlib.contextmanager
def small_windows():
    """Cut a small matrix as a large one is: into many windows, parts and updates."""
    sizes = {"_SOURCE_BYTES": 2**12, "_LEAST_ENTRIES": 1, "_CHUNK_ENTRIES": 500}
    with (
        mock.patch.multiple("gbla.reduction.packed.plan", _MOST_RESIDENT=0, **sizes),
        mock.patch("gbla.reduction.packed.steps._LEAST_WORK", 200),
        mock.patch("gbla.reduction.splicing.windows._LEAST_PART_ENTRIES", 200),
    ):
        yield


def within_least(matrix, slack=1.0, function=gbla.echelon, **keywords):
    """Reduce within the least budget that a refusal names, times `slack`.

    A probabilistic reduction, and the second part of `new_rows`, may ask for more as they go.
    """
    size = 0
    for _ in range(50 if keywords.get("probabilistic") or function is not gbla.echelon else 2):
        try:
            with budget(size):
                return function(matrix, **keywords)
        except Refused as refusal:
            size = max(size * 1.1, refusal.args[0] * slack)
    raise AssertionError(f"the least budget that was named, {size}, does not do")

"""Rough forecasts of a reduction's time and memory, from the size of its matrix."""

import math
from collections.abc import Mapping
from typing import Any

from experiments.workloads.base import Forecast
from gbla.reduction.estimate import estimate_bytes, multiline_bytes, with_replicas
from gbla.settings import Settings
from schedulers.support.sizes import parse_size

_MULTIPLY_ADDS = 35e9  # a second, on one core
_NONZEROS = 150e6  # spliced in a second
_SLOWER = {"v0.1": 10.0, "v0.2": 1.5, "fl": 1.5}  # than the default
_EXPANDED_BYTES = 256 << 20  # a matrix is held as arrays up to this size,
_BASIS_BYTES = 4 << 30  # and beyond it as polynomials, a byte a nonzero but at most this

Facts = Mapping[str, Any]  # a row of matrices.csv, or the part of it that is known beforehand


def _work(facts: Facts) -> dict[str, float]:
    """Return the multiply-adds of the two orders."""
    pivots, nonzeros = facts["known_pivots"], facts["nonzeros"]
    lower, right = facts["rows"] - pivots, facts["columns"] - pivots
    if facts.get("density_a") is None:
        return {"standard": right * nonzeros / 2, "new": lower * nonzeros}
    a = facts["density_a"] * pivots**2
    return {
        "standard": right * (a + facts["density_c"] * lower * pivots),
        "new": lower * (a + facts["density_b"] * pivots * right),
    }


def _seconds(facts: Facts, settings: Settings) -> float:
    work = _work(facts)
    least = min(work.values())
    default = facts.get("reference_seconds") or (
        least / _MULTIPLY_ADDS + facts["nonzeros"] / _NONZEROS
    )
    order = "standard" if settings.variant == "fl" or settings.reduced else settings.order
    extra = (work.get(order, least) - least) / _MULTIPLY_ADDS
    return float((default + extra) * _SLOWER.get(settings.variant or "", 1.0))


def forecast(facts: Facts, settings: Settings, copies: int) -> Forecast:
    """Return the forecast. The reduction would like the memory for one pass."""
    limit = math.inf if settings.memory is None else parse_size(settings.memory)
    if facts.get("nonzeros") is None:
        return Forecast(memory_limit=limit)
    rows, columns, nonzeros, pivots = (
        int(facts[key]) for key in ("rows", "columns", "nonzeros", "known_pivots")
    )
    sizes = rows, columns, nonzeros, pivots, facts.get("prime") or 65521
    held = min(6 * nonzeros, max(_EXPANDED_BYTES, min(nonzeros, _BASIS_BYTES)))
    if settings.multiline:
        most = least = multiline_bytes(*sizes)
    else:
        most, least = estimate_bytes(*sizes, True), estimate_bytes(*sizes, False)
    wanted, needed = (
        with_replicas(size, held, copies) if copies > 1 else size + held for size in (most, least)
    )
    return Forecast(_seconds(facts, settings), wanted, needed, limit)

"""Rough forecasts of time and memory, for budgets and for --dry-run. No result rests on them."""

import math
from collections.abc import Mapping
from typing import Any

from experiments.configuration import Configuration
from experiments.suites.inputs import Subject
from experiments.suites.plan import Entry, Plan
from gbla.reduction.estimate import estimate_bytes, multiline_bytes
from schedulers.support.sizes import parse_size

_MULTIPLY_ADDS = 35e9  # a second, on one core
_NONZEROS = 150e6  # spliced in a second
_SLOWER = {"v0.1": 10.0, "v0.2": 1.5, "fl": 1.5}  # than the default
_PROCESS_SECONDS = 1.2
_PROCESS_BYTES = 200 << 20
_EXPANDED_BYTES = 256 << 20  # a matrix is held as arrays up to this size,
_BASIS_BYTES = 4 << 30  # and beyond it as polynomials, a byte a nonzero but at most this
_OWN_PROCESSES = ("multiprocessing", "distributed")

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


def serial_seconds(facts: Facts, algorithm: Mapping[str, Any]) -> float:
    """Return the time of one reduction on one thread; NaN if the matrix's size is unknown."""
    if "nonzeros" not in facts:
        return math.nan
    work, variant = _work(facts), algorithm.get("variant", "")
    least = min(work.values())
    default = facts.get("reference_seconds") or (
        least / _MULTIPLY_ADDS + facts["nonzeros"] / _NONZEROS
    )
    order = "standard" if variant == "fl" or algorithm.get("reduced") else algorithm.get("order")
    extra = (work.get(order or "", least) - least) / _MULTIPLY_ADDS
    return float((default + extra) * _SLOWER.get(variant, 1.0))


def _processes(configuration: Configuration) -> int:
    return 1 + configuration.threads * (configuration.scheduler in _OWN_PROCESSES)


def start_seconds(facts: Facts, configuration: Configuration, cores: int) -> float:
    """Return the time to start a configuration's processes and load the matrix."""
    waves = 1 + math.ceil((_processes(configuration) - 1) / cores)
    return float(waves * _PROCESS_SECONDS + (facts.get("load_seconds") or 0.0))


def _sizes(facts: Facts) -> tuple[int, int, int, int, int]:
    rows, columns, nonzeros, pivots = (
        int(facts[key]) for key in ("rows", "columns", "nonzeros", "known_pivots")
    )
    return rows, columns, nonzeros, pivots, facts.get("prime") or 65521


def matrix_bytes(facts: Facts, one_pass: bool = True) -> int:
    """Return the memory of a matrix and of its reduction in one pass, or else the least."""
    return _input_bytes(facts) + estimate_bytes(*_sizes(facts), one_pass)


def _input_bytes(facts: Facts) -> int:
    nonzeros = int(facts["nonzeros"])
    return min(6 * nonzeros, max(_EXPANDED_BYTES, min(nonzeros, _BASIS_BYTES)))


def memory_bytes(facts: Facts, configuration: Configuration, one_pass: bool = False) -> float:
    """Return the least memory in which a run is sure to end, or what it takes for one pass."""
    if "nonzeros" not in facts:
        return math.nan
    size = matrix_bytes(facts, one_pass)
    if dict(configuration.algorithm).get("variant") == "v0.1":
        size = _input_bytes(facts) + multiline_bytes(*_sizes(facts))
    return float(size + _processes(configuration) * _PROCESS_BYTES)


def memory_allowed(configuration: Configuration, available: float) -> float:
    """Return the memory that a run may use: what is available, within its own bound."""
    bound = dict(configuration.algorithm).get("memory")
    return available if bound is None else min(available, parse_size(bound))


def cheapest_first(plan: Plan) -> list[tuple[Subject, list[Entry]]]:
    """Return the entries by matrix, in the order that makes a budget go furthest."""
    groups: dict[str, list[Entry]] = {}
    for entry in plan.entries:
        groups.setdefault(entry.configuration.matrix, []).append(entry)

    def cost(label: str) -> float:
        subject = plan.subjects[label]
        algorithms = (dict(entry.configuration.algorithm) for entry in groups[label])
        seconds = sum(serial_seconds(subject.size, settings) for settings in algorithms)
        return 0.0 if math.isnan(seconds) else seconds

    return [(plan.subjects[label], groups[label]) for label in sorted(groups, key=cost)]

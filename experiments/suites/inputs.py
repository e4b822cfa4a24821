"""Moved to experiments.workloads.reduction.inputs."""

from experiments.workloads.reduction.inputs import (  # noqa: F401
    PAPER,
    family,
    known_size,
    nearest_pairs,
    paper_rows,
    paper_size,
)


def has_nearest_pairs(runs):  # type: ignore[no-untyped-def]
    return any(run.get("paper") and not run["matrix"].startswith(PAPER) for run in runs)

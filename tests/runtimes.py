"""The optional runtimes. Where GBLA_TEST_RUNTIMES is set, as in CI, a missing one is a failure."""

import os

import pytest

from schedulers import unavailable

STARPU_POLICIES = ["lws", "eager", "ws", "prio", "dmda", "dmdas"]
EVERY_RUNTIME = [
    *(("openmp", {"runtime": runtime}) for runtime in ("gnu", "llvm")),
    *(("starpu", {"policy": policy}) for policy in STARPU_POLICIES),
]


def require(name, **options):
    """Skip the test unless this scheduler can run."""
    if reason := unavailable(name, **options):
        (pytest.fail if os.environ.get("GBLA_TEST_RUNTIMES") else pytest.skip)(reason)

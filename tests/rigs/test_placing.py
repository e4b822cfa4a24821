"""Every shared-memory scheduler, on four nodes and on a machine with odd ones."""

import pytest
from rigs import judging

import schedulers
from schedulers.registry import backend

NAMES = [name for name in schedulers.names() if backend(name).shared_memory and name != "serial"]
CHOICES = ["scatter:first-touch", "compact:interleave", "scatter:replicate"]
CASES = (
    *(f"{name}:{choice}" for name in NAMES for choice in CHOICES),
    *(f"{name}:none:interleave" for name in ("threads", "numba_prange", "openmp", "starpu")),
    "serial:compact:interleave",
)


@pytest.fixture(params=["four", "odd"], scope="module")
def machine(request):
    return request.param


@pytest.mark.parametrize("case", CASES)
def test_the_digest_is_right(machine, case):
    judging.check_result(judging.gathered(machine, CASES)[case])


@pytest.mark.parametrize("case", CASES)
def test_the_threads_lie_where_the_record_says(machine, case):
    judging.check_threads(judging.gathered(machine, CASES)[case], judging.LAYOUTS[machine])


@pytest.mark.parametrize("case", CASES)
def test_the_pages_lie_where_the_record_says(machine, case):
    judging.check_pages(judging.gathered(machine, CASES)[case], judging.LAYOUTS[machine])

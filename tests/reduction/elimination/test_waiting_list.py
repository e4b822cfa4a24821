import numpy as np
import pytest
from examples import low_rank, sparse
from reference import flint_rref, from_dense, to_dense

import gbla

PRIME = 65521


@pytest.fixture(scope="module", params=["full rank", "low rank"])
def problem(request):
    """A dense matrix, which has one known pivot and is nearly all D."""
    random = np.random.default_rng(4)
    if request.param == "full rank":
        array = sparse(random, PRIME, 300, 320, 1.0)
    else:
        array = low_rank(random, PRIME, 500, 320, 20)
        array[200::10] += sparse(random, PRIME, 30, 320, 0.5)  # pivots after the sequential start
    return from_dense(array, PRIME), flint_rref(array % PRIME, PRIME)


@pytest.mark.parametrize("variant", ["v0.1", "v0.2"])
def test_200_runs_with_32_workers(pool, problem, variant):
    matrix, expected = problem
    digest = gbla.echelon(from_dense(expected, PRIME), reduced=True).matrix.digest()
    for _ in range(200):
        result = gbla.echelon(matrix, variant=variant, scheduler=pool("threads", 32))
        assert gbla.echelon(result.matrix, reduced=True).matrix.digest() == digest
        assert 0 <= result.details["waiting_peak"] < matrix.shape[0]


@pytest.mark.parametrize("variant", ["v0.1", "v0.2"])
def test_workers_that_run_one_after_another(problem, variant):
    matrix, expected = problem
    result = gbla.echelon(matrix, variant=variant, cut_for=32, reduced=True, trace=True)
    assert np.array_equal(to_dense(result.matrix), expected)
    sizes = {record.graph.name: len(record.graph) for record in result.trace.graphs}
    assert sizes["eliminate/waiting-list"] == 32
    assert result.details["lock_waits"] == result.details["waiting_peak"] == 0


def test_a_scheduler_without_shared_memory_is_refused_with_the_alternative():
    matrix = from_dense(np.eye(3, dtype=int), PRIME)
    with pytest.raises(ValueError, match=r"needs shared memory.*'blocked'"):
        gbla.echelon(matrix, variant="v0.2", scheduler="distributed", threads=2)

import threading
import time

import numpy as np
import pytest
from examples import low_rank, sparse
from reference import flint_rref, from_dense, to_dense

import gbla
from gbla.kernels.elimination.waiting import _LISTED, LAST, UNTOUCHED, WAITING
from gbla.reduction.elimination.structured import _TRIGGER
from schedulers.backends.serial import Serial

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


class WithAStalledWorker(Serial):
    """Beside its one real worker it plays another, which holds the multiline that is next in turn.

    The real worker can then finish nothing, and must fill the list until the trigger stops it. Only
    then is the multiline given back. So the list is used however the threads are timed.
    """

    def run(self, graph, body, arrays, *more, **keywords):
        if graph.name != "eliminate/waiting-list":
            return super().run(graph, body, arrays, *more, **keywords)
        shared, held = arrays.shared, arrays.shared[LAST]
        shared[UNTOUCHED] += 1

        def give_back():
            deadline = time.monotonic() + 120
            while shared[WAITING] < _TRIGGER and time.monotonic() < deadline:
                time.sleep(0.001)
            self.listed = int(shared[WAITING])
            shared[WAITING] += 1  # needs no lock: the worker changes nothing until the next line
            arrays.status[held] = _LISTED

        stalled = threading.Thread(target=give_back)
        stalled.start()
        super().run(graph, body, arrays, *more, **keywords)
        stalled.join()


@pytest.mark.parametrize("variant", ["v0.1", "v0.2"])
def test_the_list_is_used_while_the_next_pivot_is_late(variant):
    array = sparse(np.random.default_rng(5), PRIME, 60, 80, 1.0)
    with WithAStalledWorker() as scheduler:
        result = gbla.echelon(from_dense(array, PRIME), variant=variant, scheduler=scheduler)
    assert scheduler.listed == result.details["waiting_peak"] == _TRIGGER
    assert np.array_equal(flint_rref(to_dense(result.matrix), PRIME), flint_rref(array, PRIME))


def test_a_scheduler_without_shared_memory_is_refused_with_the_alternative():
    matrix = from_dense(np.eye(3, dtype=int), PRIME)
    with pytest.raises(ValueError, match=r"needs shared memory.*'blocked'"):
        gbla.echelon(matrix, variant="v0.2", scheduler="distributed", threads=2)

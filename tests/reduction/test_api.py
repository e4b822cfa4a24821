import json
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from examples import low_rank, nearly_triangular
from reference import flint_rref, from_dense

import gbla
from gbla.reduction.probabilistic import vanishing_needed
from gbla.reduction.splicing.splice import splice

ARRAY = nearly_triangular(np.random.default_rng(1), 65521, 150, 60, 70)
MATRIX = from_dense(ARRAY, 65521)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"order": "old"}, "unknown order 'old'; choose from auto, standard, new"),
        ({"variant": "v0.3"}, "choose from fl, v0.1, v0.2"),
        ({"elimination": "dense"}, "choose from sequential, waiting-list, blocked"),
        ({"scheduler": "omp"}, "work_stealing"),
        ({"scheduler": 3}, "a name or a Scheduler"),
        ({"block_size": 8}, "at least 16"),
        ({"block_size": 100}, "100 is not a power of two"),
        ({"task_size": 0}, "task size must be"),
        ({"threads": 0}, "threads must be"),
        ({"seed": 1.5}, "seed must be"),
        ({"lines": 2}, "choose variant v0.1"),
        ({"variant": "v0.1", "lines": 3}, "choose from 1, 2, 4"),
        ({"variant": "fl", "order": "new"}, "only the standard order"),
        ({"variant": "v0.2", "probabilistic": True}, "cannot be probabilistic"),
        ({"order": "standard", "probabilistic": True}, "needs the new order"),
        ({"trace": "/no/such/folder/trace.json"}, "no/such/folder"),
    ],
)
def test_bad_settings_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        gbla.echelon(MATRIX, **keywords)


def test_a_field_too_narrow_for_the_prime():
    with pytest.raises(ValueError, match=r"below 2\^16, not 65537; choose float32 or uint32"):
        gbla.echelon(from_dense(ARRAY, 65537), field="uint16")


@pytest.mark.parametrize(
    ("prime", "field"),
    [(65521, "uint16"), (65537, "float32"), (8388593, "float32"), (8388617, "uint32")],
)
def test_the_field_follows_the_prime(prime, field):
    assert gbla.echelon(from_dense([[1, 2], [3, 4]], prime)).details["field"] == field


def test_something_other_than_a_matrix():
    with pytest.raises(ValueError, match="from_scipy"):
        gbla.rank(ARRAY)


def test_a_job_that_cannot_fit_is_refused_with_the_estimate():
    count = 2_000_000  # all rows start in column 0, so D is count × count
    columns = np.stack([np.zeros(count), np.arange(1, count + 1)], 1).astype(np.uint32).ravel()
    start, values = np.arange(count + 1) * 2, np.ones(2 * count, np.uint16)
    matrix = gbla.Matrix(7, (count, count + 1), start, columns, start[:-1], values)
    with pytest.raises(ValueError, match=r"D is 1999999×2000000, needs about \d+\.\d GiB"):
        gbla.echelon(matrix, path="packed")


def test_the_sparsest_row_is_the_pivot():
    parts = splice(from_dense([[1, 1, 1], [0, 0, 0], [2, 0, 1], [0, 0, 5], [3, 1, 1]], 7))
    assert [part.tolist() for part in parts] == [[2, 3], [0, 2], [0, 4]]


@pytest.mark.parametrize(("lower", "free", "order"), [(10, 400, "new"), (400, 10, "standard")])
def test_the_order_follows_the_shape(lower, free, order):
    array = nearly_triangular(np.random.default_rng(2), 65521, 500, lower, free)
    assert gbla.echelon(from_dense(array, 65521), path="packed").details["order"] == order


def test_the_record_of_a_run(tmp_path):
    result = gbla.echelon(MATRIX, variant="v0.1", threads=2, verify=True, trace=tmp_path / "t.json")
    details = json.loads(json.dumps(result.details))
    assert (details["scheduler"], details["threads"], details["lines"]) == ("work_stealing", 2, 2)
    assert details["known_pivots"] + details["d_rank"] == len(flint_rref(ARRAY, 65521))
    assert list(result.timings) == ["splice", "reduce", "eliminate", "reconstruct"]
    assert sum(result.timings.values()) == pytest.approx(result.seconds)
    assert json.loads((tmp_path / "t.json").read_text())["traceEvents"]


def test_the_digest_tells_apart_two_matrices_with_the_same_pivots():
    one, other = (gbla.echelon(from_dense([[1, 0, 0], [1, 1, c]], 7)) for c in (2, 3))
    assert one.pivots.tolist() == other.pivots.tolist()
    assert one.digest() != other.digest()


@pytest.mark.parametrize("prime", [2, 3, 251, 65521, 4294967291])
def test_enough_combinations_must_vanish(prime):
    count = vanishing_needed(prime)
    failure = Fraction(1, prime ** (count - 1) * (prime - 1))
    assert failure < Fraction(1, 2**40) <= failure * prime


def test_the_probabilistic_reduction_is_seeded_and_draws_few_combinations():
    matrix = from_dense(low_rank(np.random.default_rng(3), 2, 900, 200, 40), 2)
    one, same, other = (
        gbla.echelon(matrix, path="packed", probabilistic=True, seed=s) for s in (1, 1, 2)
    )
    assert one.digest() == other.digest() == gbla.echelon(matrix).digest()
    assert one.matrix.digest() == same.matrix.digest()
    assert one.details["probabilistic"] is True
    assert one.details["d_rank"] + 42 <= one.details["combinations"] <= 128


def test_calls_from_several_threads():
    names = ["serial", "threads", "work_stealing", "numba_prange", "dask"] * 2
    with ThreadPoolExecutor(4) as callers:
        results = callers.map(lambda n: gbla.echelon(MATRIX, scheduler=n).digest(), names)
    assert set(results) == {gbla.echelon(MATRIX).digest()}

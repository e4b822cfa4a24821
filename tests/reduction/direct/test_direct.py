"""The direct path: its choice, a sparse D, filling in, and running out of room."""

import numpy as np
import pytest
from budgets import budget
from examples import low_rank, nearly_triangular, sparse
from reference import flint_rref, from_dense, to_dense
from sources import SOURCES, under

import gbla
from gbla.api import new_rows
from gbla.reduction import estimate
from gbla.reduction.direct import costs, eliminate, graph
from schedulers.registry import BUILT_IN, unavailable

PRIME = 65521
ARRAY = nearly_triangular(np.random.default_rng(6), PRIME, 300, 150, 120, 0.05)
MATRIX = from_dense(ARRAY, PRIME)
PATHS = [{"path": "sparse"}, {"path": "narrow"}, {"path": "narrow", "probabilistic": True}]
paths = pytest.mark.parametrize("path", PATHS, ids=lambda p: "-".join(map(str, p.values())))


@pytest.fixture(scope="module")
def expected():
    return flint_rref(ARRAY, PRIME)


def names(result):
    return [record.graph.name for record in result.trace.graphs]


def two_in_a_row(first, second, width):
    """The matrix whose row i has a 1 in the column first[i] and a 2 in the later second[i]."""
    columns = np.stack([first, second], 1).astype(np.uint32).ravel()
    start, values = np.arange(len(first) + 1) * 2, np.tile(np.uint16([1, 2]), len(first))
    return gbla.Matrix(PRIME, (len(first), width), start, columns, start[:-1], values)


@paths
@pytest.mark.parametrize("source", SOURCES)
def test_each_source_of_rows(expected, path, source):
    result = gbla.echelon(under(source, MATRIX), **path)
    assert result.details["path"] == path["path"]
    assert np.array_equal(flint_rref(to_dense(result.matrix), PRIME), expected)
    twice = result.matrix.select(np.arange(result.rank).repeat(2))  # with rows added sparse
    assert np.array_equal(to_dense(gbla.echelon(twice, reduced=True, **path).matrix), expected)


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_scheduler(pool, expected, monkeypatch, name):
    if reason := unavailable(name):
        pytest.skip(reason)
    monkeypatch.setattr(eliminate, "LEAST_TASK", 1)
    scheduler = pool(name, 1 if name == "serial" else 2)
    for path in PATHS:
        result = gbla.echelon(MATRIX, reduced=True, scheduler=scheduler, cut_for=3, **path)
        assert np.array_equal(to_dense(result.matrix), expected)


@paths
def test_the_rows_of_several_tasks_are_spliced_again(expected, monkeypatch, path):
    monkeypatch.setattr(eliminate, "LEAST_TASK", 1)
    result = new_rows(MATRIX, cut_for=8, trace=True, verify=True, **path)
    assert len(result.trace.graphs[0].graph) > 4 and "eliminate/direct" in names(result)
    wanted = [row for row in expected if np.flatnonzero(row)[0] not in MATRIX.leads]
    assert np.array_equal(to_dense(result.matrix), wanted)


@paths
@pytest.mark.parametrize("workers", [1, 3])
def test_rows_that_find_no_room_go_into_another_graph(monkeypatch, path, workers):
    monkeypatch.setattr(graph, "_FIRST_ROOM", 1)
    array = sparse(np.random.default_rng(7), PRIME, 200, 220, 0.03)  # D outgrows the input
    keywords = {"reduced": True, "trace": True, "cut_for": workers}
    result = gbla.echelon(from_dense(array, PRIME), **keywords, **path)
    assert names(result).count("reduce/direct") > 1
    assert np.array_equal(to_dense(result.matrix), flint_rref(array, PRIME))


@pytest.mark.parametrize("prime", [2, PRIME, 4294967291])
def test_a_d_that_fills_in_goes_to_the_dense_elimination(monkeypatch, prime):
    monkeypatch.setattr(costs, "PACKED_CALL", 0)
    monkeypatch.setattr(costs, "product_time", lambda prime: 0.01)
    array = sparse(np.random.default_rng(2), prime, 330, 300, 0.06)
    result = gbla.echelon(from_dense(array, prime), path="sparse", reduced=True, trace=True)
    assert result.details["path"] == "sparse" and "eliminate/blocked" in names(result)
    assert np.array_equal(to_dense(result.matrix), flint_rref(array, prime))


@pytest.mark.parametrize("workers", [1, 4])
def test_a_sparse_d_is_never_made_dense(workers):
    """Every row starts in column 0, so a dense D would take 168 GiB."""
    count = 300_000  # more columns than one word of the coarsest bit set stands for
    matrix = two_in_a_row(np.zeros(count), np.arange(count, 0, -1), count + 1)
    result = gbla.echelon(matrix, reduced=True, cut_for=workers)
    assert (result.rank, result.details["path"]) == (count, "sparse")
    assert result.matrix.nonzeros == 2 * count
    assert (result.matrix.columns[1::2] == count).all()
    assert set(result.matrix.values[3::2].tolist()) == {PRIME - 1}


def test_a_long_chain_is_reduced_in_linear_work():
    count = 50_000
    result = gbla.echelon(
        two_in_a_row(np.arange(count), np.arange(count) + 1, count + 1), reduced=True
    )
    assert result.details["multiply_adds"] < 4 * count
    assert result.matrix.row(0)[1].tolist() == [1, -pow(-2, count, PRIME) % PRIME]


@pytest.mark.parametrize(
    ("pivots", "lower", "density", "path"),
    [(1500, 14, 0.3, "narrow"), (1500, 800, 0.0003, "sparse"), (1000, 1200, 0.3, "packed")],
)
def test_the_path_follows_the_matrix(pivots, lower, density, path):
    array = nearly_triangular(np.random.default_rng(1), PRIME, pivots, lower, 600, density)
    assert gbla.echelon(from_dense(array, PRIME)).details["path"] == path


@pytest.mark.parametrize(
    "setting", [{"order": "new"}, {"block_size": 64}, {"task_size": 1}, {"variant": "v0.2"}]
)
def test_a_setting_of_the_packed_path_asks_for_it(setting):
    matrix = from_dense(ARRAY[:60], PRIME)
    assert gbla.echelon(matrix).details["path"] != "packed"
    assert gbla.echelon(matrix, **setting).details["path"] == "packed"


@pytest.mark.parametrize("setting", [{"order": "standard"}, {"variant": "fl"}])
def test_a_setting_that_contradicts_the_path_is_refused(setting):
    with pytest.raises(ValueError, match="path"):
        gbla.echelon(MATRIX, path="narrow", **setting)


@pytest.mark.parametrize("prime", [2, 3, PRIME])
def test_combinations_find_rank_that_one_row_adds(prime):
    random = np.random.default_rng(prime)
    array = low_rank(random, prime, 2000, 100, 12)
    array[random.choice(2000, 5, replace=False), random.choice(100, 5, replace=False)] += 1
    matrix, expected = from_dense(array, prime), flint_rref(array, prime)
    for seed in range(10):
        result = gbla.echelon(matrix, path="narrow", probabilistic=True, reduced=True, seed=seed)
        assert np.array_equal(to_dense(result.matrix), expected)
        assert prime < 5 or result.details["combinations"] < 200


def test_without_room_for_sparse_rows_the_packed_path_takes_over(expected, monkeypatch):
    monkeypatch.setattr(estimate, "OUTPUT_COPIES", 10**6)
    with budget(2**26):
        result = gbla.echelon(MATRIX, reduced=True, scheduler="serial")
        with pytest.raises(ValueError):
            gbla.echelon(MATRIX, path="sparse", scheduler="serial")
    assert result.details["path"] == "packed"
    assert np.array_equal(to_dense(result.matrix), expected)

"""A small matrix needs no graph, unless someone has asked for a scheduler or a trace."""

import numpy as np
import pytest
from reference import flint_rref

import gbla
from gbla.api import new_rows
from gbla.reduction.direct.small import Unnamed
from schedulers.backends.serial import Serial


@pytest.fixture
def graphs(monkeypatch):
    """The names of the graphs that serial schedulers have run."""
    names, execute = [], Serial.execute
    monkeypatch.setattr(
        Serial, "execute", lambda self, job: names.append(job.graph.name) or execute(self, job)
    )
    return names


@pytest.mark.parametrize("path", ["narrow", "sparse"])
@pytest.mark.parametrize("prime", [65521, 2**31 - 1])
def test_only_an_unwatched_default_scheduler_goes_without_graphs(graphs, path, prime):
    random = np.random.default_rng(prime)
    rows = random.integers(prime, size=(40, 60)) * (random.random((40, 60)) < 0.2)
    matrix, keywords = gbla.Matrix.from_scipy(rows, prime=prime), {"path": path, "reduced": True}
    named = gbla.echelon(matrix, scheduler="serial", **keywords)
    expected = list(graphs)
    assert "reduce/direct" in expected
    graphs.clear()
    quick = gbla.echelon(matrix, scheduler=Unnamed(), verify=True, **keywords)
    assert "reduce/direct" not in graphs
    assert quick.matrix.digest() == named.matrix.digest()
    assert quick.details["tasks"] == named.details["tasks"]
    traced = gbla.echelon(matrix, scheduler=Unnamed(), trace=True, **keywords)
    assert [run.graph.name for run in traced.trace.graphs] == expected


@pytest.mark.parametrize("probabilistic", [False, True])
@pytest.mark.parametrize("prime", [2, 251, 65521, 2**32 - 5])
def test_the_new_rows_of_small_matrices_are_flints(graphs, prime, probabilistic):
    random, without_graphs = np.random.default_rng(prime), 0
    for _ in range(60):
        height, width, rank = random.integers(1, 90, 3)
        left = random.integers(3, size=(height, rank)) * (random.random((height, rank)) < 0.1)
        density = random.choice([0.03, 0.2, 1])
        right = random.integers(prime, size=(rank, width)) * (
            random.random((rank, width)) < density
        )
        matrix = gbla.Matrix.from_scipy(rows := left @ right % prime, prime=prime)
        for array in (matrix.row_start, matrix.columns, matrix.values):
            array.flags.writeable = bool(random.integers(2))
        graphs.clear()
        found = new_rows(matrix, probabilistic=probabilistic, seed=1, verify=rank < 9)
        without_graphs += not graphs
        whole = flint_rref(rows, prime)
        expected = whole[~np.isin((whole != 0).argmax(axis=1), matrix.leads)]
        assert np.array_equal(found.matrix.to_scipy().toarray(), expected)
        assert found.details["known_pivots"] + found.details["d_rank"] == len(whole)
    assert without_graphs > 30

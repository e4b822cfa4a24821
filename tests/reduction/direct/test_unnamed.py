"""A small matrix needs no graph, unless someone has asked for a scheduler or a trace."""

import numpy as np
import pytest

import gbla
from gbla.reduction.direct.unnamed import Unnamed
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
    assert not [name for name in graphs if name.endswith("direct")]
    assert quick.matrix.digest() == named.matrix.digest()
    assert quick.details["tasks"] == named.details["tasks"]
    traced = gbla.echelon(matrix, scheduler=Unnamed(), trace=True, **keywords)
    assert [run.graph.name for run in traced.trace.graphs] == expected

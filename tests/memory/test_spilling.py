"""Once arithmetic has begun, rows that find no room go through a file, and nothing is refused."""

from unittest import mock

import numpy as np
import pytest
from examples import sparse
from reference import flint_rref, from_dense, to_dense

import gbla
from gbla.api import new_rows
from gbla.inspection import independence
from gbla.inspection.verify import verify
from gbla.reduction import estimate
from gbla.reduction.context import Context
from gbla.reduction.direct import costs
from gbla.reduction.pipeline import choices
from gbla.settings import Settings
from schedulers.placement import Placement
from schedulers.support.memory import TooLargeError
from schedulers.support.sizes import parse_size

PRIME = 65521
ARRAY = sparse(np.random.default_rng(2), PRIME, 330, 350, 0.03)
PATHS = [{"path": "sparse"}, {"path": "narrow"}, {"path": "narrow", "probabilistic": True}]


@pytest.fixture
def cramped(monkeypatch):
    """After the first check, leave no room for rows, and room for only a few in a task."""
    monkeypatch.setattr(Context, "has_room", lambda self, size: False)
    monkeypatch.setattr(Context, "room", lambda self: 220_000 if self.started else 2**30)
    monkeypatch.setattr("schedulers.support.memory.resident_memory", lambda: 2**40 - 2**20)
    monkeypatch.setattr(costs, "PACKED_CALL", 0)  # so that D is seen to fill in
    monkeypatch.setattr(costs, "product_time", lambda prime: 0.01)


@pytest.mark.filterwarnings("ignore:D has filled in")
@pytest.mark.parametrize("path", PATHS, ids=["sparse", "narrow", "combinations"])
@pytest.mark.parametrize("empty_columns", [0, 9000])
def test_the_direct_path_ends_in_little_memory(cramped, path, empty_columns):
    array = np.pad(ARRAY, [(0, 0), (empty_columns, 0)])
    matrix, expected = from_dense(array, PRIME), flint_rref(ARRAY, PRIME)
    keywords = {"memory": 2**40, "cut_for": 3, **path}
    plain, reduced = (gbla.echelon(matrix, reduced=r, **keywords) for r in (False, True))
    assert plain.matrix.source.file is not None and plain.details["path"] == path["path"]
    assert np.array_equal(flint_rref(to_dense(plain.matrix)[:, empty_columns:], PRIME), expected)
    assert np.array_equal(to_dense(reduced.matrix)[:, empty_columns:], expected)
    assert (plain.matrix.leads == plain.pivots).all() and (reduced.pivots == plain.pivots).all()
    assert {plain.matrix.row(row)[1][0] for row in range(plain.rank)} == {1}


def test_a_d_that_cannot_go_dense_is_reported(cramped):
    matrix = from_dense(ARRAY, PRIME)
    with pytest.warns(UserWarning, match="filled in.*much slower.*the least that would do is"):
        result = new_rows(matrix, path="sparse", memory=2**40)
    wanted = [r for r in flint_rref(ARRAY, PRIME) if np.flatnonzero(r)[0] not in matrix.leads]
    assert np.array_equal(to_dense(result.matrix), wanted)


def test_replicas_count_against_the_bound(monkeypatch):
    monkeypatch.setattr("schedulers.support.memory.resident_memory", lambda: 2**28)
    matrix, least = from_dense(np.tile(ARRAY, (8, 8)), PRIME), []
    for nodes in (1, 4):
        placed = {"scheduler": "threads", "scheduler_options": {"placement": "replicate"}}
        with (
            mock.patch.object(Placement, "replicas", nodes),
            pytest.raises(TooLargeError) as refusal,
        ):
            gbla.rank(matrix, path="packed", memory=2**27, threads=2, **placed)
        least.append(parse_size(str(refusal.value).split()[-1]) - 2**28 - (80 << 20))
    assert least[1] / least[0] == pytest.approx(5 / 2, rel=0.1)
    assert estimate.with_replicas(10, 5, nodes=4) == 75


@pytest.mark.parametrize("array", [ARRAY, ARRAY[:40], np.tile(ARRAY @ ARRAY.T % 7, (4, 2))])
def test_the_choices_are_those_that_a_reduction_makes(array):
    matrix = from_dense(array, PRIME)
    details = gbla.echelon(matrix, cut_for=4).details
    assert choices(matrix, Settings(), 4) == {"path": details["path"], "order": details["order"]}


def test_the_check_ends_in_little_memory(monkeypatch):
    monkeypatch.setattr(independence, "surely_fits", lambda size: False)
    monkeypatch.setattr(independence, "available_memory", lambda: 50_000)
    matrix = from_dense(ARRAY, PRIME)
    result = gbla.echelon(matrix, verify=True).matrix
    fewer = from_dense(ARRAY[:-1], PRIME)  # the same pivot columns are known, and the rank is less
    with pytest.raises(RuntimeError, match=f"but the input has rank {result.shape[0] - 1}"):
        verify(fewer, result)

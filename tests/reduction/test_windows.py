"""Many windows and several passes, under each source of rows, against FLINT."""

import numpy as np
import pytest
from budgets import Refused, budget, small_windows, within_least
from examples import low_rank, nearly_triangular
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import flint_rref, from_dense, to_dense
from sources import SOURCES, under

import gbla
from gbla.api import new_rows

METHODS = [
    {"order": "new"},
    {"order": "standard"},
    {"probabilistic": True},
    {"variant": "fl"},
    {"variant": "v0.2", "order": "new"},
]
methods = pytest.mark.parametrize("method", METHODS, ids=lambda m: "-".join(map(str, m.values())))
PRIME = 65521
ARRAY = nearly_triangular(np.random.default_rng(4), PRIME, 700, 260, 140, 0.3)
MATRIX = from_dense(ARRAY, PRIME)


@pytest.fixture(scope="module")
def expected():
    return flint_rref(ARRAY, PRIME)


@methods
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from([2, 251, 65521, 8388593, 4294967291]),
    st.sampled_from(SOURCES),
    st.tuples(*(st.sampled_from(sizes) for sizes in ([257, 400], [1, 65, 200], [2, 70, 129]))),
    st.sampled_from([1.0, 1.1, 1.5]),
    st.sampled_from([1, 2, 32]),
    st.integers(0, 99),
)
def test_small_budgets_agree_with_flint(method, prime, source, parts, slack, workers, seed):
    random = np.random.default_rng(seed)
    array = nearly_triangular(random, prime, *parts, density=random.choice([0.01, 0.2, 1.0]))
    matrix, cut = under(source, from_dense(array, prime)), {"cut_for": workers, "block_size": 16}
    plain = within_least(matrix, slack, **method, **cut)
    reduced = within_least(matrix, slack, reduced=True, **method, **cut)
    assert np.array_equal(to_dense(reduced.matrix), flint_rref(array, prime))
    assert np.array_equal(flint_rref(to_dense(plain.matrix), prime), to_dense(reduced.matrix))
    assert plain.digest() == reduced.digest()


@methods
@pytest.mark.parametrize("name", ["threads", "numba_prange", "multiprocessing", "work_stealing"])
def test_windows_and_passes_under_a_scheduler(pool, expected, method, name):
    keywords = {"scheduler": pool(name, 2), "block_size": 32, **method}
    result = within_least(under("runs", MATRIX), 1.05, **keywords)
    assert result.details["windows"] >= 8 and result.details["passes"] >= 2
    assert np.array_equal(flint_rref(to_dense(result.matrix), PRIME), expected)
    with small_windows():
        assert gbla.echelon(MATRIX, cut_for=8, **keywords).digest() == result.digest()


def test_new_rows_in_passes(expected):
    known = set(MATRIX.leads.tolist())
    result = within_least(under("products", MATRIX), function=new_rows, order="new", block_size=32)
    assert result.details["passes"] > 1
    wanted = [row for row in expected if np.flatnonzero(row)[0] not in known]
    assert np.array_equal(to_dense(result.matrix), wanted)


def test_a_tall_d_is_never_held_whole():
    array = low_rank(np.random.default_rng(1), PRIME, 20_000, 64, 50)
    with budget(20_000 * 64 * 2):  # the size of D
        result = gbla.echelon(from_dense(array, PRIME), order="new")
    assert result.rank == 50 and result.details["passes"] > 2


def test_a_byte_less_than_the_least_is_refused():
    with budget(0), pytest.raises(Refused) as refusal:
        gbla.rank(MATRIX, path="packed")
    with budget(refusal.value.args[0] - 1), pytest.raises(Refused):
        gbla.rank(MATRIX, path="packed")


def test_a_bound_that_nothing_fits_names_one_that_does(expected):
    with pytest.raises(ValueError, match="within the bound of 1 MiB; the least") as refusal:
        gbla.rank(MATRIX, memory="1MiB")
    assert gbla.rank(MATRIX, memory=str(refusal.value).split()[-1]) == len(expected)


def test_packing_is_in_the_graph_of_the_products_and_is_timed_as_splice():
    with small_windows():
        result = gbla.echelon(MATRIX, order="new", block_size=32, cut_for=2, trace=True)
    record = next(record for record in result.trace.graphs if record.graph.name == "reduce")
    kinds = np.array(record.graph.kinds)[record.graph.arguments[:, 0]]
    packs, products = np.flatnonzero(kinds == "pack"), np.flatnonzero(kinds == "block")
    assert packs[1] < products[0] < packs[-1]
    making = (record.end - record.start)[np.isin(kinds, ["expand", "pack"])].sum() / 1e9
    assert result.timings["splice"] > making / 2 > 0


def test_an_echelon_form_copies_no_row_of_its_input():
    matrix = under("listed", MATRIX)
    result = gbla.echelon(matrix)
    assert result.details["shares_rows"] and not result.matrix.in_memory and not matrix.in_memory
    again = gbla.echelon(result.matrix.select(np.arange(result.rank).repeat(2)))
    assert again.matrix.digest() == result.matrix.digest()
    assert not gbla.echelon(matrix, reduced=True).details["shares_rows"]

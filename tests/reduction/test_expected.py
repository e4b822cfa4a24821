"""Real matrices against the ranks and digests of the reference folder."""

import functools
import os

import pytest
from budgets import within_least
from reference import SHARED, expected_rows, needs_shared
from runtimes import EVERY_RUNTIME, require
from sources import SOURCES, under

import gbla
import schedulers

pytestmark = needs_shared

ROWS = expected_rows()
BINARY = [row for row in ROWS if not row["file"].endswith(".sms")]
SCHEDULERS = ["serial", "threads", "numba_prange", "dask", "multiprocessing", "work_stealing"]
VARIANTS = [None, "fl", "v0.1", "v0.2"]
ELIMINATIONS = ["sequential", "waiting-list", "blocked"]


def below(rows, nonzeros):
    return [row for row in rows if int(row["nonzeros"]) < nonzeros]


@functools.lru_cache(maxsize=128)
def small_matrix(file, prime):
    return gbla.load(SHARED / "matrices" / file, prime=int(prime))


def check(row, load=small_matrix, **keywords):
    result = gbla.echelon(load(row["file"], row["prime"]), reduced=True, **keywords)
    found = result.details["known_pivots"], result.rank, result.matrix.digest()
    assert found == (int(row["known_pivots"]), int(row["rank"]), row["rref_sha256"]), row


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['file']}-{row['prime']}")
def test_every_matrix_at_every_prime(row):
    check(row, small_matrix.__wrapped__, threads=2)


@pytest.mark.parametrize("source", SOURCES)
def test_the_least_memory_under_each_source_of_rows(source):
    """GBLA_TEST_ALL=1 takes the large matrices too."""
    windows = passes = 0
    rows = ROWS if os.environ.get("GBLA_TEST_ALL") else below(ROWS, 200_000)
    for index, row in enumerate(rows, SOURCES.index(source)):
        matrix = under(source, small_matrix.__wrapped__(row["file"], row["prime"]))
        order = ("new", "standard")[index % 2]
        plain = within_least(matrix, order=order, block_size=32, cut_for=1 + index % 3)
        reduced = within_least(plain.matrix, reduced=True, slack=1.2)
        assert (plain.rank, reduced.matrix.digest()) == (int(row["rank"]), row["rref_sha256"]), row
        windows, passes = (
            max(windows, plain.details["windows"]),
            max(passes, plain.details["passes"]),
        )
    assert windows > 20 and passes > 2


@pytest.mark.parametrize("threads", [1, 2, 16])
@pytest.mark.parametrize("name", SCHEDULERS)
def test_every_scheduler_in_both_orders(pool, name, threads):
    for row in below(BINARY, 10**6):
        for order in ("standard", "new"):
            scheduler = pool(name, 1 if name == "serial" else threads)
            check(row, scheduler=scheduler, cut_for=threads, order=order)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", SCHEDULERS)
def test_every_variant_and_elimination(pool, name, variant):
    scheduler = pool(name, 1 if name == "serial" else 2)
    for row in below(ROWS, 110_000):
        for elimination in ELIMINATIONS:
            check(row, scheduler=scheduler, variant=variant, elimination=elimination)


@pytest.mark.parametrize(("name", "options"), EVERY_RUNTIME, ids=str)
def test_every_real_runtime_in_both_orders_and_with_the_waiting_list(name, options):
    require(name, **options)
    with schedulers.create(name, 2, **options) as scheduler:
        for row in below(BINARY, 10**6):
            check(row, scheduler=scheduler, order="standard")
            check(row, scheduler=scheduler, order="new", elimination="waiting-list")


def test_the_probabilistic_reduction():
    for row in below(ROWS, 3 * 10**6):
        check(row, probabilistic=True)

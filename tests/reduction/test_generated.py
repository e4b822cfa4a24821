"""Real matrices of every family against FLINT. They are generated, so a fresh clone has them."""

import functools

import pytest
from reference import flint_rref, from_dense, to_dense

import gbla

LARGEST = "F4-kat7-mat4"  # 600 × 654, which is several blocks each way
NAMES = [
    *(LARGEST, "F5-kat7-mat4", "F4-eco8-mat6", "F4-cyc6-mat7", "F4-cyc7-sym1-mat7"),
    *("F4-mr-4-5-3-mat2", "F5-mr-4-5-3-mat2", "F4-rand7-d2-2-mat3", "F4-noon5-mat4"),
]
METHODS = [
    *({"variant": v, "order": o} for v in (None, "v0.1", "v0.2") for o in ("standard", "new")),
    {"variant": "fl"},
    {"probabilistic": True},
]
SCHEDULERS = ["threads", "numba_prange", "dask", "multiprocessing", "work_stealing"]


@functools.cache
def problem(name, prime):
    """A matrix, and the digest of its reduced row echelon form according to FLINT."""
    matrix = gbla.load(name, prime)
    assert matrix.nonzeros > 1000
    return matrix, from_dense(flint_rref(to_dense(matrix), prime), prime).digest()


def check(name, prime, **keywords):
    matrix, digest = problem(name, prime)
    assert gbla.echelon(matrix, reduced=True, **keywords).matrix.digest() == digest, keywords


@pytest.mark.parametrize("name", NAMES)
def test_every_family_by_every_method(name):
    for method in METHODS:
        check(name, 65521, **method)


@pytest.mark.parametrize("prime", [251, 8388593, 4294967291])
def test_every_field(prime):
    for method in METHODS:
        check("F4-kat6-mat3", prime, **method)


@pytest.mark.parametrize("name", SCHEDULERS)
def test_every_scheduler_by_every_method(pool, name):
    for method in METHODS:
        check(LARGEST, 65521, scheduler=pool(name, 2), block_size=64, cut_for=8, **method)

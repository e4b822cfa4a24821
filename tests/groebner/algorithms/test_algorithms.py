"""F4 and F5 against Buchberger's algorithm on FLINT's polynomials, msolve, and known sizes."""

import io
import itertools
import math

import flint
import numpy as np
import pytest
from reference import SHARED, flint_rref, needs_shared, to_dense

import gbla
from gbla.groebner.algebra.polynomials import System, collect
from gbla.groebner.algorithms import ordered
from gbla.groebner.algorithms.basis import groebner_basis
from gbla.groebner.algorithms.f4 import F4
from gbla.groebner.algorithms.f5 import F5
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.groebner.systems.families import system_named
from gbla.groebner.systems.ms_reader import parse_system, read_system
from gbla.groebner.systems.ms_writer import write_basis

PRIMES = [2, 3, 251, 65521, 2**31 - 1, 4294967291]


def as_dict(polynomial):
    return dict(zip(map(tuple, polynomial[0].tolist()), polynomial[1].tolist(), strict=True))


def buchberger(system):
    """The reduced basis, with no criterion, as dictionaries by ascending leading monomials."""
    ring = flint.nmod_mpoly_ctx.get(system.variables, modulus=system.prime, ordering="degrevlex")

    def remainder(f, divisors):
        while True:
            before = f
            for g in divisors:
                f = divmod(f, g)[1]
            if f == before:
                return f

    def lcm(pair):
        return np.maximum(pair[0].monomial(0), pair[1].monomial(0))

    def add(f):
        if (f := remainder(f, basis)) != 0:
            f = f * pow(int(f.leading_coefficient()), -1, system.prime)
            pairs.extend((f, g) for g in basis)
            basis.append(f)

    basis, pairs = [], []
    for polynomial in system.polynomials:
        add(ring.from_dict(as_dict(polynomial)))
    while pairs:
        pairs.sort(key=lambda pair: -sum(lcm(pair)))
        pair = pairs.pop()
        f, g = (h * ring.from_dict({tuple(lcm(pair) - h.monomial(0)): 1}) for h in pair)
        add(f - g)
    leads = [np.array(f.monomial(0)) for f in basis]
    basis = [f for f in basis if sum((lead <= f.monomial(0)).all() for lead in leads) == 1]
    basis.sort(key=lambda f: (sum(f.monomial(0)), [-e for e in f.monomial(0)[::-1]]))
    reduced = (remainder(f, [g for g in basis if g is not f]) for f in basis)
    return [{tuple(map(int, m)): int(c) for m, c in f.to_dict().items()} for f in reduced]


def random_system(seed, prime):
    random = np.random.default_rng(seed)
    variables = int(random.integers(1, 5))
    polynomials = [
        collect(random.integers(0, 3, (terms, variables)), random.integers(1, prime, terms), prime)
        for terms in random.integers(1, 5, random.integers(1, 5))
    ]
    return System(tuple("wxyz"[:variables]), prime, tuple(p for p in polynomials if len(p[1])))


def f5_leads(system):
    with LinearAlgebra() as algebra:
        run = F5(system, algebra)
        matrices = [step.matrix for step in run.steps()]
    return sorted(map(tuple, run.leading_monomials().tolist())), matrices


def leads(basis):
    return sorted(tuple(polynomial.exponents[0].tolist()) for polynomial in basis)


@pytest.mark.parametrize("prime", PRIMES)
def test_random_sparse_systems_agree_with_buchberger(prime):
    for seed in range(25):
        system = random_system(seed, prime)
        basis = groebner_basis(system)
        assert list(map(as_dict, basis)) == buchberger(system), seed
        assert f5_leads(system)[0] == leads(basis), seed


@pytest.mark.parametrize("name", ["kat4", "eco5", "cyc4", "cyc4-sym1", "noon3", "mr-2-3-1"])
def test_families_agree_with_buchberger(name):
    system = system_named(name)
    assert list(map(as_dict, groebner_basis(system))) == buchberger(system)


def test_more_variables_than_a_mask_has_bits():
    names = [f"v{index}" for index in range(70)]
    system = parse_system(",".join(names) + "\n101\nv0*v69-v64, v64^2-v0, v5*v69+v69^2-1")
    assert list(map(as_dict, groebner_basis(system))) == buchberger(system)


@needs_shared
@pytest.mark.parametrize("path", sorted(SHARED.glob("systems/*.basis")), ids=lambda path: path.stem)
def test_output_is_that_of_msolve(path):
    output = io.BytesIO()
    write_basis(groebner_basis(read_system(path.with_suffix(".ms"))), output)
    assert output.getvalue() == path.read_bytes()


SIZES = {"kat9": 272, "kat11": 1050, "cyc7": 209, "cyc8": 372, "eco10": 203, "eco12": 743}
SIZES |= {"rand10": 426, "rand10-d2-2": 128}


@pytest.mark.parametrize("name", SIZES)
def test_sizes_of_reduced_bases(name):
    assert len(groebner_basis(system_named(name))) == SIZES[name]


@pytest.mark.parametrize("keywords", [{"probabilistic": True}, {"threads": 2}, {"order": "new"}])
def test_matrices_do_not_depend_on_the_reduction(keywords):
    def digests(algorithm, **keywords):
        with LinearAlgebra(**keywords) as algebra:
            return [
                step.matrix.digest() for step in algorithm(system_named("kat6"), algebra).steps()
            ]

    for algorithm in (F4, F5):
        assert digests(algorithm, **keywords) == digests(algorithm)


@pytest.mark.parametrize("algorithm", [F4, F5])
def test_matrices_keep_the_promises_of_their_type(algorithm):
    for step in algorithm(system_named("eco6"), LinearAlgebra()).steps():
        assert len(np.unique(step.matrix.columns)) == step.matrix.shape[1] == len(step.monomials)
        for columns, values in map(step.matrix.row, range(step.matrix.shape[0])):
            assert (np.diff(columns.astype(int)) > 0).all()
            assert values[0] == 1 and values.min() > 0 and values.max() < 65521


@pytest.mark.parametrize("name", ["kat9", "rand9", "rand9-d2-2"])
def test_f5_on_regular_sequences_has_full_rank_and_the_leads_of_f4(name):
    system = system_named(name)
    found, matrices = f5_leads(system)
    assert found == leads(groebner_basis(system))
    for matrix in matrices:
        rows = matrix.shape[0]
        if rows < 400:
            assert len(flint_rref(to_dense(matrix), matrix.prime)) == rows
        else:
            assert gbla.rank(matrix) == rows
            assert len(np.unique(matrix.columns[matrix.row_start[:-1]])) >= 0.7 * rows


@pytest.mark.parametrize("window", [1, 7, 256])
@pytest.mark.parametrize("name", ["cyc5", "cyc6-sym1", "eco6", "noon4", "mr-4-4-2"])
def test_f5_on_other_sequences_has_the_leads_of_f4(name, window, monkeypatch):
    monkeypatch.setattr(ordered, "WINDOW", window)
    system = system_named(name)
    assert f5_leads(system)[0] == leads(groebner_basis(system))


@pytest.mark.parametrize("prime", [3, 65521, 4294967291])
def test_a_row_is_reduced_only_by_the_rows_above_it(prime, monkeypatch):
    monkeypatch.setattr(ordered, "WINDOW", 5)
    for step in F5(system_named("cyc5", prime), LinearAlgebra()).steps():
        before = to_dense(step.matrix)
        after = before.copy()
        changed = ordered.reduce_in_order(step.matrix, np.zeros(len(before), bool), LinearAlgebra())
        for index, (columns, values) in changed.items():
            after[index] = 0
            after[index, columns] = values
        for stop in (index + 1 for index in changed):
            assert np.array_equal(flint_rref(after[:stop], prime), flint_rref(before[:stop], prime))
        firsts = [row.nonzero()[0][0] for row in after if row.any()]
        assert len(set(firsts)) == len(firsts)


def solutions(name):
    """The number of monomials under the staircase of a zero-dimensional ideal."""
    corners = np.array(leads(groebner_basis(system_named(name))))
    box = np.array(list(itertools.product(*map(range, corners.max(axis=0)))))
    return int((~(box[:, None] >= corners).all(axis=2).any(axis=1)).sum())


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("kat5", 2**5),
        ("eco6", 2**4),
        ("cyc5", 70),
        ("cyc5-sym1", 70),
        ("cyc6-sym1", 156),
        ("noon4", 3**4 - 2 * 4),
        ("rand5-seed3", 2**5),
        ("mr-4-4-2", 20),  # the degrees of the determinantal varieties
        ("mr-3-3-5-2", math.comb(5, 2)),
    ],
)
def test_families_have_their_known_numbers_of_solutions(name, count):
    assert solutions(name) == count


@needs_shared
@pytest.mark.parametrize("name", ["kat7", "cyc6", "eco8"])
def test_families_are_the_reference_systems(name):
    theirs = read_system(SHARED / "systems" / f"{name}.ms").polynomials
    assert list(map(as_dict, system_named(name).polynomials)) == list(map(as_dict, theirs))


def test_a_degree_past_the_packing_is_refused():
    with pytest.raises(ValueError, match=r"reaches degree 80000; monomials hold up to 65535"):
        groebner_basis(parse_system("x,y\n7\nx^40000*y-1, x*y^40000-1"))


def test_the_largest_degree_works():
    basis = groebner_basis(parse_system("x,y\n7\nx^65535+y^65535+1, y^65535+2"))
    expected = [{(0, 65535): 1, (0, 0): 2}, {(65535, 0): 1, (0, 0): 6}]
    assert list(map(as_dict, basis)) == expected

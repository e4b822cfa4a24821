"""Generators of a very high degree: answered by repeated squaring, or refused in time."""

from pathlib import Path

import numpy as np
import pytest

from gbla.cli.main import main
from gbla.groebner.algebra.monomials import descending
from gbla.groebner.algorithms import powers, symbolic
from gbla.groebner.algorithms.basis import groebner_basis
from gbla.groebner.algorithms.f4 import F4
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.groebner.systems.families import system_named
from gbla.groebner.systems.ms_reader import parse_system, read_system
from schedulers.support import memory

FIELD_EQUATIONS = Path(__file__).parents[2] / "formats/inputs/05-field-equations.ms"


def terms(polynomials):
    return [(each.exponents.tolist(), each.coefficients.tolist()) for each in polynomials]


def test_field_equations_give_the_answer_of_singular():
    expected = parse_system("x,y\n32003\nx*y-2, x^2+y^2-5, y^3+2*x-5*y").polynomials
    assert terms(groebner_basis(read_system(FIELD_EQUATIONS))) == terms(expected)


def test_field_equations_keep_just_the_solutions_in_the_field():
    """Modulo 32003, which is 3 modulo 4, x^2 + 1 has no root."""
    basis = groebner_basis(parse_system("x,y\n32003\nx^32003-x, (x^2+1)*(x-7), y-x^2"))
    assert terms(basis) == terms(parse_system("x,y\n32003\ny-49, x-7").polynomials)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n67\nx^67-x, y^67-y, x^2+y^2-5, x*y-3",
        "x,y\n101\n3*x^70*y^2-x^9+5, x^2-y-1",  # the others leave a curve
        "x,y,z\n7\nx^64-z, x*y, y^2-1, x*y-1",  # the others have no solution
        "x,y\n101\nx^3-1, y^64-x, y^513+x^600-2*y, x*y^65-x^2*y",  # two leaps
    ],
)
@pytest.mark.parametrize("products", [2**21, 3])
def test_squaring_gives_the_basis_of_plain_f4(text, products, monkeypatch):
    monkeypatch.setattr(powers, "_MOST_PRODUCTS", products)
    squared = terms(groebner_basis(parse_system(text)))
    monkeypatch.setattr(powers, "_HIGH_DEGREE", 2**20)
    assert squared == terms(groebner_basis(parse_system(text)))


def test_a_runaway_step_shows_progress_and_is_refused(tmp_path, monkeypatch, capsys):
    (tmp_path / "curve.ms").write_text("x,y,z\n32003\nx^32003-x, x^2+y^2+z^2+y+z-5")
    monkeypatch.setattr(powers, "_MOST_PRODUCTS", 1000)
    monkeypatch.setattr(symbolic, "_REPORT_SECONDS", 0)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 2**22)
    monkeypatch.setattr(memory, "available_memory", lambda: 2**22)
    assert main(["groebner", str(tmp_path / "curve.ms")]) == 2
    *progress, refusal = capsys.readouterr().err.splitlines()
    assert "symbolic preprocessing" in progress[-1]
    assert "the step of degree 32003 has" in refusal and "needs about" in refusal


def test_preprocessing_in_many_short_calls_on_threads_finds_the_same_steps(monkeypatch):
    def steps(threads):
        algebra = LinearAlgebra()
        algebra.threads = threads
        return [step.matrix.digest() for step in F4(system_named("kat7"), algebra).steps()]

    expected = steps(1)
    monkeypatch.setattr(symbolic, "_THREADED_TERMS", 1)
    monkeypatch.setattr(symbolic, "_CHOICES_PER_CALL", 7)
    assert steps(5) == expected


@pytest.mark.parametrize(("variables", "top"), [(1, 9), (3, 2), (16, 2), (40, 3), (9, 7000)])
def test_monomials_are_sorted_stably_in_grevlex(variables, top):
    exponents = np.random.default_rng(variables).integers(0, top, (500, variables))
    keys = [(-sum(row), row[::-1]) for row in exponents.tolist()]
    assert descending(exponents).tolist() == sorted(range(500), key=keys.__getitem__)

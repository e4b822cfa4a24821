"""Polynomials as algebra systems print them and people type them."""

import io
import random
import re
from pathlib import Path

import flint
import pytest
from reference import SHARED, needs_shared

from gbla.groebner.algorithms.basis import groebner_basis
from gbla.groebner.systems.families import system_named
from gbla.groebner.systems.ms_reader import parse_system, read_system
from gbla.groebner.systems.ms_writer import format_system, write_basis
from schedulers.support.streams import InputWarning

INPUTS = Path(__file__).parents[2] / "formats" / "inputs"


def basis_of(system):
    write_basis(groebner_basis(system), file := io.BytesIO())
    return file.getvalue().decode().rpartition("---\n")[2]


@pytest.mark.parametrize(
    ("name", "basis"),
    [
        ("12a-singular-names.ms", "1*x(1)^1*x(2)^1+100"),
        ("12b-primed-name.ms", "1*x^1+100*x'^1"),
        ("12c-two-indices.ms", "1*x[1,1]^1*x[1,2]^1+100"),
        ("12d-bracketed-coefficients.ms", "1*x^1+95*y^1"),
    ],
)
def test_files_from_other_tools(name, basis):
    assert basis_of(read_system(INPUTS / name)) == f"[{basis}]:\n"


def expression(dice, ring, depth):
    """Return a random text, and its value as FLINT computes it."""
    if depth == 0 or dice.random() < 0.15:
        index, number = dice.randrange(3), dice.randrange(20)
        return dice.choice([("xyz"[index], ring.gen(index)), (str(number), ring.constant(number))])
    (a, f), (b, g) = (expression(dice, ring, depth - 1) for _ in "ab")
    k = dice.randrange(4)
    return dice.choice(
        [
            lambda: (f"{a} + {b}", f + g),
            lambda: (f"{a}-({b})", f - g),
            lambda: (f"({a})*-({b})", -f * g),
            lambda: (f"3({a})({b})x", 3 * f * g * ring.gen(0)),
            lambda: (f"-({a})^{k}*y^(2)", -(f**k) * ring.gen(1) ** 2),
            lambda: (f"(1/11)*({a})/(-13)^2", f * pow(11 * 169, -1, ring.modulus())),
        ]
    )()


@pytest.mark.parametrize("prime", [2, 7, 2**32 - 5])
def test_brackets_expand_as_in_flint(prime):
    dice, ring = random.Random(prime), flint.nmod_mpoly_ctx.get(("x", "y", "z"), modulus=prime)
    for _ in range(150):
        text, value = expression(dice, ring, 4)
        polynomials = parse_system(f"x,y,z\n{prime}\n{text}").polynomials
        terms = {tuple(e): c for p in polynomials for e, c in zip(*p, strict=True)}
        assert terms == value.to_dict(), text


@pytest.mark.parametrize(
    ("base", "exponent", "terms"), [("x+1", 2000, 2001), ("x+y+z+1", 30, 5456)]
)
def test_high_powers(base, exponent, terms):
    (power,) = parse_system(f"x,y,z\n65521\n({base})^{exponent}").polynomials
    assert len(power.coefficients) == terms
    assert power.coefficients.sum() % 65521 == pow(base.count("+") + 1, exponent, 65521)


def test_names_with_indices_and_primes():
    system = parse_system(
        "x(1)(2), x[1, 2], x'', x, x_{1,2}, x(-1)\n7\n[x[1,2]*x’’(x(1)(2)-x(-1))];"
    )
    assert system.variables == ("x(1)(2)", "x[1,2]", "x''", "x", "x_{1,2}", "x(-1)")
    assert system.polynomials[0].exponents.tolist() == [[1, 1, 1, 0, 0, 0], [0, 1, 1, 0, 0, 1]]
    assert format_system(parse_system(format_system(system))) == format_system(system)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x*(y+1", "column 7: expected +, -, * or the ) for the ( at line 3, column 3"),
        ("x+y)", "column 4: expected +, -, * or the comma"),
        ("()", "column 2: expected a number or a variable"),
        ("x(2)", "unknown variable 'x(2)'"),
        ("1/(x+1)", "column 3: expected a whole number to divide by"),
        ("1/(x-x)", "column 3: the denominator is zero"),
        ("1/2(x+1)", "after a division, either may be meant"),
        ("x^(1/2)", "expected ) after the exponent"),
        ("(x+1)\n(y+1)", "line 4, column 1: expected +, -, * or the comma"),
        ("x; y", "commas separate polynomials"),
        ("(x^2)^40000", "degrees go up to 65535"),
        ("(x^2+1)^40000", "degrees go up to 65535"),
        ("y^40000*(x^40000+1)", "degrees go up to 65535"),
        ("(" * 101 + "x" + ")" * 101, "column 101: brackets are nested too deeply"),
        ("1+(x+y+z+1)^60000", "column 3: the expansion is too large"),
        ("(x+1)^200*(y+1)^200*(z+1)^200", "the expansion is too large"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_brackets_are_refused(text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        parse_system(f"x,y,z\n65521\n{text}")


def test_the_deepest_nesting_is_read():
    assert parse_system("x\n7\n" + "x*(1+" * 100 + "x" + ")" * 100).polynomials[0].degree == 101


def test_a_forgotten_comma_keeps_its_reading_and_warns():
    with pytest.warns(InputWarning, match=r"01-missing-comma\.ms: line 4: a comma may be missing"):
        system = read_system(INPUTS / "01-missing-comma.ms")
    assert format_system(system) == format_system(parse_system("x,y\n101\nx^2+y-x*y+1"))


@pytest.mark.parametrize("name", ["kat8", "rand6", "eco9"])
def test_a_comma_forgotten_between_long_lines(name):
    header, prime, *lines = format_system(system_named(name)).splitlines()
    text = "\n".join([header, prime, lines[0], lines[1].rstrip(","), f"-{lines[2]}", *lines[3:]])
    with pytest.warns(InputWarning, match="^line 5: a comma"):
        parse_system(text)


def wrapped(text):
    return re.sub(r"(.{60,}?)\+", "\\1\n+", text)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n7\nx^2+y\n  -x*y+1",
        "x,y\n7\nx^2+y-\nx*y+1",
        "x,y\n7\nx^2+y,\n-x*y+1",
        "x,y\n7\n(x^2+y\n-x*y)^2",
        "x,y\n7\nx^2\n+x*y\n-1",
        wrapped(format_system(system_named("kat8"))),
        wrapped(format_system(system_named("cyc7"))),
    ],
    ids=range(7),
)
def test_a_polynomial_over_several_lines_gives_no_warning(text, recwarn):
    parse_system(text)
    assert not recwarn


@needs_shared
def test_public_systems_give_no_warning(recwarn):
    for path in (SHARED / "systems").glob("*.ms*"):
        read_system(path)
    assert not recwarn

"""Systems as Macaulay2, Singular, Oscar, Maple and gbla itself print them."""

import io
import re

import pytest

from gbla.groebner.algorithms.basis import groebner_basis
from gbla.groebner.systems.ms_reader import parse_system
from gbla.groebner.systems.ms_writer import format_system, write_basis

pytestmark = pytest.mark.filterwarnings("error")

EXPECTED = "x,y\n101\n1*x^2+98*y^1,\n1*x^1*y^1+100\n"  # x² − 3y and xy − 1


def read(polynomials):
    return format_system(parse_system(f"x,y\n101\n{polynomials}\n"))


@pytest.mark.parametrize(
    "text",
    [
        "     x^2-3*y, x*y-\n     " + "-" * 75 + "\n     1",
        "x^2-3*y, x*y\n  ----\n  -1",
        "x^2-3*y,\n-- x+y,\nx*y-1",
        "x^2-3*y, -- x+y\nx*y-1 -- the last one",
        "--first of all\nx^2-3*y,--then:\nx*y-1-- done",
        "x^2-3*y,\n--- 2 ---\nx*y-1 --",
        "x^2 -* +x,\n+y *- -3*y, x*y-1",
        "x^2-3*y,\n// x+y,\nx*y-1 // second",
        "x^2-3*y,//2\nx*y/* +x */-1 (* y *)",
        "x^2-3*y, # -- x /* \\\nx*y-1",
        "{x^2 - 3*y, -1 + x*y}",
        "ideal(x^2-3*y,x*y-1)",
        "I = ideal (x^2-3*y, x*y-1);",
        "ideal {x^2-3*y, x*y-1}",
        "Ideal([x^2-3*y, x*y-1])",
        "ideal(R, [x^2-3*y, x*y-1])",
        "ideal I = x^2-3*y, x*y-1;",
        "F := <x^2-3*y, x*y-1>:",
        "x^2 - 12//4*y, (2*x*y-2)//2",
        "x^2 - 12//4*y, # three\n1//1*x*y − 1 -- one",
        "[x^2-31\\\n  3/313*3*y, x*\\\ny-1]",
    ],
)
def test_comments_lists_and_continued_lines(text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x^2-3*y -- y", "line 3: -- may start a comment or be two minus signs"),
        ("x^2-3*y,\n--x+y,\nx*y-1", "line 4: -- may start a comment"),
        ("x^2--z", "-- may start a comment"),
        ("x^2-3//4*z", "unknown variable 'z'"),
        ("x^2 --3*z", "-- may start a comment"),
        ("x^2---3*y", "-- may start a comment"),
        ("x^2--\n3*y", "-- may start a comment"),
        ("x^2-3*y // 2", "line 3: // may start a comment or be a division"),
        ("x^2-3//\n2", "// may start a comment"),
        ("x^2 /* y", "line 3: /* starts a comment that never ends"),
        ("x+1\n-----\n2", "line 5, column 1: expected +, -, *"),
        ("x+1\\\n2+\\\n z", "line 5, column 2: unknown variable 'z'"),
        ("{x, y]", "expected +, -, * or the comma"),
        ("ideal([x, y]", "expected the ) that ends the list"),
        ("x = y", "write the equation f = g as f - g"),
        ("x2y-1", "Singular's short form, write x^2*y"),
        ("x-3xy2", "Singular's short form, write x*y^2"),
    ],
)
def test_what_could_be_misread_is_refused_with_the_cause(text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text)


def test_two_signs_within_a_sum_are_read_with_a_warning():
    with pytest.warns(UserWarning, match="line 3: -- is read as two minus signs"):
        assert read("x^2--98*y, x*y-1") == EXPECTED


@pytest.mark.parametrize(
    ("text", "number"),
    [("x^2-0,5*y,\nx*y-1", "0,5"), ("12,500*x+y", "12,500"), ("x*1,000,000", "1,000")],
)
def test_a_comma_within_a_number_is_named(text, number):
    with pytest.warns(UserWarning, match=rf"line 3, column \d: the comma in {number} "):
        read(text)


def test_other_commas_before_a_digit_are_plain():
    assert read("-3*y+x^2,1*x*y-1") == read("x^2-3*y,1*x*y-1") == read("x^2-y*3, 1*x*y-1")
    assert len(parse_system("x1,x2\n7\nx1,2*x2").polynomials) == 2


@pytest.mark.parametrize(
    ("text", "ending"),
    [
        (EXPECTED, "[1*y^2+67*x^1,\n1*x^1*y^1+100,\n1*x^2+98*y^1]:\n"),  # as Singular finds
        ("x[1,2], α\n7\nx[1,2]-α", "[1*x[1,2]^1+6*α^1]:\n"),
        ("x\n7\n0", "[]:\n"),
    ],
)
def test_a_basis_that_was_written_is_read_again(text, ending):
    def basis_of(text):
        write_basis(groebner_basis(parse_system(text)), file := io.BytesIO())
        return file.getvalue().decode()

    basis = basis_of(text)
    assert basis.endswith(ending)
    assert basis_of(basis) == basis
    with pytest.raises(ValueError, match="at odds"):
        parse_system(basis, 103)

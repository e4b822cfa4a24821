"""Reading `.ms` files, as people have them and as they get them wrong."""

import bz2
import contextlib
import gzip
import lzma
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbla.groebner.systems.families import system_named
from gbla.groebner.systems.ms_reader import parse_system, read_system
from gbla.groebner.systems.ms_writer import format_system

CLEAN = "x,y\n101\nx^2+3*x*y-1,\ny^3-x\n"
EXPECTED = "x,y\n101\n1*x^2+3*x^1*y^1+100,\n1*y^3+100*x^1\n"

FILES = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "no final newline": CLEAN.strip().encode(),
    "spaces": b" x ,\ty \n\n 101 \n\n x ^ 2 + 3 * x * y\n  - 1 ,\n\n\ty^3 - x \n\n",
    "comments": b"# caf\xe9\nx,y # two\n101#p\nx^2+3*x*y-1, # f, g\n#y,\ny^3-x #end",
    "trailing commas": b"x,y,\n101,\nx^2+3*x*y-1,\ny^3-x,\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("kind", FILES)
def test_files_as_people_have_them(kind, tmp_path):
    (tmp_path / "SYSTEM").write_bytes(FILES[kind])
    assert format_system(read_system(tmp_path / "SYSTEM")) == EXPECTED


@pytest.mark.parametrize(
    "polynomials",
    [
        "x**2+3*x*y-1, y**3-x",
        "x*x+x*y+y*x+y*x-1, y*y^2*x^0-x",
        "-1+6/2*x*y+2*x^2/2, 1/3*y^3+2/3*y^3+-x",
        "0, x^2+3*x*y−1, x-x, 101*y, +y^3-x",
        f"x^2+x*3*y-1+{101 * 10**30}*y, y^3-2^100*x+101{'0' * 5000}",
    ],
    ids=["stars", "repeats", "fractions", "zeros", "large"],
)
def test_ways_to_write_a_polynomial(polynomials):
    assert format_system(parse_system(f"x,y\n101\n{polynomials}")) == EXPECTED


def test_a_name_may_begin_with_another():
    system = parse_system("x1,x10,x[2],α\n7\nx10-x1*x[2]*α")
    assert system.polynomials[0].exponents.tolist() == [[1, 0, 1, 1], [0, 1, 0, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1, column 1: expected the name of a variable, found the end of the file"),
        ("x,x\n7\nx", "line 1, column 3: the variable x is listed twice"),
        ("x y\n7\nx", "line 1, column 3: expected a comma between variables"),
        ("x,y\nx+y", "line 2, column 1: expected the characteristic"),
        ("x,y\n2*x+y", "line 2, column 2: expected the characteristic (the modulus) alone"),
        ("x\n-7\nx", "line 2, column 1: expected the characteristic"),
        ("x\n65520\nx", "line 2, column 1: modulus 65520 is not prime"),
        ("x\n1\nx", "modulus 1 is not prime"),
        ("x\n4294967311\nx", "modulus 4294967311 is too large"),
        ("x\n0\nx", "line 2, column 1: characteristic 0 is not supported: give a prime"),
        ("x\n7\n", "line 2, column 2: expected a number or a variable, found the end"),
        ("x\n7\nx+\n", "line 3, column 3: expected a number or a variable"),
        ("x\n7\nx,,x", "line 3, column 3: expected a number or a variable, found ','"),
        ("x\n7\nx+1\nx-1", "line 4, column 1: expected +, -, * or the comma"),
        ("x\n7\nx+z", "line 3, column 3: unknown variable 'z'; the variables are x"),
        ("x\n7\n2x", "line 3, column 2: expected +, -, *"),
        ("x\n7\n1.5*x", "line 3, column 2: expected +, -, * or the comma between polynomials"),
        ("x\n7\nx^-1", "line 3, column 3: expected an exponent"),
        ("x\n7\n1/x", "line 3, column 3: expected a whole number to divide by"),
        ("x\n7\nx+1/14", "line 3, column 5: the denominator is zero modulo 7"),
        ("x\n7\nx^65536", "line 3, column 3: the exponent is too large: degrees go up to 65535"),
        ("x\n7\nx^" + "9" * 5000, "the exponent is too large"),
        ("x,y\n7\nx^40000*y^40000", "line 3, column 9: the term is too large"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_refused_with_the_place(text, message, tmp_path):
    (tmp_path / "bad.ms").write_text(text)
    with pytest.raises(ValueError, match=rf"bad\.ms: .*{re.escape(message)}"):
        read_system(tmp_path / "bad.ms")


def test_the_prime_given_replaces_zero_and_must_agree_with_any_other():
    assert format_system(parse_system(CLEAN.replace("101", "0"), 101)) == EXPECTED
    assert format_system(parse_system(CLEAN, 101)) == EXPECTED
    with pytest.raises(ValueError, match="at odds"):
        parse_system(CLEAN, 103)
    with pytest.raises(ValueError, match="100 is not prime"):
        parse_system("x\n0\nx", 100)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.integers(0, len(CLEAN)), st.integers(0, 4), st.text("xy019+-*/^,\n #[()'²٣", max_size=6))
def test_an_edited_file_is_refused_or_survives_a_round_trip(place, removed, inserted):
    system = None
    with contextlib.suppress(ValueError):
        system = parse_system(CLEAN[:place] + inserted + CLEAN[place + removed :])
    if system:
        assert format_system(parse_system(format_system(system))) == format_system(system)


def test_seeds_choose_the_random_systems():
    plain, zero, one = (format_system(system_named(f"rand3{s}")) for s in ("", "-seed0", "-seed1"))
    assert plain == zero != one
    assert plain == format_system(system_named("rand3-d2-0"))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("katsura5", "unknown system 'katsura5'; the families are katN"),
        ("kat0", "unknown system"),
        ("kat99999", "sizes go up to 200"),
        ("rand4-d2-4", "no equations"),
        ("mr-3-4-4", "has rank at most 4"),
        ("cyc11-sym1", "needs a prime that is 1 modulo 11"),
        ("mr-100-200-100", "GiB of memory"),
    ],
)
def test_bad_names_of_systems(name, message):
    with pytest.raises(ValueError, match=message):
        system_named(name)

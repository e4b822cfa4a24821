"""An input that says which field it is over is believed."""

import flint
import numpy as np
import pytest

import gbla

BANNER = "%%MatrixMarket matrix coordinate integer general\n"
ENTRIES = "1 1 1\n1 2 2\n2 1 4\n2 2 1\n"  # of rank 1 modulo 7 alone
ROWS = [[1, 2], [4, 1]]


@pytest.mark.parametrize(
    "comment",
    [
        *["Field: GF(7)", "field = gf( 7 )", "Field: GF(7^1)", "Field: F_7", "Field: 7"],
        *["Field: GF(7) PrimitiveP(x): x+4 Format: AdditiveInt", "ring: ZZ/7", "Field: Z/7Z"],
        *["GF(7)", "characteristic: 7", "prime = 7", "mod 7", "modulus 7"],
    ],
)
@pytest.mark.parametrize("shape", [BANNER + "% {}\n2 2 4\n{}", "# {}\n2 2 M\n{}0 0 0\n"])
def test_a_comment_states_the_prime(load, shape, comment):
    text = shape.format(comment, ENTRIES)
    assert (load(text).prime, gbla.rank(load(text, 7))) == (7, 1)
    with pytest.raises(ValueError, match=r"line \d: the file's modulus is 7, at odds"):
        load(text, 65521)


@pytest.mark.parametrize("prime", [None, 2, 65521])
@pytest.mark.parametrize(
    ("field", "cause"),
    [
        *[(name, "extension field") for name in ("GF(8)", "GF(2^3)", "GF(2**8)", "F_{49}")],
        ("GF(2) Format: PowerInt", "exponents"),
        ("Z/6Z", "6 is not prime"),
    ],
)
def test_other_fields_are_refused(load, field, cause, prime):
    with pytest.raises(ValueError, match=cause):
        load(f"{BANNER}% Field: {field}\n2 2 4\n{ENTRIES}", prime)


@pytest.mark.parametrize(
    "comment", ["fields: title A name", "Field: 2D problem", "field: QQ", "prime 3 of 9", "mod"]
)
def test_other_comments_state_nothing(load, comment):
    assert gbla.rank(load(f"{BANNER}% {comment}\n2 2 4\n{ENTRIES}", 65521)) == 2


def test_a_comment_among_the_entries_must_agree_too(load):
    text = f"{BANNER}2 2 4\n{ENTRIES}% Field: GF(7)\n"
    assert gbla.rank(load(text, 7)) == 1
    with pytest.raises(ValueError, match="line 7: the file's modulus is 7, at odds"):
        load(text, 65521)


def galois_array(characteristic, degree):
    """An array whose class describes its field, as those of the package `galois` do."""
    field = {"characteristic": characteristic, "degree": degree, "order": characteristic**degree}
    return np.array(ROWS, np.uint8).view(type("GF", (np.ndarray,), field))


def of(kind):
    return [[kind(value) for value in row] for row in ROWS]


MODULAR = [
    galois_array(7, 1),
    list(galois_array(7, 1)),
    flint.nmod_mat(ROWS, 7),
    flint.fmpz_mod_mat(ROWS, flint.fmpz_mod_ctx(7)),
    of(lambda value: flint.nmod(value, 7)),
]
WHOLE = [of(flint.fmpz), of(lambda v: flint.fmpz(v - 7**40)), of(flint.fmpq), flint.fmpz_mat(ROWS)]


@pytest.mark.parametrize("array", MODULAR + WHOLE)
def test_the_numbers_of_other_libraries(array):
    assert gbla.Matrix.from_scipy(array, 7).to_scipy().toarray().tolist() == ROWS


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        *[(array, "modulo 7, at odds") for array in MODULAR],
        (galois_array(2, 3), r"extension field GF\(2\^3\)"),
        (list(galois_array(2, 3)), "extension field"),
        ([[flint.fq_default_ctx(2, 3).gen()]], "not a whole number"),
        ([[flint.fmpq(1, 2)]], "not a whole number"),
    ],
)
def test_arrays_over_another_field_are_refused(array, cause):
    with pytest.raises(ValueError, match=cause):
        gbla.Matrix.from_scipy(array, 2)

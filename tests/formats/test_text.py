import bz2
import gzip
import io
import lzma
import random
from fractions import Fraction

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from formats.samples import BANNER, DENSE, MTX, PRIME, SCHREYER, SMS, TEXTS, random_dense
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import to_dense

from gbla.formats.text.scanner import Scanner
from schedulers.support.memory import TooLargeError
from schedulers.support.text import read_text


def comment_lines(text):
    first, rest = text.split("\n", 1)
    return f"# made by Zoé\n{first}\n% 1 2 3\n" + rest.replace("\n", " # 4 5 6\n") + "% end"


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "DOS end mark": lambda text: text.encode() + b"\x1a",
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip in two members": lambda text: b"".join(
        gzip.compress(part.encode()) for part in (text[:1], text[1:])
    ),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "gzipped UTF-16": lambda text: gzip.compress(text.encode("utf-16")),
}
TYPED_AS = {
    "tabs": lambda text: text.replace(" ", "\t"),
    "spaces": lambda text: "  " + text.replace(" ", "   ").replace("\n", " \n "),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "blank lines": lambda text: "\n\n" + text.replace("\n", "\n\n \n"),
    "no final newline": str.rstrip,
    "upper case": str.upper,
    "lower case": str.lower,
    "comments": comment_lines,
    "comments in Latin-1": lambda text: comment_lines(text).encode("latin-1"),
}


@pytest.mark.parametrize("how", SAVED_AS | TYPED_AS)
@pytest.mark.parametrize("kind", TEXTS)
def test_files_as_people_have_them(load, kind, how):
    matrix = load((SAVED_AS | TYPED_AS)[how](TEXTS[kind]), PRIME)
    assert to_dense(matrix).tolist() == DENSE


@pytest.mark.parametrize("name", ["A.SMS", "a", "a.gbm", "a.mtx.gz", "F4-kat7-mat4"])
def test_the_name_does_not_matter(load, name):
    assert to_dense(load(SMS, PRIME, name)).tolist() == DENSE


@pytest.mark.parametrize("how", SAVED_AS)
def test_read_text(tmp_path, how):
    (tmp_path / "a").write_bytes(SAVED_AS[how]("x, é\n7\n"))
    assert read_text(tmp_path / "a") == "x, é\n7\n"


def test_read_text_does_not_guess_a_code_page(tmp_path):
    (tmp_path / "a").write_bytes("x # é\ny\n".encode("latin-1"))
    assert read_text(tmp_path / "a").endswith("\ny\n")
    (tmp_path / "a").write_bytes("x # é\né\n".encode("latin-1"))
    with pytest.raises(ValueError, match="a: line 2: not UTF-8"):
        read_text(tmp_path / "a")


@pytest.mark.parametrize(
    "text",
    [
        SMS.replace("4 5 M", "4\n5"),
        SMS.replace("4 5 M", "4 5"),
        SMS.replace("4 5 M", "4 5 I"),
        SCHREYER.replace("\n", " "),
        SCHREYER.replace(" ", "\n"),
        MTX.replace("% modulus 7", "%Modulus: 7"),
        MTX.replace("% modulus 7", "% modulus is left to the reader"),
    ],
)
def test_other_headers(load, text):
    assert to_dense(load(text, PRIME)).tolist() == DENSE


@pytest.mark.parametrize("prime", [2, 65521, 2**32 - 5])
@pytest.mark.parametrize("kind", TEXTS)
def test_entries_in_any_order_and_size_add_up(load, kind, prime):
    dice = random.Random(prime)
    sizes = [0, 1, 9, 2**31, 10**17, 2**63, 2**64, 10**50]
    entries = [
        (dice.randrange(6), dice.randrange(9), dice.choice([-1, 1]) * dice.choice(sizes) + step)
        for step in (-1, 0, 0, 1) * 50
    ]
    entries += [(6, 3, 5), (6, 0, 1), (6, 3, -5)]
    expected = np.zeros((7, 9), object)
    for row, column, value in entries:
        expected[row, column] += value
    lines = "".join(f"{row + 1} {column + 1} {value}\n" for row, column, value in entries)
    rows = [[entry for entry in entries if entry[0] == row] for row in range(7)]
    listed = (f"{len(r)} " + " ".join(str(e[part]) for part in (1, 2) for e in r) for r in rows)
    text = {
        "sms": f"7 9 M\n{lines}0 0 0\n",
        "mtx": f"{BANNER}7 9 {len(entries)}\n{lines}",
        "schreyer": f"{prime} 7 9\n" + "\n".join(listed),
    }[kind]
    assert to_dense(load(text, prime)).tolist() == (expected % prime).tolist()


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    st.from_regex(
        r"[-+]?([019]{1,25}\.?0{0,3}[05]?|\.[05]{1,3})([eED][-+]?[0-9]{1,2})?", fullmatch=True
    ),
    st.sampled_from([2, 5, 65521, 2**32 - 5]),
)
def test_decimal_numbers_are_exact(word, prime):
    exact, numbers = Fraction(word.replace("D", "e")), Scanner(io.StringIO(word)).numbers(prime)
    if exact.denominator > 1:
        with pytest.raises(ValueError, match="not a whole number"):
            next(numbers)
    else:
        number = int(next(numbers)[0][0])
        assert number == exact if abs(exact) < 10**17 else (number - exact) % prime == 0


def test_a_huge_exponent_is_not_expanded(load):
    matrix = load("1 1 M\n1 1 \u22123e99999999999999\n0 0 0", 65521)
    assert matrix.values.tolist() == [-3 * pow(10, 99999999999999, 65521) % 65521]


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize(
    ("layout", "field"),
    [
        ("coordinate", "integer"),
        ("coordinate", "real"),
        ("coordinate", "pattern"),
        ("array", "integer"),
        ("array", "real"),
    ],
)
def test_matrix_market_as_scipy_writes_it(load, layout, field, symmetry):
    dense = random_dense(
        0, 37, 23 if symmetry == "general" else 37, 2 if field == "pattern" else 999
    )
    if symmetry != "general":
        lower = np.tril(dense, -1)
        dense = np.tril(dense) + lower.T if symmetry == "symmetric" else lower - lower.T
    array = dense.astype(float if field == "real" else int)
    array = array if layout == "array" else scipy.sparse.coo_array(array)
    scipy.io.mmwrite(file := io.BytesIO(), array, " modulus 257", field, symmetry=symmetry)
    assert file.getvalue().split()[2:5] == [layout.encode(), field.encode(), symmetry.encode()]
    assert np.array_equal(to_dense(load(file.getvalue())), dense % 257)


@pytest.mark.parametrize("piece", [1, 2, 7, 20])
def test_pieces_may_end_anywhere(load, refused, monkeypatch, piece):
    monkeypatch.setattr("gbla.formats.text.scanner._PIECE", piece)
    for text in (*TEXTS.values(), SCHREYER.replace(" ", "\n")):
        assert to_dense(load(comment_lines(text), PRIME)).tolist() == DENSE
    triangle = "%%MatrixMarket matrix array integer symmetric\n3 3\n1\n2\n3\n4\n5\n6\n"
    assert to_dense(load(triangle, 7)).tolist() == [[1, 2, 3], [2, 4, 5], [3, 5, 6]]
    refused(SMS.replace("4 5 6", "4 6 6"), "line 8: column 6", PRIME)
    refused(SMS + "\n1 1 1\n", "line 11: text is left over", PRIME)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "the file is empty"),
        ("# nothing\n\n", "nothing but comments"),
        ("row,column,value\n1,1,1\n", "line 1: 'row,column,value' starts no known format"),
        ("P4\n1 1\n", "written only"),
        (b"PK\x03\x04" + bytes(30), "zip archive"),
        (SMS.removesuffix("0 0 0\n"), "the end line '0 0 0' is missing after line 8"),
        ("4 5 M\n", "the end line '0 0 0' is missing after line 1"),
        (SMS + "1 1 1\n", "line 10: text is left over"),
        (SMS.replace("3 1 1", "5 1 1"), "line 5: row 5 is out of range 1..4"),
        (SMS.replace("3 1 1", "3 0 1"), "line 5: column 0 is out of range 1..5"),
        (SMS.replace("3 1 1", f"{2**64 + 1} 1 1"), "line 5: row of 18 digits or more is out of"),
        (SMS.replace("3 1 1", "3 1"), "line 5: expected 'row column value', found 2 numbers"),
        (SMS.replace("3 1 1", "3 1 1.5"), "line 5: '1.5' is not a whole number"),
        (SMS.replace("3 1 1", "3 1 1e-400"), "line 5: '1e-400' is not a whole number"),
        (SMS.replace("3 1 1", "3 1 1,000"), "line 5: '1,000' is not a number"),
        (SMS.replace("3 1 1", "3 1 1\0"), "line 5: '1\\x00' is not a number"),
        (SMS.replace("3 1 1", "3 1 nan"), "line 5: 'nan' is not a number"),
        (SMS.replace("3 1 1", "3 1 1e"), "line 5: '1e' is not a number"),
        (SMS.replace("3 1 1", "3 1 -"), "line 5: '-' is not a number"),
        (SMS.replace("4 5 M", "-4 5 M"), "line 1: expected the number of rows, found '-4'"),
        (SMS.replace("4 5 M", f"4 {2**31} M"), "line 1: the number of columns is 2147483648"),
        (MTX.replace("4 5 7", "4 5 8"), "truncated: 7 of 8 entries end at line 10"),
        (MTX.replace("4 5 7", f"4 5 {10**30}"), "truncated: 7 of"),
        (MTX.replace("4 5 7", "4 5 6"), "line 10: text is left over after the 6 entries"),
        (MTX.replace("modulus 7", "modulus 9"), "line 2: modulus 9 is not prime"),
        (MTX.replace("modulus 7", "modulus 2^16"), "line 2: the modulus '2^16' is not an integer"),
        (MTX.replace("modulus 7", f"modulus {2**32 + 15}"), "must be below 2^32"),
        (MTX.replace("modulus 7", "modulus 11"), "line 2: the file's modulus is 11, at odds"),
        (MTX.replace("integer", "complex"), "line 1: the field is 'complex', not integer or"),
        (MTX.replace("general", "symmetric"), "line 3: a symmetric matrix must be square"),
        (MTX.replace("general", "skew-symmetric").replace("4 5 7", "5 5 7"), "line 4: a skew"),
        (MTX.replace(" general", ""), "line 1: expected '%%MatrixMarket matrix LAYOUT"),
        (BANNER, "the header lacks the number of rows"),
        (BANNER.replace("coordinate", "array") + f"{2**31 - 1} {2**31 - 1}\n1\n", "truncated"),
        (SCHREYER.replace("0 2 3", "0 2 5"), "line 7: column 5 is out of range 0..4"),
        (SCHREYER.replace("\n0\n", "\n-1\n"), "line 5: row 1 cannot have the length -1"),
        (SCHREYER.replace("\n0\n", f"\n{2**40}\n"), "truncated: 1 of 4 rows"),
        (SCHREYER.removesuffix("6\n"), "truncated: 3 of 4 rows are whole at line 10"),
        (SCHREYER + "0\n", "line 12: text is left over after the 4 rows"),
        ("1" + SCHREYER[1:], "line 1: modulus 1 is not prime"),
        (gzip.compress(SMS.encode(), mtime=0)[:-3], "the gzip stream is truncated"),
        (gzip.compress(SMS.encode(), mtime=0)[:-8] + bytes(8), "the gzip stream is damaged"),
        (bz2.compress(SMS.encode())[:-3], "the bzip2 stream is truncated"),
        (lzma.compress(SMS.encode())[:-3], "the xz stream is truncated"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_bad_text_is_refused(refused, text, cause):
    refused(text, cause, PRIME)


@pytest.mark.parametrize("text", [SMS, MTX.replace("% modulus 7\n", "")], ids=["sms", "mtx"])
def test_a_missing_modulus_is_refused(refused, text):
    refused(text, "states no modulus: give one with --prime")


@pytest.mark.parametrize(
    ("prime", "cause"),
    [(65520, "not prime"), (-7, "not prime"), (2**32 + 15, "too large"), (7.0, "an integer")],
)
def test_a_bad_prime_is_refused(load, prime, cause):
    with pytest.raises(ValueError, match=cause):
        load(SMS, prime)


def test_more_rows_than_fit_are_refused_with_the_estimate(load, monkeypatch):
    monkeypatch.setattr("schedulers.support.memory.available_memory", lambda: 2**30)
    with pytest.raises(TooLargeError, match=r"2147483647 rows needs about [\d.]+ GiB"):
        load("2147483647 1 M\n0 0 0\n", 7)

"""Telling formats apart: a file is read right or refused as ambiguous, and never misread."""

import collections
import gzip
import io
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from formats import foreign
from formats.samples import BANNER, DENSE, SCHREYER, SMS, format1
from reference import flint_rref, from_dense, to_dense

import gbla
from gbla.formats.io import read_input
from schedulers.support.streams import InputWarning

INPUTS = Path(__file__).with_name("inputs")
TWO_WAYS = (INPUTS / "03a-no-banner-silent.mtx").read_text()


@pytest.mark.filterwarnings("ignore:.*both triangles")
@pytest.mark.parametrize(
    ("name", "prime", "chosen", "format", "shape", "rank"),
    [
        ("02-both-triangles.mtx", 65521, None, "mtx", (2, 2), 1),
        ("03a-no-banner-silent.mtx", 5, None, "mtx", (5, 3), 2),
        ("03b-no-banner-message.mtx", 65521, None, "mtx", (4, 4), 2),
        ("04-dense-rows.txt", 65521, "dense", "dense", (3, 3), 1),
        ("07-suitesparse-style.tar.gz", 65521, None, "mtx", (2, 2), 2),
        ("08-integer-hermitian.mtx", 65521, None, "mtx", (2, 2), 2),
        ("09-fractions.sms", 65521, None, "sms", (2, 2), 1),
        ("10-linbox-sparse-rows.txt", 65521, None, "linbox", (2, 3), 2),
        ("11-mathicgb.qmat", None, None, "qmat", (7, 13), 7),
    ],
)
def test_files_from_other_tools(name, prime, chosen, format, shape, rank):
    matrix, found, _ = read_input(INPUTS / name, prime, chosen)
    assert (found, matrix.shape) == (format, shape)
    assert len(flint_rref(to_dense(matrix), matrix.prime)) == rank


def ours(suffix):
    def write(dense, prime, folder):
        gbla.save(from_dense(dense, prime), folder / "ours", suffix)
        return (folder / "ours").read_bytes()

    return write


# The name of each kind of file, its format, and how it is written.
KINDS = {
    **{name: (name, ours(name)) for name in ("f1", "gbm", "sms", "mtx", "schreyer")},
    "m n": ("sms", lambda dense, *_: foreign.sms(dense, "{} {}")),
    "m, n": ("sms", lambda dense, *_: foreign.sms(dense, "{}\n{}")),
    "fractions": ("sms", lambda dense, prime, _: foreign.fractions(dense, prime)),
    "no banner": ("mtx", lambda dense, *_: foreign.no_banner(dense)),
    "dense": ("dense", lambda dense, *_: foreign.dense_rows(dense)),
    "linbox": ("linbox", lambda dense, *_: foreign.linbox(dense)),
    "line a row": ("schreyer", lambda dense, prime, _: foreign.schreyer(dense, prime)),
    "npy": ("npy", lambda dense, *_: foreign.npy(dense)),
    "npz": ("npz", lambda dense, *_: foreign.npz(scipy.sparse.csr_array(dense))),
    "tar": ("sms", lambda dense, *_: foreign.tar({"a": foreign.sms(dense)})),
    "zip": ("linbox", lambda dense, *_: foreign.zipped({"a": foreign.linbox(dense)})),
    "hermitian": ("mtx", lambda dense, *_: foreign.market("hermitian", np.tril(dense))),
    "both triangles": ("mtx", lambda dense, *_: foreign.market("symmetric", dense)),
    "qmat": ("qmat", lambda dense, prime, _: foreign.qmat(dense, prime, len(dense) // 2, 1)),
}
RESEMBLING = ("m n", "no banner", "dense", "line a row")


def round_trips(kind, count, folder):
    """Return how often a file without a suffix was read and refused. Both must be right."""
    (format, write), path = KINDS[kind], folder / "input"
    random, outcomes = np.random.default_rng(list(kind.encode())), collections.Counter()
    for _ in range(count):
        prime, shape = int(random.choice([2, 3, 5, 7])), random.choice([0, 1, 2, 2, 3, 3, 3, 5], 2)
        dense = random.integers(prime, size=shape) * (random.random(shape) < random.random())
        if kind in ("hermitian", "both triangles"):
            dense = dense @ dense.T % prime
        elif kind == "qmat":  # which cannot state empty columns
            dense = np.pad(dense, 1, constant_values=1)
        path.write_bytes(foreign.as_bytes(write(dense, prime, folder)))
        for given in (prime, None):
            try:
                matrix, outcome = read_input(path, given).matrix, "read"
            except ValueError as error:
                if given is None and "states no modulus" in str(error):
                    continue
                assert "ambiguous" in str(error) and f"--input-format {format}" in str(error)
                matrix, outcome = read_input(path, prime, format).matrix, "ambiguous"
            assert matrix.prime == prime and np.array_equal(to_dense(matrix), dense), dense
            outcomes[outcome] += 1
    return outcomes


@pytest.mark.filterwarnings("ignore:.*both triangles")
@pytest.mark.parametrize("kind", KINDS)
def test_small_matrices_are_never_misread(kind, tmp_path):
    outcomes = round_trips(kind, 300 if kind in RESEMBLING else 70, tmp_path)
    assert outcomes["ambiguous"] < outcomes["read"] / 5
    assert outcomes["ambiguous"] or kind not in RESEMBLING


@pytest.mark.parametrize("prime", [5, None])
def test_a_file_that_fits_two_formats_is_refused_with_both(refused, prime):
    refused(TWO_WAYS, "fits Matrix Market without its banner (5 × 3) and Schreyer (3 × 5)", prime)


def test_evidence_decides_between_formats(load, tmp_path):
    assert load(TWO_WAYS, 7).shape == load(TWO_WAYS, 5, "a.MTX.gz").shape == (5, 3)
    assert load("% modulus 7\n" + TWO_WAYS).shape == (5, 3)
    assert load(TWO_WAYS, None, "a.schreyer").shape == (3, 5)
    assert gbla.load(tmp_path / "a.schreyer", 5, format="mtx").shape == (5, 3)
    with pytest.raises(ValueError, match="without its banner: the file states no modulus"):
        load(TWO_WAYS, None, "a.mtx")


def test_dense_rows_and_sms_without_its_letter(load, refused):
    text = (INPUTS / "04-dense-rows.txt").read_text()
    refused(text, "--input-format sms or --input-format dense", 7)
    assert load(text, 7, "a.sms").nonzeros == 2 and load(text, 7, "a.dense").nonzeros == 6
    with pytest.raises(ValueError, match="the end line '0 0 0' is missing"):
        load(text.replace("0 0 0", "3 3 3"), 7, "a.sms")


def test_a_misleading_suffix_gives_a_warning(load):
    with pytest.warns(InputWarning, match=r"a\.mtx: read as Schreyer, since as Matrix Market"):
        assert load("7 1 2\n1 0 5\n", None, "a.mtx").shape == (1, 2)


def test_a_pattern_or_an_array_without_its_banner(load, refused):
    assert to_dense(load("2 2 2\n1 2\n2 1\n", 7)).tolist() == [[0, 1], [1, 0]]
    assert to_dense(load("2 2\n1\n2\n3\n4\n", 7, "a.mtx")).tolist() == [[1, 3], [2, 4]]
    refused("2 2\n1\n2\n3\n4\n", "as dense rows: line 2: expected a row of 2", 7)


def test_sms_under_the_letter_of_sparse_rows(load):
    assert to_dense(load(SMS.replace("M", "S"), 7)).tolist() == DENSE


def test_a_pipe_is_tried_in_several_formats(monkeypatch):
    content = gzip.compress(foreign.no_banner(np.eye(7, dtype=int)).encode())
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert np.array_equal(to_dense(gbla.load("-", 7)), np.eye(7))


@pytest.mark.parametrize(
    "content",
    [
        b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)),
        b"\x7fELF\x02\x01\x01" + bytes(100),
        gzip.compress(b"\0\1" + np.random.default_rng(0).bytes(999)),
        "%PDF-1.7\n1 0 obj\n<< >>\n",
        "10 20 30 40\n50 60 70 80\n",
        "2024 was a good year\n",
        "x,y\n101\nx+y\n",
        foreign.tar({"README": "Nothing here."}),
    ],
    ids=range(8),
)
@pytest.mark.parametrize("prime", [None, 7])
def test_a_file_in_no_format_is_called_that(load, content, prime):
    with pytest.raises(ValueError, match=r"in no format .* Format 1, .* SciPy's \.npz") as caught:
        load(content, prime)
    assert "modulus" not in str(caught.value)


def test_a_chosen_format_is_obeyed(tmp_path):
    for content, format, cause in (
        (SCHREYER, "gbm", "read as Format 2: byte 0"),
        (format1(), "qmat", "block B: truncated"),
        (BANNER + "1 1 0\n", "npz", "not what scipy.sparse.save_npz writes"),
        (SMS, "pbm", "unknown input format 'pbm'"),
    ):
        (tmp_path / "a").write_bytes(foreign.as_bytes(content))
        with pytest.raises(ValueError, match=cause):
            gbla.load(tmp_path / "a", 7, format)

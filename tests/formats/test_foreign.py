"""Other tools' formats: triangles, fractions, NumPy's and SciPy's files, mathicgb's, archives."""

import gzip
import io
import zipfile
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from formats import foreign
from formats.samples import DENSE, MTX, PRIME, SMS, format1, format2, random_dense
from reference import to_dense

import gbla
from gbla.formats.io import read_input
from schedulers.support.streams import InputWarning


def market(symmetry, entries, size=3):
    banner = f"%%MatrixMarket matrix coordinate integer {symmetry}\n"
    return banner + foreign.lines([(size, size, len(entries)), *entries])


@pytest.mark.parametrize(
    ("symmetry", "sign"), [("symmetric", 1), ("hermitian", 1), ("skew-symmetric", -1)]
)
def test_one_triangle_or_both(load, recwarn, symmetry, sign):
    for seed in range(40):
        lower = np.tril(random_dense(seed, 6, 6, 7, 0.7), min(sign, 0))
        dense = lower + sign * np.tril(lower, -1).T
        flipped = np.tril(random_dense(seed + 99, 6, 6, 2, 1), -1) == 1
        for stored in (lower, np.triu(dense), lower * ~flipped + dense * flipped.T):
            matrix = load(market(symmetry, foreign.triplets(stored), 6), 7)
            assert np.array_equal(to_dense(matrix), dense % 7) and not recwarn
        array = f"%%MatrixMarket matrix array integer {symmetry}\n6 6\n"
        array += foreign.lines(dense.T.reshape(-1, 1))
        for text in (market(symmetry, foreign.triplets(dense), 6), array):
            with pytest.warns(InputWarning, match="input: .*stores both triangles; they agree"):
                assert np.array_equal(to_dense(load(text, 7)), dense % 7)


@pytest.mark.parametrize(
    ("symmetry", "entries", "place"),
    [
        ("symmetric", [(2, 1, 1), (1, 2, 2)], "(2, 1) and (1, 2)"),
        ("symmetric", [(2, 1, 1), (1, 2, 0)], "(2, 1) and (1, 2)"),
        ("symmetric", [(2, 1, 1), (1, 2, 1), (2, 3, 1)], "(3, 2) and (2, 3)"),
        ("symmetric", [(2, 1, 1), (1, 2, 1), (2, 1, 1)], "(2, 1) and (1, 2)"),
        ("skew-symmetric", [(3, 1, 1), (1, 3, 1)], "(3, 1) and (1, 3)"),
    ],
)
def test_triangles_that_disagree_are_refused(refused, symmetry, entries, place):
    refused(market(symmetry, entries), f"both triangles, and they disagree at {place}", 7)


@pytest.mark.parametrize("prime", [3, 65521, 2**32 - 5])
def test_fractions_are_exact(load, prime):
    words = ["1/2", "-5/4", "+7/-8", "-1/-2", "0/3", "6/3", f"{10**40 + 1}/{2**90}", f"1/{2**61}"]
    text = foreign.lines([(1, 8, "Q"), *((1, j + 1, w) for j, w in enumerate(words)), (0, 0, 0)])
    exact = [Fraction(*map(int, word.split("/"))) for word in words]
    expected = [f.numerator * pow(f.denominator, -1, prime) % prime for f in exact]
    assert to_dense(load(text, prime)).tolist() == [expected]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("1 1 1/14", "line 2: '1/14' divides by zero modulo 7"),
        ("1 1 0/0", "line 2: '0/0' divides by zero"),
        ("1 1 1/2/3", "line 2: '1/2/3' is not a number"),
        ("1 1 1/", "line 2: '1/' is not a number"),
        ("2/2 1 1", "line 2: row given as a fraction is out of range"),
    ],
)
def test_bad_fractions_are_refused(refused, entry, cause):
    refused(f"2 2 Q\n{entry}\n0 0 0\n", cause, 7)


@pytest.mark.parametrize("dtype", ["?", "i1", ">i4", "u8", "<i8", "f2", ">f8"])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_type_and_order(load, dtype, order):
    array = (np.array(DENSE) - 2).astype(dtype, order=order)
    expected = [[int(value) % 5 for value in row] for row in array]
    assert to_dense(load(foreign.npy(array), 5)).tolist() == expected


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr", "dia"])
@pytest.mark.parametrize("kind", ["array", "matrix"])
def test_npz_of_any_layout(load, layout, kind):
    for seed, shape in enumerate([(6, 9), (12, 3)] * 3):
        dense = random_dense(seed, *shape, 99) - random_dense(seed + 9, *shape, 99)
        blocks = {"blocksize": (2, 3)} if layout == "bsr" else {}
        sparse = getattr(scipy.sparse, f"{layout}_{kind}")(dense, **blocks)
        assert np.array_equal(to_dense(load(foreign.npz(sparse, seed % 2), 7)), dense % 7)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def csr(**changes):
    arrays = {"format": b"csr", "shape": [2, 2], "data": [1, 2], "indices": [0, 1]}
    arrays |= {"indptr": [0, 1, 2]} | changes
    return foreign.zipped({f"{name}.npy": foreign.npy(array) for name, array in arrays.items()})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (foreign.npy(np.array([[Trap()]])), "pickled Python objects, which are never read"),
        (csr(data=np.array([Trap(), 1])), "the array data: it holds pickled"),
        (foreign.npy(np.ones(3)), "two dimensions, not the shape (3,)"),
        (foreign.npy(np.full((2, 2), 0.5)), "entry (0, 0) is 0.5, not a whole number"),
        (foreign.npy(np.ones((2, 2), complex)), "must hold integers, not complex128"),
        (foreign.npy(np.ones((2, 2)))[:-1], "truncated"),
        (foreign.npy(np.ones((2, 2))).replace(b"(2, 2)", b"(2, 2 "), "the header is damaged"),
        (csr(indptr=[0, 9, 2]), "indptr does not match"),
        (csr(indices=[0, 2]), "an index outside its shape"),
        (csr(format=b"lil"), "the layout 'lil' is none of"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arrays_are_refused(refused, content, cause):
    refused(content, cause, 7)


def test_one_dense_array_in_an_npz(load):
    np.savez(file := io.BytesIO(), prime=7, matrix=DENSE)
    assert to_dense(load(file.getvalue(), 7)).tolist() == DENSE


def test_the_four_blocks_of_a_qmat_are_joined(load, refused):
    for seed in range(30):
        dense = random_dense(seed, 7, 9, 101)
        dense[seed % 7, [3, 8]] = 1  # so that the widths can be known
        content = foreign.qmat(dense, 101, seed % 8, 4)
        assert np.array_equal(to_dense(load(gzip.compress(content))), dense)
    refused(content[:-1], "read as mathicgb's .qmat: block D: truncated")


ARCHIVES = {
    "tar": lambda members: foreign.tar(members, "w"),
    "tar.gz": foreign.tar,
    "tar.bz2": lambda members: foreign.tar(members, "w:bz2"),
    "zip": foreign.zipped,
    "stored zip": lambda members: foreign.zipped(members, zipfile.ZIP_STORED),
    "zip.gz": lambda members: gzip.compress(foreign.zipped(members)),
}
OTHER = "%%MatrixMarket matrix array integer general\n1 1\n1\n"
CONTENTS = {
    "a": {"a": format1()},
    "m/m.mtx": {"m/m_b.mtx": OTHER, "m/m.mtx": MTX, "m/m_x.mtx": OTHER, "m/m_a.txt": "1 2\n"},
    "d/a.gz": {"README": "# 1 2\nA matrix.", "d/._a": SMS, "d/a.gz": gzip.compress(format2())},
    "../../up.sms": {"link": None, "../../up.sms": SMS},
    "a.npz": {"a.npz": foreign.npz(scipy.sparse.csr_array(DENSE))},
}


@pytest.mark.parametrize("member", CONTENTS)
@pytest.mark.parametrize("kind", ARCHIVES)
def test_the_matrix_in_an_archive(tmp_path, monkeypatch, kind, member):
    (folder := tmp_path / "a" / "b").mkdir(parents=True)
    monkeypatch.chdir(folder)
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    (folder / "input").write_bytes(ARCHIVES[kind](CONTENTS[member]))
    reading = read_input("input", PRIME)
    assert to_dense(reading.matrix).tolist() == DENSE and reading.member == member
    assert [path.name for path in tmp_path.rglob("*") if not path.is_dir()] == ["input"]


@pytest.mark.parametrize("kind", ["tar.gz", "zip"])
def test_bad_archives_are_refused(refused, kind):
    pack = ARCHIVES[kind]
    refused(pack({"a.sms": SMS, "b": format2()}), "holds 2 matrices ('a.sms', 'b')", 7)
    refused(pack({"m/m.mtx": MTX, "n/n.mtx": MTX}), "holds 2 matrices", 7)
    refused(pack({"a.sms": SMS[:-6]}), "a.sms: read as SMS: truncated", 7)
    refused(pack({"a.sms": SMS})[:-5], "truncated" if kind != "zip" else "damaged", 7)


def test_a_member_that_the_disk_cannot_hold_is_refused(tmp_path, monkeypatch):
    (tmp_path / "a").write_bytes(foreign.zipped({"a.sms": SMS + " " * 2**21}))
    monkeypatch.setattr("gbla.support.temporary._LEFT_FREE", 2**62)
    with pytest.raises(ValueError, match="has no room: set TMPDIR"):
        gbla.load(tmp_path / "a", 7)

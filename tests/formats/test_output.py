import bz2
import errno
import gzip
import lzma
import os
import stat

import numpy as np
import pytest
import scipy.io
from formats.samples import DENSE, PRIME, TEXTS, assert_sound, format2, random_dense
from reference import from_dense, to_dense

import gbla
from schedulers.support.safe_write import atomic_write

SAMPLE = from_dense(DENSE, PRIME)
MAGMA = "A := SparseMatrix(GF(7), 4, 5);\n" + "".join(
    f"A[{i + 1}, {j + 1}] := {DENSE[i][j]};\n" for i, j in np.argwhere(DENSE)
)


@pytest.mark.parametrize("prime", [2, 65521, 65537, 2**32 - 5])
@pytest.mark.parametrize("suffix", ["f1", "gbm", "sms", "mtx", "schreyer"])
def test_a_matrix_survives_each_format(tmp_path, suffix, prime):
    path = tmp_path / f"a.{suffix}"
    if suffix == "f1" and prime > 2**16:
        with pytest.raises(ValueError, match=f"a.f1: Format 1 holds only .* not {prime}"):
            gbla.save(from_dense(DENSE, prime), path)
        assert not any(tmp_path.iterdir())
        return
    shapes = [(0, 0, 1), (0, 3, 1), (3, 0, 1), (4, 4, 0), (1, 1, 1), (40, 9, 0.1), (700, 900, 0.9)]
    for rows, columns, density in shapes:
        dense = random_dense(0, rows, columns, prime, density)
        gbla.save(from_dense(dense, prime), path)
        matrix = gbla.load(path, prime if suffix == "sms" else None)
        assert_sound(matrix)
        assert matrix.prime == prime and np.array_equal(to_dense(matrix), dense)


@pytest.mark.parametrize(("suffix", "text"), [*TEXTS.items(), ("magma", MAGMA)])
def test_written_text(tmp_path, load, suffix, text):
    gbla.save(load(format2()), tmp_path / f"a.{suffix}")
    assert (tmp_path / f"a.{suffix}").read_text() == text


def test_scipy_reads_our_matrix_market(tmp_path):
    gbla.save(SAMPLE, tmp_path / "a.mtx")
    assert scipy.io.mmread(tmp_path / "a.mtx", spmatrix=False).toarray().tolist() == DENSE


def test_pbm_has_a_bit_for_each_entry(tmp_path):
    gbla.save(SAMPLE, tmp_path / "a.pbm")
    pixels = bytes([0b11100000, 0, 0b10110000, 0b00001000])
    assert (tmp_path / "a.pbm").read_bytes() == b"P4\n5 4\n" + pixels


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("BZ2", bz2), ("xz", lzma)])
def test_the_last_suffix_chooses_the_compression(tmp_path, suffix, module):
    gbla.save(SAMPLE, tmp_path / f"A.GBM.{suffix}")
    assert module.decompress((tmp_path / f"A.GBM.{suffix}").read_bytes()) == format2()


def test_a_name_without_a_suffix_needs_a_format(tmp_path):
    with pytest.raises(ValueError, match=r"\.f1, \.gbm, \.sms"):
        gbla.save(SAMPLE, tmp_path / "a")
    gbla.save(SAMPLE, tmp_path / "a", "gbm")
    assert (tmp_path / "a").read_bytes() == format2()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("missing/a.gbm", "does not exist"),
        ("folder.gbm", "a directory"),
        ("a" * 300 + ".gbm", "long"),
    ],
    ids=["parent", "directory", "long"],
)
def test_an_unwritable_path_is_refused(tmp_path, name, cause):
    (tmp_path / "folder.gbm").mkdir()
    with pytest.raises(ValueError, match=f"cannot be written: .*{cause}"):
        gbla.save(SAMPLE, tmp_path / name)


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_fault_leaves_the_old_file_whole(tmp_path, monkeypatch, fault):
    def fail(matrix, file):
        file.write(bytes(100_000))
        raise fault

    monkeypatch.setattr("gbla.formats.binary.format2.write", fail)
    (tmp_path / "a.gbm").write_text("old")
    with pytest.raises(type(fault)):
        gbla.save(SAMPLE, tmp_path / "a.gbm")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.gbm", "old")]


def test_links_and_permissions_are_kept(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    with atomic_write(tmp_path / "link") as file:
        file.write(b"new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "real").read_bytes() == b"new"
    assert stat.S_IMODE((tmp_path / "real").stat().st_mode) == 0o600


def test_a_named_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "a.gbm")
    with open(os.open(tmp_path / "a.gbm", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        gbla.save(SAMPLE, tmp_path / "a.gbm")
        assert reader.read() == format2()


def test_a_missing_input_is_a_value_error_and_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent: no such file") as caught:
        gbla.load(tmp_path / "absent")
    assert isinstance(caught.value, ValueError)
    with pytest.raises(ValueError, match="Is a directory"):
        gbla.load(tmp_path)

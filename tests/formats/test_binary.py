import gzip
import tracemalloc

import numpy as np
import pytest
from formats.samples import (
    BAD_FILES,
    DENSE,
    PRIME,
    SINGLE,
    assert_sound,
    format1,
    format2,
    runs_of,
)
from reference import SHARED, expected_rows, from_dense, needs_shared, to_dense

import gbla
from schedulers.support.memory import TooLargeError


@pytest.mark.parametrize(
    "content",
    [format1(), b"\x02\x00\xff\xff" + format1(), *(format2(kind=kind) for kind in "BbHhIiQq")],
    ids=["untagged", "tagged", *"BbHhIiQq"],
)
def test_every_layout_is_read(load, content):
    matrix = load(content)
    assert matrix.prime == PRIME
    assert to_dense(matrix).tolist() == DENSE


@pytest.mark.parametrize(("name", "content"), [("a.f1", format1()), ("a.gbm", format2())])
def test_written_bytes_share_polynomials_and_pack_runs(tmp_path, name, content):
    gbla.save(from_dense(DENSE, PRIME), tmp_path / name)
    assert (tmp_path / name).read_bytes() == content


def test_a_large_prime_is_written_in_32_bits(tmp_path):
    gbla.save(from_dense(DENSE, 2**32 - 5), tmp_path / "a.gbm")
    assert (tmp_path / "a.gbm").read_bytes() == format2(prime=2**32 - 5, kind="I")


def test_polynomials_stay_shared_in_memory(load):
    matrix = load(format2())
    assert len(matrix.values) == 4 and matrix.value_start[0] == matrix.value_start[2]


def test_format_1_entries_are_sorted_summed_and_reduced(load):
    matrix = load(format1(values=(1, 0, 9, 1, 6, 3, 7), columns=(2, 1, 0, 2, 2, 3, 4)))
    assert to_dense(matrix).tolist() == [[2, 0, 1, 0, 0], [0] * 5, [0, 0, 0, 3, 0], [0] * 5]


def test_a_shared_polynomial_is_sorted_for_each_row(load):
    codes = (SINGLE | 2, SINGLE | 1, SINGLE | 0, 0, 1, 4, 0, 2, 3)  # with runs of one and of none
    matrix = load(format2(codes=codes, values=(-6, 7, 3, -1), kind="h"))
    assert to_dense(matrix).tolist() == [[3, 0, 1, 0, 0], [0] * 5, [1, 0, 0, 3, 0], [0, 0, 0, 0, 6]]


@pytest.mark.parametrize("rows", [0x088B1F, 0xFEFF, 0x0A3450], ids=["gzip", "UTF-16", "PBM"])
def test_a_row_count_that_looks_like_a_magic_number(load, rows):
    content = format1((rows, 5), lengths=(3, 0, 3, 1)) + bytes(4 * (rows - 4))
    assert load(content).shape == (rows, 5)


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("content", [format1(), format2()], ids=["1", "2"])
def test_every_truncation_and_leftover_is_refused(refused, content, compress):
    for length in range(2, len(content)):
        refused(compress(content[:length]), "truncated: the file ends at byte")
    refused(compress(content + b"\0"), f"byte {len(content)}: ")
    refused(compress(content + b"\0"), "left over")


@pytest.mark.parametrize(
    ("content", "cause"),
    BAD_FILES,
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused(refused, content, cause):
    refused(content, cause)


def test_a_prime_at_odds_with_the_file_is_refused(load, refused):
    assert load(format2(), PRIME).prime == PRIME
    refused(format1(), "modulus is 7, at odds with the prime given, 11", prime=11)


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "content",
    [format1(nonzeros=2**60), format1(nonzeros=2**29), format2(shape=(2**31 - 1, 5))],
    ids=["impossible", "possible", "rows"],
)
def test_a_header_that_claims_too_much_takes_no_memory(refused, content, compress):
    refused(format1()[:-1], "truncated")  # so that imports are not counted
    assert peak_bytes(lambda: refused(compress(content), "truncated")) < 8 << 20


def test_arrays_beyond_the_memory_are_refused_with_the_estimate(tmp_path, monkeypatch):
    monkeypatch.setattr("schedulers.support.memory.available_memory", lambda: 2**30)
    (tmp_path / "a").write_bytes(runs_of(2**16, 2**16) + b"\1\0" * 2**16)
    matrix = gbla.load(tmp_path / "a")
    assert matrix.nonzeros == 2**32 and matrix.row(-1)[0][-1] == 2**16 - 1
    with pytest.raises(TooLargeError, match=r"needs about 16\.0 GiB.* 1\.0 GiB is avail"):
        matrix.columns  # noqa: B018


@pytest.mark.parametrize("name", ["a.f1", "a.gbm", "a.gbm.gz"])
def test_loading_takes_little_more_than_the_matrix(tmp_path, name):
    pattern = np.arange(3000) % 5 % 2  # lone columns, so as many codes as nonzeros
    gbla.save(from_dense(np.tile(pattern, (4000, 1)), 7), tmp_path / name)
    matrix = gbla.load(tmp_path / name)
    held = matrix.columns.nbytes + matrix.values.nbytes
    assert held < matrix.nonzeros * (6.01 if name == "a.f1" else 4.01)
    assert peak_bytes(lambda: gbla.load(tmp_path / name)) < 1.25 * held


@needs_shared
def test_reference_files_have_their_stated_sizes():
    for row in expected_rows():
        if int(row["nonzeros"]) < 10**6:
            matrix = gbla.load(SHARED / "matrices" / row["file"], int(row["prime"]))
            assert_sound(matrix)
            stated = [int(row[key]) for key in ("rows", "columns", "nonzeros")]
            assert [*matrix.shape, matrix.nonzeros] == stated, row["file"]


@needs_shared
@pytest.mark.parametrize("name", ["F4-kat9-mat7", "F4-cyc7-mat9", "F4-noon8-mat10"])
def test_format_2_is_no_larger_than_the_reference(tmp_path, name):
    original = SHARED / "matrices" / "f4" / f"{name}.gbm.gz"
    gbla.save(gbla.load(original), tmp_path / "unshared.f1")
    gbla.save(gbla.load(tmp_path / "unshared.f1"), tmp_path / "a.gbm")
    assert (tmp_path / "a.gbm").stat().st_size <= len(gzip.decompress(original.read_bytes()))

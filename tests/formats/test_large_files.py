"""Matrices too large for the memory, imitated by small limits: reading them and writing them."""

import gzip
import io
import tracemalloc

import numpy as np
import pytest
from formats import foreign
from formats.samples import BAD_FILES, DENSE, SINGLE, format1, format2, random_dense, runs_of
from reference import from_dense, to_dense
from sources import SOURCES, under

import gbla
from gbla.formats.names import FORMATS
from schedulers.support.memory import TooLargeError, resident_memory


@pytest.fixture(params=[1, 2], ids=["values in the file", "values in memory"])
def on_demand(request, tmp_path, monkeypatch):
    """Load content as if it were large, in pieces of a few numbers, and give its dense array."""
    monkeypatch.setattr("gbla.formats.spill._MOST_HELD", -1)
    monkeypatch.setattr("gbla.formats.binary.in_place._PIECE", 5)
    monkeypatch.setattr("gbla.formats.binary.runs._PIECE", 3)
    if request.param == 2:
        monkeypatch.setattr("gbla.formats.binary.in_place._are_few", lambda values: True)

    def load(content):
        (tmp_path / "input").write_bytes(content)
        matrix = gbla.load(tmp_path / "input")
        dense = to_dense(matrix.part(0, matrix.shape[0]))
        assert not matrix.in_memory and matrix.digest() == from_dense(dense, matrix.prime).digest()
        assert np.array_equal(matrix.leads, from_dense(dense, matrix.prime).leads)
        return dense

    return load


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: foreign.tar({"a": data})])
def test_every_layout_stays_in_a_file(on_demand, pack):
    for content in (
        format1(),
        b"\x02\x00\xff\xff" + format1(),
        *(format2(kind=k) for k in "BhHIq"),
    ):
        assert on_demand(pack(content)).tolist() == DENSE


@pytest.mark.parametrize("format", ["f1", "gbm"])
def test_random_matrices_stay_in_a_file(on_demand, tmp_path, format):
    for seed in range(60):
        prime = 2**32 - 5 if format == "gbm" and seed % 2 else 3
        dense = random_dense(seed, seed % 9, seed % 7, prime, 1 - seed % 5 / 5)
        dense[seed % 4 :: 3] = 0
        dense[1::4, :3], dense[::4, 3:] = 0, 0  # so that runs go on into the next row
        gbla.save(from_dense(dense, prime), tmp_path / "a", format)
        assert np.array_equal(on_demand((tmp_path / "a").read_bytes()), dense)


def test_untidy_rows_are_read_as_in_memory(on_demand):
    content = format1(values=(1, 0, 9, 1, 6, 3, 7), columns=(2, 1, 0, 2, 2, 3, 4))
    assert on_demand(content).tolist() == [[2, 0, 1, 0, 0], [0] * 5, [0, 0, 0, 3, 0], [0] * 5]
    assert on_demand(format1(columns=(0, 1, 2, 0, 3, 2, 4)))[2].tolist() == [1, 0, 3, 2, 0]
    assert on_demand(format2(values=(1, 7, 10, 6)))[0].tolist() == [1, 0, 3, 0, 0]
    codes = (SINGLE | 2, SINGLE | 1, SINGLE | 0, 0, 1, 4, 0, 2, 3)
    dense = on_demand(format2(codes=codes, values=(-6, 7, 3, -1), kind="h"))
    assert dense.tolist() == [[3, 0, 1, 0, 0], [0] * 5, [1, 0, 0, 3, 0], [0, 0, 0, 0, 6]]


def test_bad_files_are_refused_as_in_memory(on_demand, refused):
    for content, cause in BAD_FILES:
        refused(content, cause)
    for content in (format1(), format2()):
        for length in range(2, len(content)):
            refused(content[:length], "truncated")
        refused(content + b"\0", "left over")


def test_a_pipe_is_unpacked_or_refused_with_what_to_do(monkeypatch):
    content = runs_of(2**17, 8) + b"\1\0" * 8
    monkeypatch.setattr("gbla.formats.spill._MOST_HELD", 0)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert not gbla.load("-").in_memory
    monkeypatch.setattr("gbla.support.temporary._LEFT_FREE", 2**62)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert gbla.load("-").in_memory  # the memory serves where the disk cannot
    monkeypatch.setattr("gbla.formats.binary.in_place.available_memory", lambda: 2**20)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    with pytest.raises(TooLargeError, match="has no room: set TMPDIR"):
        gbla.load("-")


def test_text_goes_through_a_temporary_file(tmp_path, monkeypatch):
    monkeypatch.setattr("gbla.formats.spill.surely_fits", lambda size: False)
    monkeypatch.setattr("gbla.formats.spill.available_memory", lambda: 3000)
    monkeypatch.setattr("gbla.formats.text.scanner._PIECE", 200)
    dense = random_dense(0, 40, 30, 101)
    entries = np.random.default_rng(0).permutation(foreign.triplets(dense) * 2)
    (tmp_path / "a").write_text(f"40 30 M\n{foreign.lines(entries)}0 0 0\n")
    matrix = gbla.load(tmp_path / "a", 101)
    assert not matrix.in_memory and np.array_equal(to_dense(matrix), 2 * dense % 101)


@pytest.mark.parametrize("source", SOURCES[1:])
def test_every_source_is_written_as_from_memory(tmp_path, source):
    dense = random_dense(0, 600, 900, 7, 0.7)
    dense[::2, :450], dense[1::2, 450:], dense[100:200] = 0, 1, dense[:100]
    held = from_dense(dense, 7)
    matrix = under(source, held)
    for format in FORMATS:
        gbla.save(held, tmp_path / "a", format)
        gbla.save(matrix, tmp_path / "b", format)
        assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert not matrix.in_memory


def test_a_matrix_far_beyond_the_bound_is_read_and_written_back(tmp_path):
    (tmp_path / "small.gbm").write_bytes(format2())
    gbla.save(gbla.load(tmp_path / "small.gbm"), tmp_path / "small.gbm")  # for the imports
    (tmp_path / "a.gbm").write_bytes(content := runs_of(2**12, 2**13) + b"\1\0" * 2**13)
    bound = resident_memory() + (200 << 20)
    tracemalloc.start()
    try:
        gbla.save(gbla.load(tmp_path / "a.gbm", memory=bound), tmp_path / "b.gbm")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (tmp_path / "b.gbm").read_bytes() == content and peak < 2**26  # its columns take 2^27

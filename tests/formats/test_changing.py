"""A file that is written to while it is in use is named as the cause."""

import os

import pytest
from formats.samples import random_dense
from reference import from_dense

import gbla
from gbla.formats.text.scanner import Scanner
from gbla.reduction.context import Context


def overwrite_a_value(path):
    with open(path, "r+b") as file:
        file.seek(20)
        file.write(b"\1\0")
    os.utime(path, ns=(1, 1))  # the clock may be too coarse to show it


@pytest.fixture
def path(tmp_path):
    gbla.save(from_dense(random_dense(0, 200, 220, 101, 0.3), 101), tmp_path / "input.f1")
    return tmp_path / "input.f1"


@pytest.mark.parametrize("change", [lambda path: os.truncate(path, 40), overwrite_a_value])
@pytest.mark.parametrize("way", ["packed", "narrow"])
def test_during_a_reduction(path, monkeypatch, change, way):
    monkeypatch.setattr("gbla.formats.spill._MOST_HELD", 0)
    matrix, begin = gbla.load(path), Context.begin
    monkeypatch.setattr(Context, "begin", lambda self, phase: (change(path), begin(self, phase)))
    with pytest.raises(ValueError, match=r"input\.f1 has changed since it was opened"):
        gbla.rank(matrix, path=way, threads=2)


def test_while_it_is_read(path, monkeypatch):
    gbla.save(gbla.load(path), path, "mtx")
    shape = Scanner.shape
    monkeypatch.setattr(Scanner, "shape", lambda self: (os.truncate(path, 99), shape(self))[1])
    with pytest.raises(ValueError, match=r"input\.f1: the file has changed while"):
        gbla.load(path)

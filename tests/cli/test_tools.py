import itertools
import json
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from examples import SPLICED
from formats import foreign
from formats.samples import MTX
from reference import from_dense, to_dense

import gbla


def test_convert_through_every_format(run, sample):
    names = ["m.sms", "a.mtx.xz", "a.schreyer", "a.gbm.bz2", "a.f1"]
    for source, target in itertools.pairwise(names):
        assert run(f"convert {source} {target} --prime 65521").code == 0
    assert np.array_equal(to_dense(gbla.load("a.f1")), sample.dense)


def test_convert_to_standard_output(run):
    assert run("convert m.gbm - --format sms").out == Path("m.sms").read_text()


def test_info_counts_the_four_parts(run):
    gbla.save(from_dense(SPLICED, 7), "a.gbm")
    figures = json.loads(run("info a.gbm --json").out)
    assert [figures[key] for key in ("nonzeros", "known_pivots", "empty_rows")] == [12, 2, 1]
    parts = {name: list(part.values()) for name, part in figures["parts"].items()}
    assert parts == {
        "A": [2, 2, 3, 3 / 4],
        "B": [2, 3, 1, 1 / 6],
        "C": [2, 2, 3, 3 / 4],
        "D": [2, 3, 5, 5 / 6],
    }
    assert run("info a.gbm").out.splitlines()[5].split() == ["D", "2", "3", "5", "83.33%"]


@pytest.mark.parametrize("dense", [SPLICED, np.zeros((0, 0)), np.zeros((3, 2))], ids=len)
def test_spy_and_info_take_any_matrix(run, dense):
    gbla.save(from_dense(dense, 7), "$a_$.gbm")
    assert run("info $a_$.gbm").code == run("spy $a_$.gbm a.PNG").code == 0
    assert matplotlib.image.imread("a.PNG").shape[1] > 1000


def test_reports_say_which_format_was_read(run):
    Path("a").write_bytes(foreign.tar({"m/m.mtx": MTX}))
    assert "Matrix Market, from 'm/m.mtx' in an archive" in run("reduce a").out
    assert run("info m.f1").out.splitlines()[-1].split() == ["format", "Format", "1"]
    for command in ("info", "reduce"):
        assert json.loads(run(f"{command} m.gbm --json").out)["input_format"] == "gbm"


def test_a_flag_chooses_between_formats(run):
    Path("a").write_text("7 2 2\n1 1 5\n1 1 3\n")
    refusal = run("info a")
    assert refusal.code == 2 and "--input-format mtx or --input-format schreyer" in refusal.err
    assert run("convert a - --input-format mtx --prime 5 --format sms").out.startswith("7 2 M\n")
    assert run("-d a").out == "rank M: 1\n" and run("-d m.gbm").code == 0


def test_a_warning_is_one_line(run):
    Path("a").write_text("x,y\n101\nx^2+y\n-x*y+1\n")
    done = run("groebner a -q")
    assert done.code == 0 and "gbla: warning: a: line 4: a comma may be missing" in done.err

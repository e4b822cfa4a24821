"""`gbla groebner`, `gbla generate` and `gbla cache`."""

import json

import pytest

import gbla
from gbla.catalogue import cache
from gbla.cli.main import main

pytestmark = pytest.mark.usefixtures("cache_folder")

BASIS = """\
#Reduced Groebner basis data
#---
#field characteristic: 7
#variable order:       x, y
#monomial order:       graded reverse lexicographical
#length of basis:      2 elements sorted by increasing leading monomials
#---
[1*x^1+6*y^1,
1*y^2+3]:
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "circle.ms").write_text("x,y\n0\nx^2+y^2-1, x-y")

    def run(line, code=0):
        assert main(line.split()) == code
        return capsys.readouterr()

    return run


def test_groebner_writes_the_basis(run, tmp_path):
    assert run("groebner circle.ms --prime 7").out == BASIS
    assert run("groebner circle.ms --prime 7 --output basis --quiet") == ("", "")
    assert (tmp_path / "basis").read_text() == BASIS


def test_the_zero_ideal_has_an_empty_basis(run, tmp_path):
    (tmp_path / "zero.ms").write_text("x\n7\n0")
    assert run("groebner zero.ms").out.endswith("#---\n[]:\n")


def test_saved_matrices_are_those_of_the_names(run, tmp_path):
    summary = json.loads(run("groebner kat5 --json --probabilistic --save-matrices steps").out)
    assert (summary["size"], summary["probabilistic"]) == (22, True)
    saved = list((tmp_path / "steps").iterdir())
    assert len(saved) == summary["steps"]
    for path in saved:
        assert gbla.load(path).digest() == gbla.load(path.stem).digest()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("groebner circle.ms", "circle.ms: line 2, column 1: characteristic 0"),
        ("groebner absent.ms", "absent.ms: no such file"),
        ("groebner kat5 --output absent/basis", "absent/basis: cannot be written"),
        ("groebner kat5 --save-matrices circle.ms", "cannot hold the matrices"),
        ("groebner kat5 --block-size 3", "block"),
        ("generate kat5", "not a matrix name"),
        ("generate F4-dog5-mat1", "the families are"),
        ("generate F4-kat5-mat2 --prime 9", "9 is not prime"),
        ("generate F4-kat5-mat2 --output m.xyz", "cannot tell which format"),
        ("cache clear F4-kat5-mat2", "not in the cache"),
        ("cache move circle.ms", "cannot hold the cache"),
    ],
)
def test_bad_input_is_refused_before_the_work(run, line, message):
    error = run(line, code=2).err
    assert message in error and "step 1" not in error


def test_generate_writes_the_matrix(run):
    assert "F5-kat5-mat3: " in run("generate F5-kat5-mat3 --prime 101 --output m.mtx").out
    assert gbla.load("m.mtx").digest() == gbla.load("F5-kat5-mat3", 101).digest()


def test_the_cache_is_listed_and_cleared_without_touching_other_files(run, cache_folder):
    for step in (1, 2, 3):
        run(f"generate F4-kat5-mat{step}")
    stranger = cache_folder / "v1" / "mine.gbm"
    stranger.write_text("not the cache's")
    assert run("cache path").out == f"{cache_folder}\n"
    run("cache clear F4-kat5-mat2")
    listed = [line.split()[0] for line in run("cache list").out.splitlines()]
    assert listed == ["F4-kat5-mat1", "F4-kat5-mat3", "2"]
    run("cache clear")
    assert list(cache_folder.glob("*/*")) == [stranger]


def test_a_moved_cache_is_found_again(run, tmp_path, monkeypatch):
    monkeypatch.delenv("GBLA_CACHE")
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda name: tmp_path / "default")
    monkeypatch.setattr(cache.platformdirs, "user_config_path", lambda name: tmp_path / "config")
    run("generate F4-kat5-mat2")
    run("cache move elsewhere")
    assert not list((tmp_path / "default").rglob("*.gbm"))
    found = run("generate F4-kat5-mat2")
    assert str(tmp_path / "elsewhere") in found.out and "step" not in found.err

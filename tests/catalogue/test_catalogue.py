"""Names, generation and the cache."""

import subprocess
import sys

import pytest

import gbla
from gbla.catalogue import cache, generation, lookup, outlook
from gbla.catalogue.names import is_name, parse_name
from gbla.catalogue.recorded import sizes
from gbla.catalogue.survey import survey
from gbla.groebner.algorithms import linear
from gbla.groebner.algorithms.f4 import F4
from gbla.groebner.systems.families import system_named
from gbla.paper.tables import read
from schedulers.support import memory

pytestmark = pytest.mark.usefixtures("cache_folder")

NAME = "F4-kat5-mat3"


def test_every_name_in_the_paper_is_a_name():
    assert all(is_name(row["matrix"]) for row in read("matrices"))
    assert not any(map(is_name, ["F4-kat5-mat3.gbm", "./F4-kat5-mat3", "F4-kat5", "F6-kat5-mat1"]))


def test_a_name_is_generated_once_with_progress(cache_folder, capsys):
    assert lookup.cached_path(NAME) is None
    first = gbla.load(NAME)
    assert "step 3, degree 4" in capsys.readouterr().err
    assert gbla.load(NAME).digest() == first.digest()
    assert capsys.readouterr().err == ""
    assert list(cache_folder.glob("*/*.gbm")) == [lookup.cached_path(NAME)]
    assert lookup.cached_path(NAME).read_bytes()[:4] == b"\x02\0\0\x80"  # Format 2


def test_the_step_asked_for_is_not_reduced(monkeypatch):
    reduced, new_rows = [], linear.new_rows
    monkeypatch.setattr(linear, "new_rows", lambda m, **k: reduced.append(m) or new_rows(m, **k))
    lookup.obtain(NAME)
    assert len(reduced) == 2


def test_the_cache_is_keyed_by_prime_and_version(monkeypatch):
    assert [gbla.load(NAME, prime).prime for prime in (None, 101)] == [65521, 101]
    monkeypatch.setattr(cache, "GENERATOR_VERSION", 999)
    assert lookup.cached_path(NAME) is None
    assert len(cache.entries()) == 2


def test_a_step_past_the_last_says_which_exist():
    last = len(list(F4(system_named("kat5"), linear.LinearAlgebra()).steps()))
    assert lookup.obtain(f"F4-kat5-mat{last}").nonzeros
    with pytest.raises(ValueError, match=f"F4 on kat5 has the steps mat1 to mat{last}$"):
        lookup.obtain(f"F4-kat5-mat{last + 1}")
    with pytest.raises(ValueError, match="counted from 1"):
        lookup.obtain("F5-kat5-mat0")


def test_a_step_too_large_is_refused_with_the_estimate(monkeypatch):
    steps = F4(system_named("kat9"), linear.LinearAlgebra()).steps()
    monkeypatch.setattr(linear, "new_rows", None)  # the first step is refused, not reduced
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 700)
    monkeypatch.setattr(memory, "available_memory", lambda: 0)
    with pytest.raises(memory.TooLargeError, match=r"needs about .* of memory"):
        next(steps)


def test_a_hopeless_step_is_refused_early(monkeypatch, capsys):
    monkeypatch.setattr(generation, "_TELLING_NONZEROS", 100_000)
    monkeypatch.setattr(memory, "available_memory", lambda: 2**28)
    with pytest.raises(memory.TooLargeError, match=r"mat12: judging by its growth .* [GM]iB"):
        lookup.obtain("F4-rand18-d2-9-mat12")
    assert "step 5" not in capsys.readouterr().err


def test_projections_stay_low_on_the_recorded_computations():
    for computation in ("F4-kat12", "F4-kat13", "F5-kat13", "F4-rand16-d2-3"):
        steps = [size for size in sizes().values() if size.name.startswith(computation)]
        counts = [size.columns for size in steps]
        for known in range(3, len(counts)):
            if steps[known - 1].nonzeros >= 5_000_000:
                coming = outlook.projected(counts[:known], len(counts) - known)
                assert max(coming, default=0) <= 1.5 * max(counts)


def test_a_forecast_interpolates_between_recorded_steps_and_projects_beyond_them():
    assert outlook.forecast({1: 5, 2: 10}, {4: 1000, 9: 7}, 4) == pytest.approx(100 + 1000)
    assert outlook.forecast({1: 10, 2: 100, 3: 1000}, {}, 4) == pytest.approx(8000)
    assert outlook.forecast({1: 100, 2: 100, 3: 100}, {}, 6) == 300
    assert outlook.forecast({7: 100}, {8: 200}, 7) == 0


def test_progress_tells_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(outlook, "_TELLING_NONZEROS", 1)
    lookup.obtain("F4-kat6-mat4")
    lines = capsys.readouterr().err.splitlines()
    assert [line.endswith(" s left)") for line in lines] == [False, True, True, False]


def test_a_damaged_file_is_replaced(capsys):
    digest = lookup.obtain(NAME).digest()
    path = lookup.cached_path(NAME)
    path.write_bytes(path.read_bytes()[:-5])
    assert lookup.obtain(NAME).digest() == digest == gbla.load(path).digest()
    assert "generating it again" in capsys.readouterr().err


def test_an_unwritable_cache_says_what_to_do(cache_folder, capsys):
    cache_folder.write_text("a file, so no folder can be made here")
    assert lookup.obtain(NAME).nonzeros
    assert "set GBLA_CACHE" in capsys.readouterr().err


def test_a_second_process_waits_for_the_first():
    matrix, path = (
        next(generation.generate(parse_name(NAME))).step.matrix,
        cache.path_of(NAME, 65521),
    )
    command = [sys.executable, "-c", f"import gbla; print(gbla.load({NAME!r}).digest())"]
    with cache.locked(path):
        second = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        assert "waiting for another process" in second.stderr.readline()
        gbla.save(matrix, path)
    output, progress = second.communicate(timeout=60)
    assert output.strip() == matrix.digest() and "step" not in progress


def test_symmetric_cyclic_gives_the_block_of_weight_one():
    steps = F4(system_named("cyc6-sym1"), linear.LinearAlgebra()).steps()
    names = [parse_name(f"F4-cyc6-sym1-mat{number}") for number in range(1, 11)]
    blocks = (each.step.matrix for each in generation.generate(names[-1], None, names))
    for block, step in zip(blocks, steps, strict=False):
        inside = step.monomials @ range(6) % 6 == 1
        expected = step.matrix.to_scipy().toarray()[:, inside]
        assert block.to_scipy().toarray().tolist() == expected[expected.any(axis=1)].tolist()
        assert block.shape[1] == inside.sum()


def test_the_recorded_sizes_are_the_generators():
    quick = [parse_name(name) for name, size in sizes().items() if size.nonzeros < 300_000]
    lasts = {name[:2]: name for name in quick if name.system != "cyc10-sym1"}
    assert len(lasts) >= 10
    for last in lasts.values():
        for size in survey(last):
            assert size[:5] == sizes()[size.name][:5]


def test_generated_matrices_do_not_change_within_a_version():
    names = ["F4-rand6-mat3", "F5-mr-4-4-2-mat2", "F5-cyc6-sym1-mat7"]
    digests = [lookup.obtain(name).digest()[:12] for name in names]
    assert (cache.GENERATOR_VERSION, digests) == (
        1,
        ["1e3df8285d96", "f993f7d0a965", "bf02e0c85efd"],
    )


def test_a_compact_matrix_that_does_not_fit_is_refused_with_its_sizes(monkeypatch):
    monkeypatch.setattr(lookup, "COMPACT_NONZEROS", 0)
    matrix = gbla.load(NAME)
    monkeypatch.setattr(memory, "surely_fits", lambda size: False)
    monkeypatch.setattr(memory, "resident_memory", lambda: 2**30 - 100)
    with pytest.raises(memory.TooLargeError) as refusal:
        gbla.load(NAME, memory=2**30)
    assert refusal.value.facts == (*matrix.shape, matrix.nonzeros, matrix.prime)

"""The paper's own matrices: their names, their table, and passes that resume."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
from reference import SHARED, flint_rref, needs_shared, to_dense

import gbla
from gbla.catalogue import bases, cache, generation, lookup, names
from gbla.catalogue.names import MatrixName, is_name, parse_name
from gbla.catalogue.recorded import difference, paper_rows
from gbla.catalogue.survey import survey
from gbla.cli.main import main
from gbla.groebner.algebra.hilbert import determinantal, regular_sequence, series_count
from gbla.groebner.algorithms import linear
from gbla.groebner.algorithms.f4 import F4
from gbla.groebner.algorithms.f5 import F5
from gbla.paper.tables import TABLES, read

pytestmark = pytest.mark.usefixtures("cache_folder")

# Of the sorted rows of the one surviving matrix of the paper's database, f4/kat12/mat1.
SURVIVOR = "f5c5e2685bc0c4173835e8bf7a785ce81351d4adcc5e165ef92c0652561928cc"


def digest_of_rows(matrix):
    rows = sorted([part.tolist() for part in matrix.row(i)] for i in range(matrix.shape[0]))
    return hashlib.sha256(repr((matrix.prime, matrix.shape, rows)).encode()).hexdigest()


def test_the_surviving_matrix_is_made_row_for_row():
    assert digest_of_rows(gbla.load("paper:F4-kat12-mat1")) == SURVIVOR


@needs_shared
def test_the_digest_is_that_of_the_surviving_file():
    assert digest_of_rows(gbla.load(SHARED / "matrices/public/jcf-type-f4-kat12-mat1")) == SURVIVOR


def test_every_row_of_every_table_has_a_step():
    printed = {row["matrix"] for table in TABLES for row in read(table)}
    assert set(paper_rows()) == printed | {"F4-kat12-mat1"}
    assert parse_name("paper:F4-kat13-mat9") == parse_name("paper:F4-kat13-step10")
    assert not any(
        map(is_name, ["F4-kat5-step2", "paper:kat5", "paper:f4", "paper:paper:F4-k-mat1"])
    )
    with pytest.raises(ValueError, match=r"not a row of the paper.*paper:F4-kat9-step2$"):
        gbla.load("paper:F4-kat9-mat2")


def test_the_degree_of_each_f5_row_is_the_one_that_the_series_gives():
    """In a matrix of full rank, columns less rows counts the standard monomials."""
    series = {"mr-9-10-7": (determinantal(10, 10, 7), 9)}
    series |= {f"kat{n}": (regular_sequence([2] * n), n) for n in range(13, 17)}
    for n, dropped in [(16, 2), (16, 3), (18, 9)]:
        series[f"rand{n}-d2-{dropped}"] = regular_sequence([2] * (n - dropped)), n
    rows = [r for r in paper_rows().values() if r.name[:2] == "F5" and r.system in series]
    assert len(rows) == 24
    for row in rows:
        standard = series_count(*series[row.system], row.degree)
        assert row.printed.columns - row.printed.rows == pytest.approx(standard, rel=0.035), row


def test_the_small_rows_have_their_recorded_sizes():
    for size in [
        *survey(parse_name("paper:F4-kat12-mat1")),
        *survey(parse_name("paper:F4-kat13-mat2")),
    ]:
        assert size[1:5] == paper_rows()[size.name.removeprefix("paper:")].size[1:5]


def test_the_list_shows_both_sizes_and_what_f5_means(capsys):
    assert main(["generate", "--list"]) == 0
    listed = capsys.readouterr().out
    line = next(line for line in listed.splitlines() if line.startswith("paper:F4-kat13-mat2 "))
    assert line.split()[1:] == [
        "5",
        "4.68k",
        "×",
        "6.53k,",
        "1.45M",
        "4.76k",
        "×",
        "6.61k,",
        "1.43M",
        "+1.7%",
        "+1.3%",
        "-1.1%",
    ]
    assert all(f"paper:{name} " in listed for name in paper_rows()) and names.PRUNED in listed


@pytest.mark.parametrize("command", ["generate", "reduce", "info"])
def test_commands_say_how_an_f5_matrix_is_made(command, capsys):
    assert main([command, "paper:F5-kat5-step2"]) == 0
    assert names.PRUNED in capsys.readouterr().out
    assert main([command, "F5-kat5-mat2"]) == 0
    assert names.PRUNED not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("system", "step", "prime"),
    [
        ("kat6", 3, 65521),
        ("kat6", 2, 2),
        ("kat5", 5, 65521),  # nothing new is found
        ("rand6-d2-2", 3, 4294967291),
        ("rand5", 3, 3),
        ("mr-4-4-2", 2, 65521),
        ("cyc5", 5, 65521),
        ("cyc6-sym1", 6, 65521),
        ("eco6", 3, 251),
    ],
)
def test_an_f5_matrix_is_the_f4_step_without_what_reduces_to_zero(system, step, prime):
    def made(algorithm):
        return next(generation.generate(MatrixName(algorithm, system, step, True), prime)).step

    def rows(step):
        return set(zip(step.rows.polynomials.tolist(), map(bytes, step.rows.leads), strict=True))

    def new_polynomials(step):
        reduced = flint_rref(to_dense(step.matrix), prime) if step.shape[0] else []
        leads = [np.flatnonzero(row)[0] for row in reduced]
        new = [
            row for row, lead in zip(reduced, leads, strict=True) if lead not in step.matrix.leads
        ]
        return len(reduced), [(step.monomials[r != 0].tolist(), r[r != 0].tolist()) for r in new]

    whole, pruned = made("F4"), made("F5")
    rank, new = new_polynomials(pruned)
    assert rows(pruned) <= rows(whole)
    assert rank == pruned.shape[0] and new == new_polynomials(whole)[1]
    assert pruned.shape[0] - pruned.known_pivots == len(new)
    assert len(np.unique(pruned.matrix.columns)) == pruned.shape[1]


@pytest.mark.parametrize("name", ["paper:F5-kat7-step4", "paper:F5-mr-4-5-3-step3", "F4-cyc6-mat8"])
def test_shortcuts_give_the_matrices_of_the_plain_computation(name, monkeypatch, capsys):
    def digest(**keywords):
        made = generation.generate(parse_name(name), resume=False, **keywords)
        return next(made).step.matrix.digest()

    monkeypatch.setattr(generation, "_LARGE_NONZEROS", 0)
    monkeypatch.setattr(generation, "_MANY_LOWER_ROWS", 1)
    quick = digest()
    assert ("probabilistically" in capsys.readouterr().err) == ("cyc" in name)
    monkeypatch.setattr(F4, "rank_bound", lambda *_: None)
    assert digest(probabilistic=False, threads=1) == quick
    assert "probabilistically" not in capsys.readouterr().err


@pytest.fixture
def reductions(monkeypatch):
    """Keep the basis after every step, and list the degrees of the steps that are reduced."""
    monkeypatch.setattr(bases, "LEAST_NONZEROS", 0)
    degrees = []
    for kind in (F4, F5):

        def reduce(run, step, chance=False, original=kind.reduce):
            degrees.append(step.degree)
            original(run, step, chance)

        monkeypatch.setattr(kind, "reduce", reduce)
    return degrees


def fresh(name):
    return next(generation.generate(parse_name(name), resume=False)).step.matrix.digest()


@pytest.mark.parametrize("pattern", ["paper:F4-kat7-step{}", "F4-eco7-mat{}", "F5-cyc5-mat{}"])
def test_a_later_step_starts_from_an_earlier_one(pattern, reductions):
    lookup.obtain(pattern.format(4))
    later = lookup.obtain(pattern.format(6))
    earlier = lookup.obtain(pattern.format(3))
    assert len(reductions) == 5
    assert [later.digest(), earlier.digest()] == [fresh(pattern.format(k)) for k in (6, 3)]


def test_an_interrupted_generation_resumes_and_a_damaged_basis_is_made_again(
    reductions, monkeypatch, capsys
):
    name, new_rows = "paper:F4-kat7-step5", linear.new_rows

    def interrupted(matrix, **keywords):
        if len(reductions) == 4:
            raise KeyboardInterrupt
        return new_rows(matrix, **keywords)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(linear, "new_rows", interrupted)
        lookup.obtain(name)
    path = cache.path_of("paper:F4-kat7-step3", 65521, cache.BASIS)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    digest = lookup.obtain(name).digest()
    assert reductions == [3, 4, 5, 6, 5, 6] and digest == fresh(name)
    assert "computing that step again" in capsys.readouterr().err


def test_an_exact_generation_does_not_go_on_from_a_probabilistic_one(reductions, capsys):
    lookup.obtain("F4-kat6-mat3", probabilistic=True)
    lookup.obtain("F4-kat6-mat4")
    assert "rests on probabilistic" in capsys.readouterr().err and len(reductions) == 3
    assert main(["generate", "F4-kat6-mat5", "--exact"]) == 0
    assert "probabilistic" not in capsys.readouterr().err and len(reductions) == 7


def test_one_pass_caches_the_rows_on_its_way(reductions, monkeypatch):
    steps = [("F4", 2), ("F5", 2), ("F5", 3), ("F4", 4), ("F4", 5)]
    rows = {f"paper:{a}-kat7-mat{k}": MatrixName(a, "kat7", k, True) for a, k in steps}
    for module in (names, lookup):
        monkeypatch.setattr(module, "rows_by_name", lambda: rows)
    lookup.obtain("paper:F4-kat7-mat4")
    assert [bool(lookup.cached_path(name)) for name in rows] == [True] * 4 + [False]
    assert reductions == [3, 4, 5]
    assert gbla.load("paper:F5-kat7-mat2").digest() == fresh("paper:F5-kat7-step2")


def test_the_cache_lists_moves_and_clears_rows_and_bases(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(bases, "LEAST_NONZEROS", 0)
    lookup.obtain("paper:F4-kat12-mat1")
    assert main(["cache", "move", str(tmp_path / "moved")]) == 0
    monkeypatch.setenv("GBLA_CACHE", str(tmp_path / "moved"))
    assert main(["cache", "list"]) == 0
    listed = capsys.readouterr().out
    assert "paper:F4-kat12-mat1 " in listed and "the basis after each step" in listed
    assert main(["cache", "clear", "paper:F4-kat12-mat1"]) == 0
    assert list((tmp_path / "moved").iterdir()) == []


@pytest.mark.parametrize("prime", [65521, 4294967291])
def test_a_large_matrix_is_kept_as_multiples_of_polynomials(prime, monkeypatch, capsys):
    name = "paper:F4-kat6-step3"
    monkeypatch.setattr(lookup, "COMPACT_NONZEROS", 1000)
    digest = lookup.obtain(name, prime).digest()
    path, again = lookup.cached_path(name, prime), gbla.load(name, prime)
    assert path.suffix == ".gbp" and not again.in_memory
    assert again.digest() == gbla.load(path).digest() == digest
    with np.load(path) as archive:
        arrays = dict(archive)
    for change, cause in [
        ({"version": np.array(2)}, "its version is 2"),
        ({"first": arrays["first"] + 10**6}, "do not fit together"),
        ({"terms": arrays["terms"] + 10**6}, "do not fit together"),
    ]:
        with open(path, "wb") as file:
            np.savez(file, **arrays | change)
        assert gbla.load(name, prime).digest() == digest
        assert cause in capsys.readouterr().err


def test_the_manual_shows_every_row_as_the_table_has_it():
    page = (Path(__file__).parents[2] / "docs/paper-matrices.md").read_text()
    for row in paper_rows().values():
        sizes = row.printed or "not printed", row.ours or "not yet generated"
        cells = row.name, row.step, row.degree, *sizes, difference(row.ours, row.printed), row.note
        assert f"| {' | '.join(map(str, cells))} |" in page


def test_an_f5_matrix_of_one_lower_row_keeps_most_of_the_step():
    whole, pruned = (gbla.load(f"paper:{name}-rand10-d2-5-step5") for name in ("F4", "F5"))
    assert pruned.shape[0] - len(set(pruned.leads.tolist())) == 1
    assert pruned.shape[0] > 0.9 * whole.shape[0]
    assert gbla.echelon(pruned).rank == pruned.shape[0]

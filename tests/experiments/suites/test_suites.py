"""Suite files and the plans made from them."""

import gzip
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gbla
from experiments.cli.main import main
from experiments.suites.file import read_suite, shipped_names
from experiments.suites.plan import make_plan
from gbla.paper.tables import read
from schedulers.machine.topology import Cpu, Topology

SUITE = """\
# Gröbner
matrices = ["F4-kat7-mat4"]
schedulers = ["threads", { name = "numba_prange", schedule = ["static", "dynamic"] }]
threads = [2, 16]
repeat = 2

[tables.plain]

[tables.old]
cases = [{ variant = "fl" }, { variant = "v0.1", lines = [1, 4] }]
schedulers = "dask"
threads = 2
repeat = 7
"""


def planned(source, **keys):
    return {str(e.configuration): e for e in make_plan(read_suite(source, keys)).entries}


def test_a_suite_expands_to_its_products_with_one_serial_run_each(tmp_path):
    (tmp_path / "s.toml").write_text(SUITE)
    found = {name.removeprefix("F4-kat7-mat4, "): e.repeat for name, e in planned("s.toml").items()}
    plain = ["serial × 1", "threads × 2", "threads × 16"] + [
        f"numba_prange × {n}, schedule={s}" for n in (2, 16) for s in ("static", "dynamic")
    ]
    variants = ("fl", "v0.1, lines 1", "v0.1, lines 4")
    old = [f"{who}, {variant}" for who in ("serial × 1", "dask × 2") for variant in variants]
    assert found == dict.fromkeys(plain, 2) | dict.fromkeys(old, 7)


def test_a_case_may_be_for_some_matrices_only():
    cases = [{"only": "F4-*", "order": "standard"}, {"only": "F5-*", "order": "new"}]
    suite = {"matrices": ["F4-kat7-mat4", "F5-kat7-mat4"], "schedulers": "serial", "cases": cases}
    assert list(planned(suite)) == [
        "F4-kat7-mat4, serial × 1, standard order",
        "F5-kat7-mat4, serial × 1, new order",
    ]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("latin-1"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace(" = ", "\t=\t").replace("\n", "  \n\n").strip().encode(),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_a_suite_as_people_save_it(tmp_path, save):
    (tmp_path / "clean.toml").write_text(SUITE)
    (tmp_path / "MESSY").write_bytes(save(SUITE))
    assert planned("MESSY") == planned("clean.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("thread = 2", r"s.toml: unknown key 'thread' \(did you mean 'threads'\?\).*matrices"),
        ("[tables.a]\nblocksize = 2", r"s.toml: in \[tables.a\]: unknown key 'blocksize'"),
        ("schedulers = ['omp']", r"s.toml.*unknown scheduler 'omp'.*numba_prange"),
        ("options = { pining = 'none' }", r"unknown option 'pining'.*pinning"),
        ("options = { pinning = 'tight' }", r"unknown pinning 'tight'.*compact"),
        ("threads = [0]", "threads must be at least 1"),
        ("threads = []", "threads is an empty list"),
        ("repeat = '3'", "repeat must be a whole number"),
        ("precision = 5", "precision must be a share between 0 and 1"),
        ("margin = true", "margin must be a share"),
        ("disturbance = -1", "disturbance must be a number of cores"),
        ("budget = -1", "budget must be a number of seconds"),
        ("block_size = 100", "not a power of two"),
        ("variant = 'fl'\norder = 'new'", "only the standard order"),
        ("cases = [{ only = 'F5-*' }]", "no case is for any of its matrices"),
        ("version = 2", "version 2 is not"),
        ("version = '1'", "not the text '1': write version = 1, without quotes"),
        ("repeat =\xa02", r"not valid TOML.* in 'repeat =\\xa02'"),
        ("\nthreads = [1,, 2]", "s.toml: not valid TOML.*line 3"),
        ("[tables.a]\nmatrices = 'gone.gbm'", "gone.gbm: no such file"),
        ("[tables.a]\nmatrices = 'paper:f6'", "unknown table or matrix of the paper"),
    ],
)
def test_a_bad_suite_is_refused_before_anything_runs(tmp_path, capsys, text, message):
    (tmp_path / "s.toml").write_text(f"matrices = ['F4-kat7-mat4']\n{text}")
    assert main(["run", "s.toml", "--out", "out"]) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


def test_an_unknown_suite_or_a_bad_directory_is_refused(tmp_path, capsys):
    assert main(["run", "quik"]) == 2
    assert ", ".join(shipped_names()) in capsys.readouterr().err
    (tmp_path / "file").touch()
    assert main(["run", "quick", "--out", "file/out"]) == 2
    assert "file/out: cannot be the results directory" in capsys.readouterr().err


def test_files_are_found_beside_the_suite_and_told_apart(tmp_path):
    for folder in ("a", "b"):
        (tmp_path / "x" / folder).mkdir(parents=True)
        (tmp_path / "x" / folder / "m.gbm").write_text(folder)
    (tmp_path / "x/s.toml").write_text("matrices = '*/m.gbm'")
    first, second = make_plan(read_suite("x/s.toml")).subjects
    assert first == "m.gbm" and second.startswith("m.gbm (")


def test_matrices_alone_compare_every_shared_memory_scheduler(install):
    install("mine")
    names = {e.configuration.scheduler for e in planned(None, matrices="F4-kat7-mat4").values()}
    assert {"serial", "threads", "dask", "multiprocessing", "work_stealing", "mine"} <= names
    assert "distributed" not in names


@pytest.mark.parametrize("name", shipped_names())
def test_a_dry_run_lists_a_shipped_suite_and_writes_nothing(tmp_path, capsys, cache, name):
    before = set(cache.rglob("*"))
    assert main(["run", name, "--dry-run", "--out", "out"]) == 0
    printed = capsys.readouterr().out
    assert "Planned runs" in printed and "minutes" in printed
    assert ("serial" in printed) != (name == "simulator")  # which takes no speed-ups
    assert not re.search(r"F[45]-.*size unknown", printed)
    assert not (tmp_path / "out").exists() and set(cache.rglob("*")) == before


def test_the_paper_suite_has_every_cell_of_the_papers_tables():
    plan = make_plan(read_suite("paper"))
    cells = set()
    for entry in plan.entries:
        run, settings = entry.configuration, dict(entry.configuration.algorithm)
        for name in plan.subjects[run.workload].paper:
            what = settings.get("variant"), settings.get("order"), run.scheduler, run.threads
            cells |= {(table, name, *what) for table in entry.tables}
        assert not settings.get("reduced")
    for row in read("timings"):
        variant, threads = row["implementation"].lower().removeprefix("gbla-"), int(row["threads"])
        order = "new" if row["matrix"].startswith("F5") and variant != "fl" else "standard"
        scheduler = "work_stealing" if row["scheduler"] == "XKAAPI" else "openmp"
        scheduler = scheduler if row["table"] == "schedulers" else "numba_prange"
        who = scheduler if threads > 1 else "serial", threads
        assert variant == "magma" or (row["table"], row["matrix"], variant, order, *who) in cells


def test_the_paper_suite_first_times_each_row_once_with_the_default_algorithm():
    first, second, _ = make_plan(read_suite("paper")).tiers()
    rows = sorted({f"paper:{row['matrix']}" for row in read("timings")})
    assert (
        sorted(entry.configuration.workload for entry in first.entries) == rows and len(rows) == 42
    )
    assert {(e.repeat, e.configuration.algorithm) for e in first.entries} == {(1, ())}
    assert {name for entry in second.entries for name in entry.tables} == {"f4", "f5", "schedulers"}


def test_a_flag_need_fit_only_the_tables_that_are_run(tmp_path, capsys):
    command = ["run", "paper", "--variant", "v0.2", "--dry-run", "--out", str(tmp_path / "out")]
    assert main([*command, "--table", "f5", "--only", "F5-kat13-mat5"]) == 0
    printed = capsys.readouterr().out
    assert "v0.2" in printed and "v0.1" not in printed
    for tables in ([], ["--table", "f5", "--table", "lines"]):
        assert main([*command, *tables]) == 2
        assert "table 'lines'" in capsys.readouterr().err


def test_several_matrices_may_follow_one_flag_and_a_suite_may_follow_them(small, capsys):
    shutil.copy(small[0], "other.gbm")
    Path("MINE").write_text("schedulers = 'dask'")
    for suite in ([], ["MINE"]):
        assert main(["run", "--matrix", "small.gbm", "other.gbm", *suite, "--dry-run"]) == 0
        printed = capsys.readouterr().out
        assert "small.gbm" in printed and "other.gbm" in printed
        assert ("work_stealing" in printed) == (not suite)


def test_a_dry_run_counts_only_the_rounds_that_are_missing(capsys):
    command = ["run", "--workload", "trivial:width=2,steps=2", "--scheduler", "serial"]
    command += ["--no-report", "--out", "begun"]
    assert main([*command, "--repeat", "2"]) == 0
    capsys.readouterr()
    for repeat, left, words in (("5", "3", "that the directory lacks"), ("2", "0", "has all")):
        assert main([*command, "--repeat", repeat, "--dry-run"]) == 0
        printed = " ".join(capsys.readouterr().out.split())
        assert f"measured {left} " in printed and words in printed


def test_a_dry_run_knows_the_size_of_a_cached_matrix(capsys):
    command = ["run", "--matrix", "F4-kat4-mat2", "--scheduler", "serial", "--dry-run"]
    for known in (False, True):
        assert main(command) == 0
        assert ("size unknown" not in capsys.readouterr().out) == known
        gbla.load("F4-kat4-mat2")


def test_workloads_given_by_a_flag_replace_a_suites_matrices():
    found = planned("quick", workloads="reduction:matrix=F4-kat7-mat4")
    assert {entry.configuration.workload for entry in found.values()} == {"F4-kat7-mat4"}


@pytest.mark.parametrize("name", ["blocks", "demo", "paper", "quick", "scaling"])
def test_shipped_contests_are_pinned_only_on_several_nodes(name):
    def pinnings(nodes, **keys):
        cpus = tuple(Cpu(k * nodes // 4, 0, k, k) for k in range(4))
        plan = make_plan(read_suite(name, keys), Topology(cpus, {}, dict.fromkeys(range(nodes), 0)))
        runs = (entry.configuration for entry in plan.entries)
        return {dict(run.options).get("pinning") for run in runs if run.scheduler == "threads"}

    assert (pinnings(1), pinnings(2)) == ({None}, {"compact"})
    assert pinnings(2, options={"pinning": "scatter"}) == {"scatter"}


def test_help_imports_nothing_heavy():
    code = (
        "import sys, experiments.cli.main as m; m.build_parser().format_help();"
        "print({'numpy', 'numba', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-P", "-c", code], text=True) == "set()\n"

"""What the first release stored opens whole, and its names still mean the same matrices."""

import csv
import gzip
import json
import re
from pathlib import Path

import pandas as pd
import pytest

import experiments
import gbla
import schedulers

V1 = Path(__file__).with_name("v1")
DIRECTORIES = ["results", "simulated", "paired"]


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def same(text, value):
    """Whether a loaded value is the one that a cell of a CSV file holds."""
    if text == "":
        return value == "" or pd.isna(value)
    if text in ("true", "false"):
        return str(value).lower() == text
    return value == text if isinstance(value, str) else value == pytest.approx(float(text))


@pytest.mark.parametrize("row", rows_of(V1 / "digests.csv"), ids="{0[name]}-{0[prime]}".format)
def test_a_name_gives_the_same_matrix(row, monkeypatch):
    monkeypatch.setenv("GBLA_CACHE", "empty")
    matrix = gbla.load(row["name"], int(row["prime"]))
    assert matrix.shape == (int(row["rows"]), int(row["columns"]))
    assert (matrix.nonzeros, matrix.digest()) == (int(row["nonzeros"]), row["digest"])


def test_a_cached_matrix_is_used_and_not_generated_again(command):
    # Under a name that cannot be generated, since Katsura 6 has fewer steps.
    stored = Path("cache/v1/F4-kat6-mat3.p65521.gbm")
    stored.with_name("F4-kat6-mat40.p65521.gbm").write_bytes(stored.read_bytes())
    for name in ("F4-kat6-mat3", "F4-kat6-mat40"):
        assert gbla.load(name).digest() == rows_of("digests.csv")[0]["digest"]
    listed = command("gbla cache list").out
    assert "F4-kat6-mat3" in listed and "unused" not in listed


@pytest.mark.parametrize("directory", DIRECTORIES)
def test_every_row_and_column_of_the_results_loads(directory):
    runs = experiments.load(directory)
    (facts,) = rows_of(f"{directory}/matrices.csv")
    stored = rows_of(f"{directory}/runs.csv")
    assert len(runs) == len(stored)
    for row, loaded in zip(stored, runs.to_dict("records"), strict=True):
        for column, text in (facts | row).items():
            assert column == "version" or same(text, loaded[column]), (column, text)
    assert set(runs["source"]) == {directory} and set(runs["cores"]) == {2}
    assert set(runs["processor"]) == {"AMD EPYC (family 23, model 1)"}
    assert all(runs["algorithm"])


@pytest.mark.parametrize(
    "path", [V1 / "trace.json", *sorted(V1.glob("*/traces/*"))], ids=lambda p: p.name
)
def test_a_trace_loads_with_every_task(path):
    text = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    slices = [event for event in json.loads(text)["traceEvents"] if event["ph"] == "X"]
    tasks = [event for event in slices if "task" in event["args"]]
    trace = schedulers.Trace.loads(text)
    assert [run.graph.name for run in trace.graphs] == [e["name"] for e in slices if e not in tasks]
    loaded = [
        (run.graph.kind(k), run.graph.before(k).tolist(), run.graph.cost[k], run.worker[k] + 2)
        for run in trace.graphs
        for k in range(len(run.graph))
    ]
    assert loaded == [(e["name"], e["args"]["after"], e["args"]["cost"], e["tid"]) for e in tasks]
    assert trace.work() == pytest.approx(sum(event["dur"] for event in tasks) / 1e6)
    assert 0 < trace.critical_path() <= trace.work() and trace.outside() > 0


def test_the_suite_is_planned_with_all_its_keys(command):
    plan = command("gbla-bench run suite.toml --dry-run").out
    for words in (
        *("F4-kat6-mat3", "threads", "numba_prange", "dask", "multiprocessing", "work_stealing"),
        *("schedule=static", "pinning=compact", "fl", "v0.1", "lines 2", "new order"),
        *("elimination blocked", "field uint16", "block size 64", "task size 1", "cut for 2"),
        *("reduced", "probabilistic", "seed 3"),
    ):
        assert set(words.split()) <= set(re.split(r"[\s,]+", plan))  # a long cell is broken


def test_the_results_resume_with_nothing_left_to_run():
    experiments.run(out="here", matrices="F4-kat6-mat3", budget=0, progress=False)
    here, there = (json.loads(Path(d, "machine.json").read_text()) for d in ("here", "results"))
    if here["usable_cores"] != there["usable_cores"]:
        pytest.skip("the stored suite's threads follow the cores, and it ran on two")
    for path in Path("results").glob("*.*"):  # pretend that they were measured on this machine
        path.write_text(path.read_text().replace(there["id"], here["id"]))
    columns = ["configuration", "scheduler", "repetition", "status", "seconds"]
    before = experiments.load("results")[columns]
    after = experiments.run("suite.toml", "results", progress=False)[columns]
    assert sorted(after.values.tolist()) == sorted(before.values.tolist())


def test_a_run_keeps_the_row_of_the_paper_that_it_was_paired_with():
    runs = experiments.load("paired")
    assert runs[["matrix", "paper"]].values.tolist() == [["F4-kat13-mat4", "F4-kat13-mat2"]]
    rows = map(str, experiments.table(runs, "matrices").values.tolist())
    assert any("F4-kat13-mat2" in row and "F4-kat13-mat4" in row for row in rows)


def test_one_report_covers_them_all(folder):
    page = experiments.report(*DIRECTORIES, out="report")
    assert page.resolve() == (folder / "report/report.html").resolve()
    for table, words in {
        "summary": "multiprocessing",
        "summary-simulated": "work_stealing",
        "overhead": "work_stealing",
        "peers": "dense 60",
        "storage": "F4-kat6-mat3",
        "machines": "m-69b84ec58b",
    }.items():
        assert words in page.read_text()
        assert words in Path(f"report/tables/{table}.csv").read_text()
        assert all(Path(f"report/tables/{table}.{suffix}").exists() for suffix in ("md", "tex"))
    assert list(Path("report/plots").glob("gantt*.png"))  # from the stored traces
    assert list(Path("report/plots").glob("scaling*.pdf"))
    for path in V1.rglob("*.*"):
        assert (folder / path.relative_to(V1)).read_bytes() == path.read_bytes()

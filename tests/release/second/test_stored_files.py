"""What the second release stored opens whole, and its names still mean the same matrices."""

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

V2 = Path(__file__).parent.with_name("v2")
DIRECTORIES = ["results", "simulated", "cluster"]


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


DIGESTS = {(row["name"], int(row["prime"])): row["digest"] for row in rows_of(V2 / "digests.csv")}


def same(text, value):
    """Whether a loaded value is the one that a cell of a CSV file holds."""
    if text == "":
        return pd.isna(value) or value == "" or value is False
    if text in ("true", "false"):
        return str(value).lower() == text
    return value == text if isinstance(value, str) else value == pytest.approx(float(text))


@pytest.mark.parametrize(("name", "prime"), DIGESTS)
def test_a_name_gives_the_same_matrix(name, prime, monkeypatch):
    monkeypatch.setenv("GBLA_CACHE", "empty")
    assert gbla.load(name, prime).digest() == DIGESTS[name, prime]


@pytest.mark.parametrize(
    ("name", "prime", "suffix"),
    [
        ("paper:F4-kat6-step3", 65521, "gbm"),
        ("paper:F5-kat6-step3", 65521, "gbm"),
        ("paper:F4-kat7-step3", 65521, "gbp"),
        ("F4-kat7-mat3", 2147483647, "gbp"),
    ],
)
def test_a_cached_matrix_is_used_and_not_generated_again(command, name, prime, suffix):
    # Under a name that cannot be generated, since these systems have fewer steps.
    stored = Path(f"cache/v1/{name.replace(':', '-')}.p{prime}.{suffix}")
    stored.with_name(stored.name.replace("3.p", "30.p")).write_bytes(stored.read_bytes())
    for either in (name, f"{name}0"):
        assert gbla.load(either, prime).digest() == DIGESTS[name, prime]
    assert f"{name}0" in command("gbla cache list").out


def test_a_generation_goes_on_from_a_cached_basis(command):
    news = command("gbla generate paper:F4-kat9-step6").err
    assert "step 6" in news and "step 1," not in news and "again" not in news
    assert gbla.load("paper:F4-kat9-step6").digest() == DIGESTS["paper:F4-kat9-step6", 65521]


@pytest.mark.parametrize("directory", DIRECTORIES)
def test_every_row_and_column_of_the_results_loads(directory):
    runs = experiments.load(directory)
    (facts,) = rows_of(f"{directory}/matrices.csv")
    stored = rows_of(f"{directory}/runs.csv")
    assert len(runs) == len(stored)
    for row, loaded in zip(stored, runs.to_dict("records"), strict=True):
        for column, text in (facts | row).items():
            assert column == "version" or same(text, loaded[column]), (column, text)


@pytest.mark.parametrize(
    "path", [V2 / "cluster-trace.json", *sorted(V2.glob("*/traces/*"))], ids=lambda p: p.name
)
def test_a_trace_loads_with_every_task_and_transfer(path):
    text = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    events = json.loads(text)["traceEvents"]
    tasks = [event for event in events if event["ph"] == "X" and "task" in event["args"]]
    moved = [event["args"] for event in events if event["ph"] == "b"]
    trace = schedulers.Trace.loads(text)
    assert sum(len(run.graph) for run in trace.graphs) == len(tasks)
    assert trace.work() == pytest.approx(sum(event["dur"] for event in tasks) / 1e6)
    assert trace.bytes_moved() == sum(transfer["bytes"] for transfer in moved)
    assert trace.moving_seconds() == pytest.approx(sum(t["nanoseconds"] for t in moved) / 1e9)
    assert bool(moved) == (path.name == "cluster-trace.json")


def test_the_suite_is_planned_with_all_its_keys(command):
    words = set(re.split(r"[\s,]+", command("gbla-bench run suite.toml --dry-run").out))
    assert {"paper:F4-kat6-step3", "priorities=critical-path", "openmp", "policy=eager"} <= words
    assert {"packed", "narrow", "sparse"} <= words and "fl" not in words


def test_the_results_resume_with_nothing_left_to_run():
    experiments.run(out="here", matrices="paper:F4-kat6-step3", budget=0, progress=False)
    here, there = (json.loads(Path(d, "machine.json").read_text()) for d in ("here", "results"))
    if here["usable_cores"] != there["usable_cores"]:
        pytest.skip("the stored suite's threads follow the cores, and it ran on two")
    for path in Path("results").glob("*.*"):  # pretend that they were measured on this machine
        path.write_text(path.read_text().replace(there["id"], here["id"]))
    columns = ["configuration", "scheduler", "repetition", "status", "seconds"]
    before = experiments.load("results").query("path != 'packed'")[columns]
    after = experiments.run("suite.toml", "results", tables=["paths"], progress=False)
    after = after.query("path != 'packed'")[columns]
    assert sorted(after.values.tolist()) == sorted(before.values.tolist())


def test_the_tables_and_the_report(folder):
    runs = experiments.load(*DIRECTORIES)
    for name in ("rows", "simulation-paper", "granularity", "runtimes", "paths"):
        assert experiments.table(runs, name).ndim == 2
    for name in ("winners", "verdicts", "summary"):
        assert "starpu" in experiments.table(runs, name).to_csv()
    page = experiments.report(*DIRECTORIES, out="report").read_text(encoding="utf-8")
    assert "starpu" in page and "distributed" in page
    for table, words in {"verdicts": "openmp", "overhead": "threads"}.items():
        assert words in Path(f"report/tables/{table}.csv").read_text(encoding="utf-8")
    for path in V2.rglob("*.*"):
        assert (folder / path.relative_to(V2)).read_bytes() == path.read_bytes()

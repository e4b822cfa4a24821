"""The shortest efficient task, for schedulers whose cost for each task is known."""

import pandas as pd
import pytest

import experiments
from experiments.analysis.granularity import granularity_grid
from experiments.analysis.summary import summarise
from experiments.cli.main import main
from experiments.explain.overhead import overhead_grid
from experiments.show.granularity import granularity_figure
from experiments.suites.file import read_suite
from experiments.suites.plan import make_plan

OVERHEADS = {"threads": 0.0, "dask": 100e-6, "starpu": 10e-6, "openmp": 1.0}


def cuts(count, extra_tasks=0):
    """Runs of one second's work in ever more tasks, whose time outside graphs must not count."""
    for power in range(count):
        tasks = 2 ** (power + 6)
        cut = {"task_size": 2 ** (count - power), "tasks": tasks}
        yield [50.0], cut | {"graph_seconds": 1.0}
        for name, overhead in OVERHEADS.items():
            who = {"scheduler": name, "threads": 2, "tasks": tasks + extra_tasks}
            yield [70.0], cut | who | {"graph_seconds": (1 + tasks * overhead) / 2}


def test_the_shortest_task_follows_from_the_overhead(made_up):
    summary = summarise(experiments.load(made_up(*cuts(13))))
    table = granularity_grid(summary).frame().set_index("Scheduler")
    found = table[["Shortest task (µs) At 90%", "Shortest task (µs) At 50%"]].T
    assert found["dask"].tolist() == pytest.approx([900, 100], rel=0.05)
    assert found["starpu"].tolist() == pytest.approx([90, 10], rel=0.05)
    assert found["threads"].tolist() == ["≤ 3.81"] * 2
    assert found["openmp"].tolist() == ["not reached"] * 2
    figure = granularity_figure(summary)
    assert {text.get_text() for text in figure.legends[0].get_texts()} > set(OVERHEADS)
    curves = [line for line in figure.axes[0].lines if len(line.get_xdata()) == 13]
    assert len(curves) == 4 and curves[0].get_xdata()[-1] == pytest.approx(1e6 / 64)


def test_a_figure_that_the_spread_of_the_samples_could_move_is_marked(made_up):
    runs = list(cuts(13))
    again = {"repetition": 1, "round": 1}
    runs += [
        (seconds, run | again | {"graph_seconds": 2 * run["graph_seconds"]})
        for seconds, run in runs
        if run.get("scheduler") == "starpu"
    ]
    rows = granularity_grid(summarise(experiments.load(made_up(*runs)))).rows
    assert [row[2].text for row in rows if row[3].text.endswith("~")] == ["starpu"]


@pytest.mark.parametrize("runs", [list(cuts(2)), list(cuts(5, extra_tasks=1))])
def test_too_few_cuts_or_a_serial_run_of_other_graphs_give_no_curve(made_up, runs):
    summary = summarise(experiments.load(made_up(*runs)))
    assert not granularity_grid(summary).rows and granularity_figure(summary) is None


def test_a_suite_can_cut_the_serial_run_for_all_cores_too():
    keys = {"matrices": ["F4-kat6-mat3"], "schedulers": ["threads"], "threads": ["cores"]}
    serial, parallel = (
        e.configuration for e in make_plan(read_suite(keys, {"cut_for": "cores"})).entries
    )
    assert serial.algorithm == parallel.algorithm == (("cut_for", parallel.threads),)


def sweep(label, weak):
    """Runs of 100 tasks for each thread, or in all, under a scheduler that adds 10 µs to each."""
    for length in (1, 4, 16, 64, 256):
        what = {"workload": label.format(length), "matrix": "", "weak": weak}
        yield [1.0], what | {"tasks": 100, "graph_seconds": length * 1e-4}
        who = {"scheduler": "threads", "threads": 2, "tasks": 100 * (1 + weak)}
        yield [1.0], what | who | {"graph_seconds": (length + 10) * 1e-4 * (1 + weak) / 2}


@pytest.mark.parametrize(
    ("label", "weak", "family"),
    [
        ("stencil:width=threads,task_us={0},steps={0}", True, "stencil:width=threads"),
        ("mine.py:Mine:n=5,chunk={}", False, "mine.py:Mine:n=5"),
    ],
)
def test_any_sweep_of_the_tasks_length_gives_a_metg(made_up, label, weak, family):
    summary = summarise(experiments.load(made_up(*sweep(label, weak))))
    (row,) = granularity_grid(summary).frame().to_dict("records")
    assert row["Workload"] == family
    assert row["METG(50%) (µs)"] == pytest.approx(20, rel=0.03)


def test_the_table_of_overheads_from_known_costs():
    times = {"launch": (2, 0, 1e-4), "independent": (1000, 0, 21e-4), "chain": (1000, 0, 51e-4)}
    rows = [(pattern, *row) for pattern, row in times.items()]
    rows += [("stencil", 1000, us / 1e6, (us + 8) / 2e3) for us in (1, 4, 16, 64)]
    samples = pd.DataFrame(rows, columns=["pattern", "tasks", "task_seconds", "seconds"])
    samples = samples.assign(source="", scheduler="threads", options="", threads=2, kind="measured")
    assert overhead_grid(samples).frame().values[0, 3:] == pytest.approx([100, 2, 5, 8, 16])


def test_the_command_runs_a_sweep_and_keeps_its_samples_once(tmp_path, monkeypatch, capsys):
    workloads = ["trivial:width=1,steps=1,task_us=0", "stencil:width=1,steps=9,task_us=5,50"]
    (tmp_path / "overhead.toml").write_text(
        f"[tables.compiled]\nworkloads = {workloads}\n"
        "[tables.interpreted]\nschedulers = ['dask']\nworkloads = ['chains']"
    )
    monkeypatch.setattr("experiments.suites.file.SHIPPED", tmp_path)
    flags = ["--scheduler", "threads", "--threads", "1", "--repeat", "1", "--out", tmp_path / "out"]
    for _ in range(2):
        assert main(["overhead", *map(str, flags)]) == 0
        assert "METG(50%)" in capsys.readouterr().out
        samples = pd.read_csv(tmp_path / "out" / "overhead.csv").query("scheduler == 'threads'")
        assert sorted(samples["pattern"]) == ["launch", "stencil", "stencil"]
    assert set(experiments.load(tmp_path / "out")["workload_name"]) == {"trivial", "stencil"}

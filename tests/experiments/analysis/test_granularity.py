"""The shortest efficient task, for schedulers whose cost for each task is known."""

import pytest

import experiments
from experiments.analysis.granularity import granularity_grid
from experiments.analysis.summary import summarise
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

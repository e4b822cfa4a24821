"""Results from a machine of several nodes, whose cores have two hardware threads."""

import itertools

import pytest
from machines import server, write

import experiments
from experiments.analysis.cautions import cautions
from experiments.analysis.summary import summarise
from experiments.machine.hardware import describe_topology
from experiments.store.directory import MACHINE_FILE, write_record


@pytest.fixture
def directory(made_up, tmp_path):
    runs = [([32.0] * 3, {})]
    policies = itertools.product(("none", "compact", "scatter"), ("first-touch", "interleave"))
    for (k, (pinning, placement)), threads in itertools.product(enumerate(policies), (4, 8, 32)):
        columns = {"scheduler": "threads", "threads": threads, "shares_cores": threads > 16}
        columns["options"] = f"pinning={pinning} placement={placement}"
        columns["denied"] = "mbind: no" if (k, threads) == (1, 4) else ""
        runs.append(([32 / threads + 1 + k / 4] * 3, columns))
    path = made_up(*runs)
    rates = {
        "products_per_second": 2e10,
        "bandwidth_one_core": 1e10,
        "bandwidth_all_cores": 1.23e11,
    }
    record = describe_topology(write(tmp_path / "tree", server(without_cpus=(250,))))
    record["measurements"] = rates | {"other_load": 0.0, "taken": "2026-01-01T00:00:00Z"}
    write_record(path / MACHINE_FILE, record | {"warnings": ["Frequency governor: it is slow."]})
    return path


def test_each_placement_has_panels_with_the_nodes_edges(directory):
    figure = experiments.plot_scaling(experiments.load(directory))
    titles = [axes.get_title() for axes in figure.axes if axes.get_title()]
    assert [title.split(", ")[1] for title in titles] == [
        "placement=first-touch",
        "placement=interleave",
    ]
    for axes in figure.axes:
        edges = [line.get_xdata()[0] for line in axes.lines if line.get_linestyle() == ":"]
        assert edges == [4, 8, 12, 16]


def test_the_report_marks_shared_cores_and_repeats_the_machines_warnings(directory, monkeypatch):
    monkeypatch.setattr("experiments.show.style.save", lambda *_: b"png")  # drawing is slow
    page = experiments.report(directory).read_text()
    assert "2.00§" in page and "5.00§" not in page and "In 6 configurations, marked §" in page
    assert "3 samples ran without their pinning or placement" in page
    assert "Frequency governor: it is slow." in page and ">123<" in page
    assert "unpinned" not in page


def test_an_unpinned_contest_on_several_nodes_is_warned_of(directory):
    runs = experiments.load(directory).query("options.str.contains('pinning=none')")
    runs = runs.assign(options=runs["options"].str.replace("pinning=none ", ""))
    assert any("3 contests ran unpinned" in words for words in cautions(runs, summarise(runs)))

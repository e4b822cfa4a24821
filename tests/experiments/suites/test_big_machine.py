"""Planning for a machine of several nodes, whose cores have two hardware threads."""

import re
import sys

import pytest
from machines import server, write

from experiments.cli.main import main
from experiments.store.directory import MACHINE_FILE, open_directory, topology_for, write_record
from experiments.suites.plan import schedulers_of, thread_counts
from schedulers.machine.topology import read_topology


@pytest.fixture
def root(tmp_path):
    return write(tmp_path / "tree", server())


def test_the_words_for_numbers_of_threads(tmp_path):
    topology = read_topology(write(tmp_path, server(nodes=range(6), cores=3)))
    words = ("node", "two-nodes", "half", "cores", "cpus")
    assert [thread_counts([word], topology) for word in words] == [[3], [6], [9], [18], [36]]
    assert thread_counts(["powers"], topology) == [1, 2, 4, 8, 16, 18]
    assert thread_counts(words, read_topology(tmp_path, [0])) == [1]


def test_the_numa_suite_pins_to_different_cpus(root, capsys):
    assert main(["run", "numa", "--dry-run", "--root", str(root)]) == 0
    line = r"work_stealing pinning=(\w+) placement=interleave +(\d+) +(\S+)"
    runs = re.findall(line, capsys.readouterr().out)
    assert {(pinning, int(threads)): cpus for pinning, threads, cpus in runs} == {
        **{("none", threads): "any" for threads in (4, 8, 16)},
        **{("compact", 4): "0-3", ("compact", 8): "0-7", ("compact", 16): "0-15"},
        **{("scatter", 4): "0,4,8,12", ("scatter", 8): "0-1,4-5,8-9,12-13"},
        ("scatter", 16): "0-15",
    }


def test_a_plan_marks_the_runs_that_will_share_cores(root, capsys):
    flags = ["--matrix", "F4-kat7-mat4", "--scheduler", "threads", "--threads", "cores,cpus,33"]
    assert main(["run", *flags, "--dry-run", "--root", str(root)]) == 0
    kinds = re.findall(r"threads +(\d+) +([a-z, ]+?) +\d", capsys.readouterr().out)
    assert kinds == [("16", "measured"), ("32", "measured, shared cores"), ("33", "oversubscribed")]


def test_another_machine_is_only_planned_for(root, capsys):
    assert main(["run", "numa", "--root", str(root)]) == 2
    assert "add --dry-run" in capsys.readouterr().err


def test_an_old_directory_goes_on_counting_hardware_threads(root, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("experiments.store.directory.read_topology", lambda: read_topology(root))
    (tmp_path / "old").mkdir()
    write_record(tmp_path / "old" / MACHINE_FILE, {"usable_cores": 32, "physical_cores": 16})
    for _ in range(2):  # before and after this version has written there
        for out, count in (("old", 32), ("new", 16)):
            assert thread_counts(["cores"], topology_for(out)) == [count]
            with open_directory(out) as directory:
                assert (directory.cores, directory.cpus) == (16, 32)
    assert "goes on meaning the 32 hardware threads" in capsys.readouterr().err


def test_without_libgomp_another_layer_still_counts_among_the_available(monkeypatch):
    monkeypatch.delenv("NUMBA_THREADING_LAYER", raising=False)
    monkeypatch.setitem(sys.modules, "numba.np.ufunc.omppool", None)
    assert "numba_prange" not in dict(schedulers_of({}))
    planned = schedulers_of({"options": {"layer": ["workqueue"]}})
    assert ("numba_prange", (("layer", "workqueue"),)) in planned


@pytest.mark.parametrize("names", [["numba_prange"], ["shared-memory"]])
def test_a_misspelt_layer_is_refused_and_not_taken_for_a_missing_one(names):
    with pytest.raises(ValueError, match="unknown layer 'tb'"):
        schedulers_of({"schedulers": [{"name": names}], "options": {"layer": ["tb"]}})

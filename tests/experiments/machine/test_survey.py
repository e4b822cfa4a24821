"""`gbla-bench machine`, and what a results directory keeps of it."""

import json
import os
import socket
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from machines import SYSTEM, server, write

from experiments.cli.main import main
from experiments.configuration import short_hash
from experiments.machine import conditions, probes, rates, survey
from experiments.store.directory import MACHINE_FILE, open_directory, read_record
from experiments.store.machine import describe_machine
from schedulers.machine.topology import read_topology
from schedulers.tasks.trace import now

linux = pytest.mark.skipif(sys.platform != "linux", reason="these are files and calls of Linux")


def as_json(capsys, *words):
    assert main(["machine", "--json", *map(str, words)]) == 0
    return json.loads(capsys.readouterr().out)


def topics(warnings):
    return {sentence.partition(":")[0] for sentence in warnings}


@pytest.fixture
def recent(tmp_path, monkeypatch):
    """Keep this test's measurements apart, and return their file."""
    monkeypatch.setattr(survey, "_recent_file", lambda: tmp_path / "recent.json")
    return tmp_path / "recent.json"


def test_another_machine_is_described_and_nothing_is_measured(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("OMP_PROC_BIND", "true")  # which says nothing about that machine
    monkeypatch.delattr(survey, "measure")
    root = write(tmp_path / "tree", server(without_cpus=(250,)))
    found = as_json(capsys, "--root", root)
    assert [found[key] for key in ("cpus", "cores", "cpu_nodes", "memory_gib")] == [32, 16, 4, 80]
    assert (found["measurements"], found["warnings"]) == (None, [])
    assert main(["machine", "--root", str(root)]) == 0
    assert "16 cores, 32 hardware threads, 4 NUMA nodes" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("files", "message"),
    [({}, "no CPUs under sys/devices"), ({f"{SYSTEM}/cpu/online": "many"}, "not a list of CPUs")],
)
def test_a_folder_that_is_no_tree_is_refused(tmp_path, capsys, files, message):
    assert main(["machine", "--root", str(write(tmp_path, files))]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("files", "topic"),
    [
        ({f"{SYSTEM}/cpu/cpu3/cpufreq/scaling_governor": "powersave"}, "Frequency governor"),
        ({f"{SYSTEM}/cpu/cpu3/cpufreq/scaling_governor": "performance"}, None),
        ({"proc/sys/kernel/numa_balancing": 1}, "Automatic NUMA balancing"),
        ({"proc/sys/kernel/numa_balancing": 0}, None),
        ({"proc/self/cgroup": "0::/a", "sys/fs/cgroup/a/cpu.max": "400000 100000"}, "CPU quota"),
        ({"proc/self/status": "Cpus_allowed_list:\t0-3"}, "Part of the machine"),
        ({"sys/devices/cpu_atom/cpus": "0,16"}, "Unequal cores"),
    ],
)
def test_a_setting_that_spoils_measurements_is_named(tmp_path, files, topic):
    warnings = conditions.settings_warnings(write(tmp_path, server() | files))
    assert topics(warnings) == {topic} - {None}


def test_this_machine_is_measured_and_its_troubles_named(capsys, monkeypatch, recent):
    def refuse(*_):
        raise PermissionError(1, "mbind: Operation not permitted")

    monkeypatch.setattr("schedulers.machine.numa._call", refuse)
    monkeypatch.setattr(conditions, "other_load", lambda _: 100.0)
    monkeypatch.setenv("OMP_PLACES", "cores")
    found = as_json(capsys)
    assert topics(found["warnings"]) >= {"Memory placement", "Other load", "OpenMP variables"}
    assert any("OMP_PLACES=cores" in sentence for sentence in found["warnings"])
    assert os.environ["OMP_PLACES"] == "cores"
    figures, topology = found["measurements"], read_topology()
    for key in ("products_per_second", "bandwidth_one_core", "bandwidth_all_cores"):
        assert figures[key] > 0
    for row in figures["bandwidth_between_nodes"].values():
        assert list(map(int, row)) == list(topology.memory_nodes)
    offered = [(row["scheduler"], row["options"]) for row in found["runtimes"] if row["available"]]
    assert ("numba_prange", {"layer": "workqueue"}) in offered
    assert json.loads(recent.read_text()) == figures


def test_a_profile_does_not_replace_a_file_of_another_kind(tmp_path, capsys):
    (suite := tmp_path / "big.toml").write_text(
        text := 'version = 1\nmatrices = ["F4-kat7-mat4"]\n'
    )
    assert main(["machine", "--out", str(suite)]) == 2
    assert "is not a machine's profile" in capsys.readouterr().err and suite.read_text() == text


def test_other_load_leaves_out_our_own_time(monkeypatch):
    times = psutil.cpu_times()
    after = times._replace(user=times.user + 7, idle=times.idle + 50)
    monkeypatch.setattr(psutil, "cpu_times", iter([times, after]).__next__)
    clocks = {"monotonic": iter([0, 2]).__next__, "process_time": iter([5, 6]).__next__}
    monkeypatch.setattr(conditions, "time", type("Clocks", (), {**clocks, "sleep": float}))
    assert conditions.other_load() == 3


def test_the_bytes_counted_are_the_bytes_read():
    words, place = np.ones(40_000, np.int64), np.zeros(2, np.int64)
    probes.stream(words, place, 0, 0)
    while not (count := probes.stream(words, place, 0, now() + 2_000_000)[0]):
        pass
    assert count == 8 * place[1]


def test_every_pair_of_nodes_is_read_from_one_and_placed_on_the_other(
    tmp_path, monkeypatch, capsys
):
    topology = read_topology(write(tmp_path, server(nodes=(0, 8), cores=2, without_cpus=(250,))))
    readers, placed = [], []
    monkeypatch.setattr(rates, "_LEAST_BYTES", 1)
    monkeypatch.setattr(rates, "_cache_bytes", lambda _: 0)
    monkeypatch.setattr(rates, "_pin", lambda _: None)
    monkeypatch.setattr(rates, "bind", lambda _, __, nodes: placed[-1].extend(nodes))

    def rate(cpus, prepare):
        readers.append([cpu.number for cpu in cpus])
        placed.append([])
        for index in range(len(cpus)):
            prepare(index)
        return 1e9 * len(readers)

    monkeypatch.setattr(rates, "_rate", rate)
    figures = rates.measure_rates(topology)
    assert readers == [[0], [0], [0, 2, 1, 3], [0, 1], [0, 1], [2, 3], [2, 3], [0]]
    assert placed == [[], [0], [0, 8, 0, 8], [0, 0], [8, 8], [0, 0], [8, 8], [0]]
    between = {"0": {"0": 4e9, "8": 5e9}, "8": {"0": 6e9, "8": 7e9}}
    assert figures["bandwidth_between_nodes"] == between
    shown = survey.survey(tmp_path) | {"measurements": figures}
    monkeypatch.setattr("experiments.machine.survey.survey", lambda _: shown)
    assert main(["machine"]) == 0
    assert ["8", "6.00", "7.00"] in map(str.split, capsys.readouterr().out.splitlines())


def test_recent_figures_serve_again_unless_old_or_disturbed(recent, monkeypatch):
    counter = iter(range(10))
    monkeypatch.setattr(rates, "measure_rates", lambda _: {"number": next(counter)})
    numbers = [survey.recent_measurements(load)["number"] for load in (1e3, 1e3, 0, 1e3, 0)]
    assert numbers == [0, 0, 1, 1, 1]
    recent.write_text(
        json.dumps(json.loads(recent.read_text()) | {"taken": "2020-01-01T00:00:00Z"})
    )
    assert survey.recent_measurements(0)["number"] == 2
    recent.write_text("[torn")
    assert survey.recent_measurements(0)["number"] == 3


def test_a_directory_keeps_its_first_figures_and_every_warning(recent, monkeypatch, tmp_path):
    monkeypatch.setenv("OMP_TOOL_LIBRARIES", "/home/someone/tool.so")
    with open_directory("out"):
        first = read_record(tmp_path / "out" / MACHINE_FILE)
    monkeypatch.delenv("OMP_TOOL_LIBRARIES")
    recent.unlink()
    with open_directory("out"):
        record = read_record(tmp_path / "out" / MACHINE_FILE)
    assert record["measurements"] == first["measurements"]
    assert record["measurements"]["bandwidth_all_cores"] > 0 and record["runtimes"]
    assert record["cpus"] >= record["cores"] >= record["cpu_nodes"] >= 1
    assert "OpenMP variables" in topics(record["warnings"]) and "someone" not in str(record)


@linux
def test_the_identity_is_that_of_the_first_release(tmp_path, monkeypatch):
    topology = read_topology(write(tmp_path, server()))
    monkeypatch.setattr("experiments.store.machine.read_topology", lambda: topology)
    found = describe_machine()
    hashed = {key: found[key] for key in ("processor", "vector_features", "memory_gib")}
    hashed |= {"usable_cores": 32, "physical_cores": 16}
    installation = Path("/etc/machine-id")
    text = installation.read_text() if installation.exists() else ""
    assert found["id"] == "m-" + short_hash([hashed, socket.gethostname(), text])

"""Reading the sysfs trees of unusual machines, and what is pinned and placed on them."""

import numpy as np
import pytest
from machines import SYSTEM, real_machines, server, unpack, write

from schedulers.checks.synthetic import MixArrays
from schedulers.machine.memory import mapped_zeros
from schedulers.machine.topology import read_topology, usable_cores, usable_cpus
from schedulers.placement import Placement, PolicyDeniedWarning

FAST = {
    "20em64t-hybrid-1p6c2t+2ca4co1t.tar.bz2": {0, 2, 4, 6, 8, 10},
    "nvidia-dgx-gb10.tar.bz2": {*range(5, 10), *range(15, 20)},
}
HOMES = {
    "fakeheteromemtiers.tar.bz2": {0, 1, 2},
    "nvidiagpunumanodes.tar.bz2": {0, 8},
    "40intel64-2g2n4c+pcilocality.tar.bz2": {0, 1, 2, 3},
    "48amd64-4pa2n6c-sparse.tar.bz2": {0, 1, 2, 33, 34, 45, 72, 73},
    "256ppc-8n8s4t.tar.bz2": {0, 1, 4, 5, 8, 9, 12, 13},
}


def counts(topology):
    return len(topology.cpus), topology.cores, len(topology.nodes)


def first(topology, workers, pinning):
    return [cpu.number for cpu in topology.assign(workers, pinning)]


@pytest.fixture
def targets(monkeypatch):
    """Return the nodes that a policy binds memory to on a machine, with a worker on every CPU."""

    def targets(topology, policy):
        bound = set()
        monkeypatch.setattr("schedulers.placement.bind", lambda _, __, nodes: bound.update(nodes))
        placement = Placement(len(topology.cpus), "scatter", policy)
        placement.topology = topology
        placement.place(mapped_zeros(8))
        placement.replicate(MixArrays(np.ones(4, np.uint16), np.ones(4)), ["cells"], mapped_zeros)
        return bound

    return targets


@pytest.mark.parametrize("row", real_machines(), ids=lambda row: row["file"])
def test_real_machines(row, tmp_path, targets):
    name = row["file"]
    topology = read_topology(unpack(name, tmp_path))
    assert counts(topology) == tuple(int(row[key]) for key in ("cpus", "cores", "cpu_nodes"))
    for policy in ("interleave", "replicate"):
        assert targets(topology, policy) == HOMES.get(name, set(topology.nodes))
    for pinning in ("compact", "scatter"):
        assert len({cpu.core for cpu in topology.assign(topology.cores, pinning)}) == topology.cores
        if name in FAST:
            assert set(first(topology, len(FAST[name]), pinning)) == FAST[name]
    assert any(cpu.slowness for cpu in topology.cpus) == (name in FAST)


def test_hardware_threads_are_not_cores(tmp_path):
    root = write(tmp_path, server())
    assert (usable_cpus(root), usable_cores(root)) == (32, 16)
    assert read_topology(root).cores_by_node == {0: 4, 1: 4, 2: 4, 3: 4}
    assert read_topology(root).flattened().usable_cores == 32


def test_files_may_end_with_a_nul(tmp_path):
    assert counts(read_topology(write(tmp_path, server(), "\n\0"), range(32))) == (32, 16, 4)


@pytest.mark.parametrize("absent", ["node/online", "node/has_memory", "cpu/online"])
def test_old_kernels_lack_some_lists(tmp_path, absent):
    files = server(nodes=(0, 1, 4, 5))
    del files[f"{SYSTEM}/{absent}"]
    topology = read_topology(write(tmp_path, files))
    assert counts(topology) == (32, 16, 4) and topology.memory_nodes == (0, 1, 4, 5)
    assert topology.node_distances[1, 4] == 23


def test_older_kernels_have_only_masks(tmp_path):
    files = {"node/node0/cpumap": "00000000,00000003", "node/node2/cpumap": "00000003,00000000"}
    for cpu, mask in {0: "3", 1: "3", 32: "3,00000000", 33: "3,00000000"}.items():
        files[f"cpu/cpu{cpu}/topology/thread_siblings"] = mask
    files["cpu/cpu34/online"] = 0
    write(tmp_path / SYSTEM, files)
    assert counts(read_topology(tmp_path)) == (4, 2, 2)


@pytest.mark.parametrize(
    ("file", "slow", "fast"),
    [("cpu_capacity", 718, 1000), ("cpufreq/cpuinfo_max_freq", 3_900_000, 5_000_000)],
)
@pytest.mark.parametrize(
    ("pinning", "order"), [("compact", [2, 3, 6, 7]), ("scatter", [2, 6, 3, 7])]
)
def test_fast_cores_are_taken_first(tmp_path, file, slow, fast, pinning, order):
    files = server(nodes=(0, 1), threads=1)
    for cpu in range(8):  # the cores of one kind differ a little, and must stay in their order
        files[f"{SYSTEM}/cpu/cpu{cpu}/{file}"] = (fast if cpu in order else slow) + 3 * cpu
    assert first(read_topology(write(tmp_path, files), range(8)), 4, pinning) == order


def test_intels_efficient_cores_are_known_by_name(tmp_path):
    files = server(nodes=(0,), threads=1) | {"sys/devices/cpu_atom/cpus": "0-1"}
    assert first(read_topology(write(tmp_path, files)), 4, "compact") == [2, 3, 0, 1]


@pytest.mark.parametrize("policy", ["interleave", "replicate"])
@pytest.mark.parametrize(
    ("changes", "cpus", "nodes"),
    [
        ({}, range(32), {0, 1, 2, 3}),
        ({}, range(4, 12), {1, 2}),
        ({"proc/self/status": "Mems_allowed:\t3\nMems_allowed_list:\t0-1,250"}, range(32), {0, 1}),
        ({f"{SYSTEM}/node/has_memory": "0-2,4,250"}, range(12, 16), {2}),
    ],
    ids=["whole machine", "part of the CPUs", "part of the memory", "a node without memory"],
)
def test_memory_goes_only_to_the_jobs_nodes_with_cpus(
    tmp_path, targets, policy, changes, cpus, nodes
):
    root = write(tmp_path, server(without_cpus=(4, 250)) | changes)
    assert targets(read_topology(root, cpus), policy) == nodes


def test_a_placement_with_no_fit_node_is_denied(tmp_path, targets):
    root = write(tmp_path, server(without_cpus=(4,)) | {f"{SYSTEM}/node/has_memory": "4"})
    with pytest.warns(PolicyDeniedWarning, match="no node with CPUs has memory"):
        assert targets(read_topology(root), "interleave") == set()


@pytest.mark.parametrize(
    ("seen", "shared"),
    [([[0], [1]], False), ([[0], [16]], True), ([[0, 1], [16]], False), ([[]] * 17, True)],
)
def test_workers_on_one_core_are_noticed(tmp_path, seen, shared):
    placement = Placement(len(seen), "none", "first-touch")
    placement.topology = read_topology(write(tmp_path, server()))
    placement.seen_cpus[:, 0] = [sum(1 << cpu for cpu in cpus) for cpus in seen]
    assert placement.shares_cores() == shared

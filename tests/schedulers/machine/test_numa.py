"""Pinning and placement: their logic on the paper's 4×8 machine, and the real calls on this one."""

import errno
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from machines import write

from schedulers import create, unavailable
from schedulers.checks.synthetic import MixArrays, mix, mix_graph, mixed, run_spin, spin_graph
from schedulers.machine import numa
from schedulers.machine.memory import mapped_zeros
from schedulers.machine.sysfs import format_list, parse_list
from schedulers.machine.topology import read_topology, usable_cores
from schedulers.placement import Placement, PolicyDeniedWarning
from schedulers.policies.binding import set_up
from schedulers.policies.orders import Stealing
from schedulers.policies.view import Seats

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these are calls of Linux")
SHARED_MEMORY = ["serial", "threads", "numba_prange", "dask", "multiprocessing", "work_stealing"]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Four nodes in a ring, of eight cores; CPUs n and n + 32 share a core."""
    files = {"node/online": "0-3", "node/has_memory": "0-3"}
    for node in range(4):
        cpus = f"{8 * node}-{8 * node + 7},{8 * node + 32}-{8 * node + 39}"
        files[f"node/node{node}/cpulist"] = cpus
        files[f"node/node{node}/distance"] = " ".join(np.roll(["10", "21", "31", "21"], node))
        for cpu in parse_list(cpus):
            files[f"cpu/cpu{cpu}/cache/index3/shared_cpu_list"] = cpus
            files[f"cpu/cpu{cpu}/topology/thread_siblings_list"] = f"{cpu % 32},{cpu % 32 + 32}"
    folder = tmp_path_factory.mktemp("machine")
    write(folder / "sys/devices/system", files)
    return folder


@pytest.fixture
def paper(root):
    return read_topology(root, range(64))


def numbers(topology, workers, pinning):
    return [cpu.number for cpu in topology.assign(workers, pinning)]


def test_lists_of_cpus():
    assert parse_list("0-2,5,7-8\n") == [0, 1, 2, 5, 7, 8]
    assert format_list({8, 0, 1, 2, 5, 7}) == "0-2,5,7-8"


def test_the_topology_is_read(paper):
    assert (paper.nodes, paper.cores, len(paper.cpus)) == ([0, 1, 2, 3], 32, 64)
    cpu = {cpu.number: cpu for cpu in paper.cpus}
    assert [paper.distance(cpu[0], cpu[other]) for other in (32, 7, 8, 16, 63)] == [
        0,
        1,
        21,
        31,
        21,
    ]


def test_compact_fills_a_node_and_scatter_deals_over_them(paper):
    assert numbers(paper, 66, "compact") == [*range(64), 0, 1]
    assert numbers(paper, 9, "scatter") == [0, 8, 16, 24, 1, 9, 17, 25, 2]
    assert numbers(paper, 34, "scatter")[31:] == [31, 32, 40]


def test_only_allowed_cpus_are_used(root):
    topology = read_topology(root, [6, 7, 16, 38, 49])
    assert (topology.nodes, topology.cores) == ([0, 2], 4)
    assert numbers(topology, 5, "compact") == [6, 7, 16, 49, 38]
    assert numbers(topology, 5, "scatter") == [6, 16, 7, 49, 38]


def test_without_sysfs_there_is_one_node(tmp_path):
    topology = read_topology(tmp_path, range(3))
    assert (topology.nodes, topology.cores) == ([0], 3)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"proc/self/cgroup": "0::/a/b", "sys/fs/cgroup/a/cpu.max": "350000 100000"}, 3),
        ({"proc/self/cgroup": "0::/", "sys/fs/cgroup/cpu.max": "max 100000"}, 8),
        (
            {
                "proc/self/cgroup": "3:cpu,cpuacct:/a",
                "sys/fs/cgroup/cpu/a/cpu.cfs_quota_us": "50000",
                "sys/fs/cgroup/cpu/a/cpu.cfs_period_us": "100000",
            },
            1,
        ),
    ],
)
def test_cores_are_counted_by_affinity_and_quota(tmp_path, monkeypatch, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    write(tmp_path, files)
    assert usable_cores(tmp_path) == cores


def test_a_thief_tries_nearer_victims_first(paper):
    cpus = [3, 16, 0, 24, 32, 9]
    by_number = {cpu.number: cpu for cpu in paper.cpus}
    view, deques = set_up(Stealing(), spin_graph(6), Seats.of(paper, [by_number[k] for k in cpus]))
    for worker in range(6):
        deques[worker].push(worker)
    assert [cpus[Stealing.pop(deques, view, 2)] for _ in cpus] == [0, 32, 3, 24, 9, 16]


def test_each_node_with_a_worker_gets_a_copy_of_what_is_only_read(paper, monkeypatch):
    bound = {}
    monkeypatch.setattr(
        "schedulers.placement.bind", lambda array, _, nodes: bound.update({id(array.base): nodes})
    )
    placement = Placement(20, "compact", "replicate")
    placement.topology = paper
    salt = mapped_zeros(8 << 20).view(np.uint16)
    salt[[5, -1]] = 9
    arrays = MixArrays(placement.keep_copies(salt), np.zeros(4, np.int64))
    reserve = lambda size: mapped_zeros(size)[:]  # noqa: E731
    tuples, of_cpu = placement.replicate(arrays, ["cells"], reserve)
    assert [bound[id(copy.salt.base)] for copy in tuples] == [[0], [1], [2]]
    assert of_cpu[[0, 8, 19, 40]].tolist() == [0, 1, 2, 1]
    for copy in tuples:
        assert copy.cells is arrays.cells and np.array_equal(copy.salt, salt)
    assert placement.replicate(arrays, ["cells"], reserve).tuples[1].salt is tuples[1].salt


def run_mix(scheduler):
    graph, salt = mix_graph(40, 5000, 0), scheduler.share(np.arange(5000, dtype=np.uint16))
    cells = scheduler.allocate(5000, np.int64)
    expected = mixed(graph, salt, cells)
    scheduler.run(graph, mix, MixArrays(salt, cells), ["cells"], 4)
    assert cells.tolist() == expected
    return cells


def needs_memory_policies():
    try:
        numa.bind(mapped_zeros(1), numa.INTERLEAVE, read_topology().memory_nodes)
        numa.census([np.ones(1)])
    except OSError as error:
        pytest.skip(f"this system has no memory policies for us: {error}")


@pytest.mark.parametrize("name", SHARED_MEMORY)
def test_workers_are_seen_where_they_were_pinned(name):
    if reason := unavailable(name):
        pytest.skip(reason)
    needs_memory_policies()
    allowed = os.sched_getaffinity(0)
    count = min(2, len(allowed))
    with create(name, count, pinning="scatter", placement="replicate") as scheduler:
        run_mix(scheduler)
        for _ in range(3):
            run_spin(scheduler, spin_graph(20, 2e-3))
    record = scheduler.describe()
    pinned = {f"w{k}:{cpu}" for k, cpu in enumerate(numbers(read_topology(), count, "scatter"))}
    assert record["worker_cpus"] and set(record["worker_cpus"].split()) <= pinned
    assert record["page_nodes"].startswith("node") and record["denied"] == ""
    assert os.sched_getaffinity(0) == allowed
    if name == "numba_prange":  # whose threads live on
        threads = map(int, os.listdir("/proc/self/task"))
        assert all(os.sched_getaffinity(thread) == allowed for thread in threads)


def test_the_kernel_holds_the_interleaving_policy():
    needs_memory_policies()
    with create("threads", 2, placement="interleave") as scheduler:
        cells = run_mix(scheduler)
    lines = [line.split() for line in Path("/proc/self/numa_maps").read_text().splitlines()]
    policy = [words[1] for words in lines if int(words[0], 16) <= cells.ctypes.data][-1]
    assert policy == f"interleave:{format_list(read_topology().memory_nodes)}"


def test_a_denied_policy_is_reported_and_the_result_is_still_right(monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "sched_setaffinity", refuse)
    monkeypatch.setattr(numa, "_call", refuse)
    scheduler = create("work_stealing", 2, pinning="compact", placement="interleave")
    with pytest.warns(PolicyDeniedWarning), scheduler:
        run_mix(scheduler)
    assert scheduler.describe()["denied"] == (
        "pinning compact was denied (Operation not permitted); "
        "placement interleave was denied (Operation not permitted)"
    )
    assert scheduler.describe()["page_nodes"] == ""

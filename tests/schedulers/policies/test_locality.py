"""Homes, mirrors and `locality`: on made-up machines, and with the real calls on this one."""

import ast
import errno
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from machines import server, write

import gbla
from schedulers import create, policies
from schedulers.backends import locality
from schedulers.backends.locality import Locality
from schedulers.compiled.jit import internal
from schedulers.machine import numa
from schedulers.machine.memory import PAGE, mapped_zeros
from schedulers.machine.topology import Cpu, Topology, allowed_cpus, read_topology
from schedulers.placement import PolicyDeniedWarning
from schedulers.policies import homes, pages
from schedulers.policies.binding import set_up
from schedulers.policies.view import Seats, View
from schedulers.tasks.graph import Access, GraphBuilder, Region, Regions

WORDS = PAGE // 8


def graph_of(accesses, after=lambda task: ()):
    builder = GraphBuilder("made up", ["task"])
    for task in range(len(accesses)):
        builder.add(0, task, after=after(task))
    return builder.build(lambda arguments: accesses[arguments[1]])


def random_accesses(random, tasks, length):
    def regions():
        spans = np.sort(random.integers(0, length + 1, (random.integers(3), 2))).tolist()
        return [Region("ab"[random.integers(2)], *span) for span in spans]

    return [Access(regions(), regions()) for _ in range(tasks)]


@pytest.mark.parametrize("seed", range(5))
def test_the_view_agrees_with_a_count_of_single_elements(seed):
    random = np.random.default_rng(seed)
    graph, sizes = graph_of(random_accesses(random, 30, 40)), {"a": 2, "b": 8}
    node = {name: np.repeat(random.integers(-3, 3, 8), 5) for name in "ab"}
    rows = {name: np.stack([np.arange(0, 40, 5), node[name][::5]], axis=1) for name in "ab"}
    seats = Seats.of(Topology(tuple(Cpu(k, k, k, k) for k in range(3)), {}, {}), [Cpu(0, 0, 0, 0)])
    view = View(graph, seats, lambda name: (sizes[name], rows[name]))
    expected, writers = np.zeros((30, 3), int), []
    latest = {name: np.full(40, -1) for name in "ab"}
    for task in range(30):
        reads, writes = graph.regions.access(task)
        for name, begin, end in [*reads, *writes]:
            expected[task] += [sizes[name] * (node[name][begin:end] == k).sum() for k in range(3)]
            writers.append(latest[name][begin])
        for name, begin, end in writes:
            latest[name][begin:end] = task
    assert view.bytes_on.tolist() == expected.tolist()
    assert view.region_writer.tolist() == writers


def test_the_remote_share_by_hand():
    regions = Regions.of(
        [Access([Region(k, 0, 10) for k in "pq"], [Region(k, 0, 10) for k in "rs"])]
    )
    rows = {"p": [[0, 0], [4, 1]], "q": [[0, homes.INTERLEAVED]], "r": [[0, homes.EVERYWHERE]]}
    locate = lambda name: (2, np.array(rows.get(name, [])).reshape(-1, 2))  # noqa: E731
    held = homes.bytes_by_home(regions, locate, 4)
    assert homes.remote_bytes(held, np.array([1]), 4) == (8 + 15, 60)
    assert homes.mirrored_bytes(regions, locate, 4) == 60


class Bench:
    """`locality` by hand, for two workers on each of four nodes. Task k has the home `home[k]`."""

    def __init__(self, tmp_path, home):
        topology = read_topology(write(tmp_path, server(cores=2, threads=1)))
        graph = graph_of([Access([], [Region("a", k, k + 1)]) for k in range(len(home))])
        rows = np.array(list(enumerate(home)))
        plain = type("Plain", (Locality,), {"compiled": False})
        seats = Seats.of(topology, topology.assign(8, "compact"))
        self.view, self.state = set_up(plain(), graph, seats, lambda name: (8, rows))

    def push(self, worker, *tasks):
        for task in tasks:
            Locality.push(self.state, self.view, task, worker)

    def pop(self, worker, seconds):
        self.view._time[0] = seconds * 1e9
        return Locality.pop(self.state, self.view, worker)


def test_a_task_goes_home_and_a_thief_tries_near_first(tmp_path):
    bench = Bench(tmp_path, [0, 0, 1, 3, -1, 2, 1, 2, 3])
    bench.push(6, 0, 2, 3, 4, 5)
    bench.push(1, 1)
    assert [bench.pop(0, 0) for _ in range(4)] == [0, 1, 4, -1]  # its node's, then no node's
    assert bench.pop(0, 0.05) == -1
    assert [bench.pop(0, second) for second in (1, 1, 2, 3, 4)] == [2, -1, 5, 3, -1]


def test_a_thief_lets_the_other_node_take_a_task_for_each_worker(tmp_path):
    bench = Bench(tmp_path, [1] * 10 + [0, 2, 3] * 10)
    bench.push(0, *range(10))
    turns = [(0, -1), (2, 0), (0, -1), (3, 1), (0, 2)]
    turns += [(0, -1), (2, 3), (0, 4), (2, 5), (0, 6)]  # one is enough while many are waiting
    turns += [(2, 7), (0, -1), (3, 8), (0, 9)]
    assert [(worker, bench.pop(worker, 0)) for worker, _ in turns] == turns


def test_a_node_with_all_the_work_is_helped_at_once(tmp_path):
    bench = Bench(tmp_path, [2] * 8)
    bench.push(0, *range(8))
    assert [bench.pop(worker, 0) for worker in range(8)] == list(range(8))


def test_locality_uses_only_public_names():
    tree = ast.parse(Path(locality.__file__).read_text())
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("schedulers"):
            assert node.module == "schedulers.policies"
            assert {name.name for name in node.names} <= set(policies.__all__)
        assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_"))


def test_homes_hold_for_every_view_and_go_with_the_array():
    scheduler = create("serial")
    array = scheduler.allocate(100, np.int32)
    scheduler.give_homes(array[20:80], [0, 10, 40], [5, 6, 7])
    assert scheduler.homes(array).tolist() == [[20, 5], [30, 6], [60, 7], [80, -1]]
    assert scheduler.homes(array[40:70].view(np.int16)).tolist() == [[0, 6], [40, 7]]
    assert not len(scheduler.homes(array[:20]))
    for first, groups in [([3, 2], None), ([101], None), ([0], [-1]), ([0.5], None), ([0], [1, 2])]:
        with pytest.raises(ValueError, match="homes"):
            scheduler.give_homes(array, first, groups)
    del array
    assert not scheduler.placement.wishes


def test_the_kernel_holds_a_home_and_reports_the_pages():
    node, array = read_topology().memory_nodes[-1], mapped_zeros(6 * PAGE).view(np.int64)
    try:
        pages.bind_homes(array, np.array([[2 * WORDS + 5, node]]))
        array[3 * WORDS] = 1
        found = pages.found_homes(array, 100)
    except OSError as error:
        pytest.skip(f"this system has no memory policies for us: {error}")
    assert found.tolist() == [[3 * WORDS, node], [4 * WORDS, -1]]
    lines = [line.split() for line in Path("/proc/self/numa_maps").read_text().splitlines()]
    assert {int(line[0], 16): line[1] for line in lines}[array[2 * WORDS :].ctypes.data] == (
        f"prefer:{node}"
    )


@pytest.fixture
def two_nodes(monkeypatch):
    """Make two of our CPUs a node each, with a made-up kernel: unbound pages are on node 0."""
    if len(allowed_cpus()) < 2 or not hasattr(os, "sched_setaffinity"):
        pytest.skip("needs two CPUs that threads can be pinned to")
    cpus = tuple(Cpu(node, k, k, k) for node, k in enumerate(sorted(allowed_cpus())[:2]))
    monkeypatch.setattr(
        "schedulers.placement.read_topology", lambda: Topology(cpus, {}, {0: 0, 1: 1})
    )
    spans = []

    def nodes_of(addresses):
        nodes = np.zeros(len(addresses), np.int32)
        for address, size, node in spans:
            nodes[(address <= addresses) & (addresses < address + size)] = node
        return nodes

    def bind_span(address, size, policy, nodes):
        spans.append((address, size, next(iter(nodes), 0)))

    monkeypatch.setattr(numa, "bind_span", bind_span)
    monkeypatch.setattr(numa, "nodes_of", nodes_of)
    return spans


class Cells(NamedTuple):
    shared: np.ndarray
    own: np.ndarray


@internal
def step(arrays, task, scratch, cancelled):
    """Of every five tasks the first rewrites `shared`, and the others add it to a page of `own`."""
    if task[1] % 5 == 0:
        arrays.shared[-1] += 1
    else:
        arrays.own[(task[1] % 5 - 1) * WORDS] += arrays.shared[-1]
    return 0


def run_steps(scheduler, regions=True):
    cells = Cells(scheduler.allocate(2 * WORDS, np.int64), scheduler.allocate(4 * WORDS, np.int64))
    cells.shared[-1] = 100
    scheduler.mirror(cells.shared)
    scheduler.give_homes(cells.own, np.arange(4) * WORDS)
    shared = [Region("shared", WORDS, 2 * WORDS)]
    reading = [Access(shared, [Region("own", k * WORDS, (k + 1) * WORDS)]) for k in range(4)]
    after = lambda k: [k - k % 5] if k % 5 else range(max(0, k - 4), k)  # noqa: E731
    graph = graph_of([Access([], shared), *reading] * 50, after)
    if not regions:
        object.__setattr__(graph, "access", None)
    scheduler.count_remote = True
    scheduler.run(graph, step, cells, ["shared", "own"])
    assert cells.own[::WORDS].tolist() == [sum(range(101, 151))] * 4 and cells.shared[-1] == 150
    return scheduler.describe()


class Fixed(policies.TaskPolicy):
    compiled = False

    def __init__(self, workers=""):
        self.workers = workers

    def setup(self, view):
        return policies.Queue(view, 2), self.workers

    def push(state, view, task, worker):
        state[0][int(state[1][task % 5])].push(task)

    def pop(state, view, worker):
        return state[0][worker].pop()


@pytest.mark.parametrize(
    ("placement", "workers", "share"),
    [("homes", "10110", 1 / 10), ("homes", "01001", 5 / 10), ("first-touch", "00110", 4 / 9)],
)
def test_mirrors_stay_equal_and_the_remote_share_is_exact(two_nodes, placement, workers, share):
    with create(Fixed, 2, pinning="compact", placement=placement, workers=workers) as scheduler:
        assert run_steps(scheduler)["remote_share"] == pytest.approx(share)


def test_a_graph_without_regions_uses_one_copy(two_nodes):
    with create(Fixed, 2, pinning="compact", placement="homes", workers="10110") as scheduler:
        assert run_steps(scheduler, regions=False)["remote_share"] is None


@pytest.mark.parametrize("name", ["locality", "dask", "multiprocessing"])
def test_other_schedulers_take_homes_too(two_nodes, name):
    with create(name, 2, pinning="compact", placement="homes") as scheduler:
        assert 0 < run_steps(scheduler)["remote_share"] <= 1


def test_denied_homes_are_reported(two_nodes, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(numa, "bind_span", refuse)
    with pytest.warns(PolicyDeniedWarning), create("locality", 2) as scheduler:
        assert "placement homes was denied" in run_steps(scheduler)["denied"]


@pytest.mark.parametrize("order", ["new", "standard"])
def test_a_reduction_is_right_and_mostly_local(two_nodes, order):
    matrix, shares = gbla.load("F4-kat8-mat4"), {}
    expected = gbla.echelon(matrix).digest()
    for name in ("locality", "work_stealing"):
        options = {"pinning": "compact"} | ({"patience": 1e3} if name == "locality" else {})
        with create(name, 2, **options) as scheduler:
            result = gbla.echelon(
                matrix, scheduler=scheduler, path="packed", order=order, trace=True
            )
        assert result.digest() == expected
        shares[name] = result.details["remote_share"]
    assert 0 < shares["locality"] < 0.5 and shares["work_stealing"] is not None

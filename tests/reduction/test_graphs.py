"""The graphs themselves: their dependencies, their regions and their cut."""

import gc
import mmap
import weakref

import numpy as np
import pytest
from budgets import small_windows
from examples import nearly_triangular
from reference import flint_rref, from_dense, to_dense
from sources import under

import gbla
from schedulers.backends.serial import Serial
from schedulers.base import Scheduler
from schedulers.tasks.graph import GraphBuilder

PRIME = 65521
ARRAY = nearly_triangular(np.random.default_rng(0), PRIME, 520, 200, 330, 0.2)
METHODS = [
    {"order": "new"},
    {"order": "standard"},
    {"probabilistic": True, "path": "packed"},
    {"variant": "fl"},
    {"variant": "v0.1", "order": "new", "elimination": "blocked"},
    {"variant": "v0.1", "order": "standard", "elimination": "sequential", "lines": 1},
]
CUTS = [
    {},
    {"cut_for": 32},
    {"cut_for": 32, "block_size": 32, "task_size": 1},
    {"cut_for": 2, "block_size": 128, "task_size": 2},
]


class LatestFirst(Scheduler):
    """Runs the ready task of the highest number, which exposes a missing dependency."""

    name = "latest_first"

    def execute(self, job):
        missing = {task: set(job.graph.before(task).tolist()) for task in range(len(job.graph))}
        while missing:
            task = max(task for task, before in missing.items() if not before)
            job.run(task, 0)
            del missing[task]
            for before in missing.values():
                before.discard(task)


class OnlyRegions(Serial):
    """Shows each task its declared regions alone, and keeps only what it declared as written."""

    name = "only_regions"

    def run(self, graph, body, arrays, written, scratch_bytes=0):
        real = arrays._asdict()
        for number, task in enumerate(graph.arguments.tolist()):
            reads, writes = graph.regions.access(number)
            alone = GraphBuilder(graph.name, graph.kinds)
            alone.add(*task)
            seen = {
                name: np.frombuffer(mmap.mmap(-1, array.nbytes + 1), array.dtype, len(array))
                for name, array in real.items()
            }
            for name, start, stop in (*reads, *writes):
                seen[name][start:stop] = real[name][start:stop]
            super().run(alone.build(None), body, type(arrays)(**seen), written, scratch_bytes)
            for name, start, stop in writes:
                real[name][start:stop] = seen[name][start:stop]


@pytest.fixture(scope="module")
def expected():
    return flint_rref(ARRAY, PRIME)


def label(keywords):
    return "-".join(map(str, keywords.values()))


@pytest.mark.parametrize("cut", CUTS, ids=label)
@pytest.mark.parametrize("method", METHODS, ids=label)
def test_any_order_that_the_dependencies_allow(expected, method, cut):
    matrix = from_dense(ARRAY, PRIME)
    result = gbla.echelon(matrix, reduced=True, scheduler=LatestFirst(1), **method, **cut)
    assert np.array_equal(to_dense(result.matrix), expected)


@pytest.mark.parametrize("cut", CUTS, ids=label)
@pytest.mark.parametrize("method", METHODS, ids=label)
def test_tasks_touch_only_their_regions(expected, method, cut):
    matrix = from_dense(ARRAY, PRIME)
    result = gbla.echelon(matrix, reduced=True, scheduler=OnlyRegions(1), **method, **cut)
    assert np.array_equal(to_dense(result.matrix), expected)


@pytest.mark.parametrize("scheduler", [LatestFirst, OnlyRegions])
@pytest.mark.parametrize("method", METHODS[:3], ids=label)
@pytest.mark.parametrize(("source", "workers"), [("runs", 2), ("products", 16)])
def test_windows_that_take_turns_in_buffers(expected, scheduler, method, source, workers):
    matrix, cut = under(source, from_dense(ARRAY, PRIME)), {"cut_for": workers, "block_size": 16}
    with small_windows():
        result = gbla.echelon(matrix, scheduler=scheduler(1), **method, **cut)
    assert result.details["windows"] > 2 + workers // 4  # which is the number of buffers
    assert np.array_equal(to_dense(gbla.echelon(result.matrix, reduced=True).matrix), expected)


@pytest.mark.parametrize("scheduler", [LatestFirst, OnlyRegions])
@pytest.mark.parametrize("probabilistic", [False, True])
@pytest.mark.parametrize("path", ["sparse", "narrow"])
def test_the_graphs_of_the_direct_path(expected, path, probabilistic, scheduler):
    keywords = {"path": path, "probabilistic": probabilistic, "cut_for": 4}
    matrix = from_dense(ARRAY, PRIME)
    result = gbla.echelon(matrix, reduced=True, scheduler=scheduler(1), **keywords)
    assert result.details["tasks"] > 8
    assert np.array_equal(to_dense(result.matrix), expected)


def graphs(**keywords):
    result = gbla.echelon(from_dense(ARRAY, PRIME), trace=True, **keywords)
    return [record.graph for record in result.trace.graphs]


def test_one_task_for_each_block_of_output():
    (solve,) = (graph for graph in graphs(order="standard", task_size=1) if graph.name == "reduce")
    kinds = [solve.kinds[kind] for kind in solve.arguments[:, 0]]
    # 520 pivot rows and 200 lower rows by 330 free columns, in blocks of 256
    assert kinds.count("block") == (3 + 1) * 2
    assert set(kinds) == {"pack", "load", "block"}


@pytest.mark.parametrize("path", ["packed", "narrow", "sparse"])
def test_every_scheduler_gets_the_same_graphs(path):
    serial = graphs(cut_for=4, path=path, reduced=True)
    threads = graphs(scheduler="threads", threads=4, path=path, reduced=True)
    assert len(serial) == len(threads) >= 4
    for one, other in zip(serial, threads, strict=True):
        assert np.array_equal(one.arguments, other.arguments)
        assert np.array_equal(one.dependencies, other.dependencies)


def test_a_trace_keeps_none_of_the_working_arrays():
    allocated = []

    class Watching(Serial):
        def allocate(self, *arguments):
            array = super().allocate(*arguments)
            allocated.append((array.dtype, weakref.ref(array)))
            return array

    with Watching() as scheduler:
        matrix = gbla.load("F4-kat7-mat4")
        result = gbla.echelon(matrix, path="packed", scheduler=scheduler, trace=True)
    gc.collect()
    elements = [reference() for dtype, reference in allocated if dtype == np.int16]
    assert result.trace.graphs and elements and all(array is None for array in elements)

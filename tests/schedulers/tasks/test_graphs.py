"""Graphs, the walks over them, and traces."""

import dataclasses
import gzip
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.sparse import csgraph, csr_array

from schedulers import TaskError, Trace, create
from schedulers.checks.synthetic import (
    RAISE,
    SPIN,
    MixArrays,
    mix,
    mix_graph,
    run_spin,
    spin_graph,
    spin_tasks,
)
from schedulers.tasks.analysis import levels, successors
from schedulers.tasks.graph import GraphBuilder
from schedulers.tasks.trace import GraphTrace


@pytest.mark.parametrize("after", [[1], [2], [-1]])
def test_a_task_may_depend_only_on_earlier_ones(after):
    builder = GraphBuilder("wrong", ["task"])
    builder.add(0)
    builder.add(0, after=after)
    with pytest.raises(ValueError, match="'wrong' a task depends on one not before it"):
        builder.build(None)


def test_arrays_that_do_not_fit_are_refused():
    graph = spin_graph(4, pattern="chain")
    with pytest.raises(ValueError, match="do not fit"):
        dataclasses.replace(graph, dependencies=graph.dependencies[:-1])


@pytest.mark.parametrize("seed", range(3))
def test_successors_and_levels_agree_with_scipy(seed):
    graph = mix_graph(60, 400, seed)
    edges = (-np.ones(len(graph.dependencies)), graph.dependencies, graph.dependency_start)
    matrix = csr_array(edges, shape=(60, 60))
    following = successors(graph)
    assert following.start.tolist() == matrix.tocsc().indptr.tolist()
    assert following.tasks.tolist() == matrix.tocsc().indices.tolist()
    depth = -csgraph.bellman_ford(matrix).min(axis=1)
    start, tasks = levels(graph)
    expected = [np.flatnonzero(depth == level).tolist() for level in range(int(depth.max()) + 1)]
    assert [part.tolist() for part in np.split(tasks, start[1:-1])] == expected


def test_a_stencil_follows_its_neighbours():
    graph = spin_graph(6, pattern="stencil", width=3)
    assert [graph.before(task).tolist() for task in range(2, 6)] == [[], [0, 1], [0, 1, 2], [1, 2]]


def diamond():
    graph = spin_tasks([(SPIN, 1, []), (SPIN, 3, [0]), (SPIN, 2, [0]), (SPIN, 1, [1, 2])])
    start, end = np.array([[2, 3, 3, 6], [3, 6, 5, 7]]) * 10**9 + 1
    run = GraphTrace(graph, np.array([0, 0, 1, 1]), start, end, 2 * 10**9, 8 * 10**9)
    return Trace([run], began=10**9, ended=10 * 10**9, compile_seconds=0.5)


def test_work_critical_path_and_time_outside():
    trace = diamond()
    assert (trace.work(), trace.critical_path(), trace.outside()) == (7, 5, 2.5)


def test_a_trace_is_in_the_trace_event_format_and_reads_back():
    trace = diamond()
    events = json.loads(trace.dumps())["traceEvents"]
    tracks = {event["tid"]: event["args"]["name"] for event in events if event["ph"] == "M"}
    slices = [(tracks[e["tid"]], round(e["ts"]), e["dur"]) for e in events if e["ph"] == "X"]
    assert slices[:3] == [("graphs", 1e6, 6e6), ("worker 0", 1e6, 1e6), ("worker 0", 2e6, 3e6)]
    again = Trace.loads(trace.dumps())
    assert again.dumps() == trace.dumps()
    assert again.graphs[0].start.tolist() == trace.graphs[0].start.tolist()
    assert again.graphs[0].graph.before(3).tolist() == [1, 2]


@pytest.mark.parametrize(
    "text", ["", "[]", "{}", diamond().dumps().replace('"version":2', '"version":3')]
)
def test_a_foreign_trace_is_refused(text):
    with pytest.raises(ValueError, match="not a trace"):
        Trace.loads(text)


def test_tasks_lie_within_their_graph_and_compiling_is_kept_apart():
    with create("threads", 2) as scheduler:
        scheduler.trace = trace = Trace()
        run_spin(scheduler, spin_graph(8, 1e-3))
    (run,) = trace.graphs
    assert run.began <= run.start.min() and run.end.max() <= run.ended
    assert (run.end - run.start >= 10**6).all()
    assert trace.compile_seconds == scheduler.compile_seconds > 0


def mixing(scheduler, graph):
    arrays = MixArrays(np.ones(50, np.uint16), scheduler.allocate(50, np.int64))
    scheduler.run(graph, mix, arrays, ["cells"], 8)


def test_flat_regions_are_the_declared_ones_that_are_not_empty():
    graph = mix_graph(40, 50, seed=1, seconds=0)
    graph.regions.check(40)
    for task, arguments in enumerate(graph.arguments.tolist()):
        expected = [[r for r in part if r.start < r.stop] for part in graph.access(arguments)]
        assert list(graph.regions.access(task)) == expected
    with pytest.raises(ValueError, match="do not fit"):
        dataclasses.replace(graph, declared=graph.regions._replace(names=("one",)))


def test_regions_are_traced_on_request_and_read_back_from_a_compressed_file(tmp_path):
    graph = mix_graph(40, 50, seed=1, seconds=0)
    with create("serial") as scheduler:
        with scheduler.tracing() as plain:
            mixing(scheduler, graph)
        with scheduler.tracing(Trace(keep_regions=True)) as trace:
            mixing(scheduler, graph)
    assert plain.graphs[0].graph.regions is None and len(plain.graphs) == 1
    (tmp_path / "t.json.gz").write_bytes(data := gzip.compress(trace.dumps().encode()))
    (run,) = Trace.load(tmp_path / "t.json.gz").graphs
    assert all(map(np.array_equal, run.graph.regions, graph.regions))
    assert {name: one[:2] for name, one in run.arrays.items()} == {
        "salt": (2, 50),
        "cells": (8, 50),
    }
    assert Trace.loads(data).dumps() == trace.dumps()
    with pytest.raises(ValueError, match="not a trace"):
        Trace.loads(data[:-20])


def test_threads_that_trace_on_one_scheduler_get_their_own_graphs():
    together = threading.Barrier(2)

    def traced(tasks):
        with scheduler.tracing() as trace:
            together.wait()
            run_spin(scheduler, spin_graph(tasks))
            together.wait()
        return [len(run.graph) for run in trace.graphs]

    with create("serial") as scheduler, ThreadPoolExecutor(2) as pool:
        assert list(pool.map(traced, [2, 3])) == [[2], [3]]
    assert scheduler.trace is None


@pytest.mark.parametrize("name", ["serial", "multiprocessing"])
def test_time_in_tasks_is_summed_on_request_and_a_failure_gives_its_cause(name):
    with create(name, 2) as scheduler:
        run_spin(scheduler, graph := spin_graph(4, 1e-3))
        assert scheduler.task_seconds == 0
        with scheduler.tracing() as trace:
            run_spin(scheduler, graph)
        assert scheduler.task_seconds == trace.work()
        scheduler.time_tasks, scheduler.task_seconds = True, 0
        run_spin(scheduler, graph)
        assert 4e-3 <= scheduler.task_seconds <= scheduler.graph_seconds * scheduler.threads
        with pytest.raises(TaskError, match=r"task 1 \(raise\).*ArithmeticError: as asked") as seen:
            run_spin(scheduler, spin_tasks([(SPIN, 0, []), (RAISE, 0, [0])]))
        assert (seen.value.task, seen.value.cause) == (1, "ArithmeticError: as asked")

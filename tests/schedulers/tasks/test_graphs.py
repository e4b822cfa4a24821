"""Graphs, the walks over them, and traces."""

import dataclasses
import json

import numpy as np
import pytest
from scipy.sparse import csgraph, csr_array

from schedulers import Trace, create
from schedulers.checks.synthetic import SPIN, mix_graph, run_spin, spin_graph, spin_tasks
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
    "text", ["", "[]", "{}", diamond().dumps().replace('"version":1', '"version":2')]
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

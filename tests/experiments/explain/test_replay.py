"""The simulator and the overheads, against schedules worked out by hand."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from experiments.explain.accounts import account
from experiments.explain.overhead import Costs, costs, efficiencies, shortest_efficient
from experiments.explain.replay import makespan_under, policy_of, replay, waiting_list
from experiments.explain.traffic import Bandwidth, task_bytes
from schedulers import Policy
from schedulers.checks.synthetic import mix_graph, spin_graph, spin_tasks
from schedulers.tasks.analysis import path_lengths
from schedulers.tasks.graph import Access, GraphBuilder, Region
from schedulers.tasks.trace import GraphTrace, Trace

GREEDY = ["threads", "work_stealing", "dask", "openmp", "starpu"]


def makespan(name, tasks, workers, cost=Costs(), **options):  # noqa: B008
    graph = spin_tasks((0, seconds, after) for seconds, after in tasks)
    return policy_of(name, options)(graph, list(graph.cost), workers, cost)


@pytest.mark.parametrize("name", GREEDY)
@pytest.mark.parametrize("workers", [1, 3, 32])
def test_a_greedy_schedule_keeps_within_grahams_bounds(name, workers):
    graph = mix_graph(200, 3000, seed=workers)
    work, path = graph.cost.sum(), path_lengths(graph, graph.cost).max()
    time = policy_of(name, {})(graph, list(graph.cost), workers, Costs())
    assert max(path, work / workers) <= time <= path + (work - path) / workers + 1e-6


def test_barriers_and_static_shares_cost_what_they_should():
    chains = [(3, []), (1, []), (1, [0]), (3, [1])]
    assert makespan("threads", chains, 2) == 4
    assert makespan("numba_prange", chains, 2) == 6
    uneven = [(4, []), (4, []), (1, []), (1, [])]
    assert makespan("numba_prange", uneven, 2) == 5
    assert makespan("numba_prange", uneven, 2, schedule="static") == 8


def test_a_users_scheduler_is_simulated_by_the_policy_that_it_declares(install):
    install("mine", "barriers")
    chains = [(3, []), (1, []), (1, [0]), (3, [1])]
    assert (makespan("mine", chains, 2), makespan("barriers", chains, 2)) == (4, 6)
    with pytest.raises(ValueError, match="unknown order 'random'; choose from lowest"):
        Policy("random")


@pytest.mark.parametrize(
    ("name", "options", "seconds"),
    [
        ("threads", {}, 6),
        ("threads", {"priorities": "critical-path"}, 4),
        ("multiprocessing", {"priorities": True}, 4),
        ("openmp", {"priorities": True}, 4),
        ("starpu", {"policy": "eager", "priorities": True}, 6),  # which ignores them
        ("starpu", {"policy": "prio"}, 4),
    ],
)
def test_priorities_start_the_long_chain_first(name, options, seconds):
    tasks = [(2, []), (2, []), (1, []), (3, [2])]
    assert makespan(name, tasks, 2, **options) == seconds


@pytest.mark.parametrize(("order", "seconds"), [("lowest", 7), ("oldest", 6), ("newest", 7)])
def test_the_order_of_a_queue(order, seconds):
    tasks = [(1, []), (2, []), (2, [0]), (2, [0]), (4, [])]
    graph = spin_tasks((0, seconds, after) for seconds, after in tasks)
    assert makespan_under(Policy(order))(graph, list(graph.cost), 2, Costs()) == seconds


def test_a_task_that_is_placed_by_a_wrong_estimate_stays_there():
    graph, lengths = spin_graph(4, 1.0), [4.0, 1.0, 4.0, 1.0]
    assert policy_of("starpu", {"policy": "dmda"})(graph, lengths, 2, Costs()) == 8
    assert policy_of("starpu", {"policy": "eager"})(graph, lengths, 2, Costs()) == 5
    informed = spin_tasks((0, seconds, []) for seconds in lengths)
    assert policy_of("starpu", {"policy": "dmda"})(informed, lengths, 2, Costs()) == 5


def test_a_central_dispatcher_is_a_bottleneck_and_deques_are_not():
    tasks, cost = [(1, [])] * 32, Costs(dispatch=0.5)
    assert makespan("dask", tasks, 32, cost) == 32 * 0.5 + 1
    assert makespan("work_stealing", tasks, 32, cost) == 1.5


def test_the_waiting_list_scales_until_its_chain_of_pivots():
    assert waiting_list(10.0, 1, 100, 100, 1) == pytest.approx(10)
    assert waiting_list(5050.0, 10, 100, 100, 1) == pytest.approx(200 + 4850 / 10)
    assert waiting_list(10.0, 32, 1, 1, 2) == 10
    assert waiting_list(1.0, 4, 0, 0, 1) == 1


def test_a_whole_trace_keeps_its_serial_part():
    second, graph = 10**9, spin_graph(4)
    start = (2 + np.arange(4)) * second
    run = GraphTrace(graph, np.zeros(4, np.int64), start, start + second, 2 * second, 7 * second)
    trace = Trace([run], second, 9 * second)
    assert replay(trace, policy_of("threads", {}), 4, Costs(0.5, 0.25), {}) == 3 + 1 + 0.5 + 1
    one = account(pd.Series({"threads": 2}), trace)
    assert (one.whole, one.idle, one.bounds, list(one.busy)) == (8, 3, (5, 4), [4, 0])


def test_costs_and_metg_of_a_scheduler_with_a_known_overhead():
    rows = [("launch", 2, 0, 1e-3), ("independent", 1000, 0, 1e-3 + 1000 * 30e-6)]
    rows += [("submission", 1000, 0, 1e-3 + 1000 * 10e-6), ("chain", 100, 0, 1e-3 + 100 * 70e-6)]
    rows += [("stencil", 200, 2**k * 1e-6, 100 * (2**k + 48) * 1e-6) for k in range(10)]
    samples = pd.DataFrame(rows, columns=["pattern", "tasks", "task_seconds", "seconds"])
    assert costs(samples) == pytest.approx((1e-3, 10e-6, 20e-6, 60e-6))
    curve = efficiencies(samples.assign(threads=2))
    assert shortest_efficient(curve) == pytest.approx(48e-6, rel=0.01)
    assert np.isnan(shortest_efficient(curve[:4]))


@pytest.mark.parametrize(
    ("workers", "size", "seconds"),
    [(1, 5, 8), (2, 5, 4), (4, 5, 3), (8, 5, 1.5), (4, 0, 2), (4, 1000, 4)],
)
def test_only_the_time_spent_on_bytes_grows_when_workers_share_bandwidth(workers, size, seconds):
    """Eight tasks of a second. One core reads 10 bytes a second, and four together read 20."""
    start = np.arange(8) * 10**9
    run = GraphTrace(spin_graph(8), np.zeros(8, np.int64), start, start + 10**9, 0, 8 * 10**9)
    details, policy = {"task_bytes": [np.full(8, size)]}, policy_of("threads", {})
    found = replay(Trace([run]), policy, workers, Costs(), details, Bandwidth(10, 20, 4))
    assert found == pytest.approx(seconds)


def test_a_tasks_bytes_are_those_of_its_regions():
    builder = GraphBuilder("graph", ("task",))
    for length in (3, 5):
        builder.add(0, length)
    graph = builder.build(lambda task: Access([Region("a", 0, task[1])], [Region("b", 1, 2)]))
    arrays = SimpleNamespace(a=np.zeros(9, np.int16), b=np.zeros(9))
    assert list(task_bytes(graph, arrays)) == [6 + 8, 10 + 8]

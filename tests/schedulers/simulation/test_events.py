"""The event loop, against schedules that are worked out by hand. Lengths and costs are in µs."""

import dataclasses

import numpy as np
import pytest

import schedulers
from schedulers import Policy
from schedulers.checks.synthetic import mix_graph, spin_graph, spin_tasks
from schedulers.policies import Model, PolicyError, TaskPolicy
from schedulers.policies.models import LlvmStealing, model_of
from schedulers.policies.orders import Lowest, Oldest, Stealing
from schedulers.simulation.fitting import Observation, fit
from schedulers.simulation.profile import Costs, Machine
from schedulers.simulation.replay import Replay, simulate, stated_trace
from schedulers.tasks.analysis import path_lengths
from schedulers.tasks.trace import Trace

MACHINE = dataclasses.replace(Machine.load("paper"), costs={})
GREEDY = ["threads", "work_stealing", "dask", "openmp", "starpu"]


def model(name, **options):
    return schedulers.create(name, 1, **options).simulation_model()


def graph_of(tasks):
    return spin_tasks((0, length, after) for length, after in tasks)


def run(model, graph, workers, lengths=None, **costs):
    lengths = 1e-6 * np.array(graph.cost if lengths is None else lengths)
    replay = Replay(stated_trace([(graph, lengths)]), MACHINE)
    return replay.run(model, workers, Costs(**costs)).trace.graphs[0]


def makespan(*arguments, **keywords):
    found = run(*arguments, **keywords)
    return pytest.approx((found.ended - found.began) / 1e3, abs=0.002)


@pytest.mark.parametrize("name", GREEDY)
@pytest.mark.parametrize("workers", [1, 3, 32])
def test_a_greedy_schedule_keeps_within_grahams_bounds(name, workers):
    graph = mix_graph(60, 3000, seed=workers)
    work, path = graph.cost.sum(), path_lengths(graph, graph.cost).max()
    time = makespan(model(name), graph, workers).expected
    assert max(path, work / workers) <= time + 0.01 <= path + (work - path) / workers + 0.02


@pytest.mark.parametrize("seed", range(12))
def test_any_costs_and_any_submission_give_a_valid_trace(seed):
    random = np.random.default_rng(seed)
    graph, workers = mix_graph(300, 3000, seed, 1e-8), int(random.integers(1, 9))
    limits = {"pending_limit": seed % 3, "queue_limit": seed % 2}
    submission = ["worker", "thread", "worker", "before"][seed % 4]
    chosen = Model([Oldest(), LlvmStealing()][seed % 2], "", "", seed < 6, submission, **limits)
    costs = {name: random.random() for name in Costs._fields if name != "slowdown"}
    found = run(chosen, graph, workers, **costs)
    assert found.end - found.start == pytest.approx(1e3 * graph.cost, abs=1)
    assert all((found.end[graph.before(t)] <= found.start[t]).all() for t in range(len(graph)))
    assert found.began <= found.start.min() and found.end.max() <= found.ended
    assert set(found.worker) <= set(range(workers))
    for own in (np.flatnonzero(found.worker == worker) for worker in range(workers)):
        own = own[np.lexsort((found.end[own], found.start[own]))]
        assert (found.end[own[:-1]] <= found.start[own[1:]]).all()


def test_barriers_and_static_shares_cost_what_they_should():
    chains = graph_of([(3, []), (1, []), (1, [0]), (3, [1])])
    assert makespan(model("threads"), chains, 2) == 4
    assert makespan(model("numba_prange"), chains, 2) == 6
    assert makespan(model("numba_prange"), chains, 1, wake=10) == 8 + 2 * 10
    uneven = graph_of([(4, []), (4, []), (1, []), (1, [])])
    assert makespan(model("numba_prange"), uneven, 2) == 5
    assert makespan(model("numba_prange", schedule="static"), uneven, 2) == 8


@pytest.mark.parametrize(
    ("name", "options", "time"),
    [
        ("threads", {}, 6),
        ("threads", {"priorities": "critical-path"}, 4),
        ("multiprocessing", {"priorities": True}, 4),
        ("starpu", {"policy": "eager", "priorities": True}, 6),  # which ignores them
        ("starpu", {"policy": "prio"}, 4),
    ],
)
def test_priorities_start_the_long_chain_first(name, options, time):
    graph = graph_of([(2, []), (2, []), (1, []), (3, [2])])
    assert makespan(model(name, **options), graph, 2) == time


@pytest.mark.parametrize(("order", "time"), [("lowest", 7), ("oldest", 6), ("newest", 7)])
def test_the_order_that_a_policy_names(order, time):
    graph = graph_of([(1, []), (2, []), (2, [0]), (2, [0]), (4, [])])
    assert makespan(model_of(Policy(order)), graph, 2) == time


def test_a_task_that_is_placed_by_a_wrong_estimate_stays_there():
    graph, lengths, dmda = spin_graph(4, 1.0), [4, 1, 4, 1], model("starpu", policy="dmda")
    assert makespan(dmda, graph, 2, lengths) == 8
    assert makespan(model("starpu", policy="eager"), graph, 2, lengths) == 5
    assert makespan(dmda, graph_of((length, []) for length in lengths), 2) == 5


def test_one_submitting_thread_bounds_short_tasks_and_delays_long_ones_little():
    short, long = spin_graph(100, 1), spin_graph(8, 100)
    before, beside = (Model(Oldest(), submission=way) for way in ("before", "thread"))
    assert makespan(beside, short, 8, submit=2) == makespan(beside, short, 32, submit=2).expected
    assert makespan(beside, short, 8, submit=2) == 201
    assert (makespan(before, long, 2, submit=2), makespan(beside, long, 2, submit=2)) == (416, 404)
    assert makespan(Model(Oldest(), submission="worker"), long, 2, submit=2) == 416
    chain = spin_graph(10, 0, "chain")
    assert makespan(before, chain, 2, submit=2, dependency=0.5) == 2 + 9 * 3
    fan = graph_of([(0, []), (0, []), (0, []), (0, [0, 1])])  # no link is made to what has ended
    assert makespan(beside, fan, 2, submit=2, dependency=0.5) == 4 * 2
    assert makespan(beside, spin_graph(2, 1, "chain"), 2, submit=2, interference=50) == 54


def test_a_central_lock_serves_one_at_a_time_and_gets_dearer_with_contenders():
    graph, central, free = spin_graph(3200, 1), Model(Lowest()), Model(Stealing())
    assert makespan(free, graph, 32, lock=0.5) == 150
    assert makespan(central, graph, 32, lock=0.5).expected == pytest.approx(1600, rel=0.02)
    times = [makespan(central, graph, n, lock=0.5, contention=0.1).expected for n in (1, 16, 32)]
    assert times == pytest.approx([3200 * 1.5, 3200 * 2.0, 3200 * 3.6], rel=0.05)


def test_only_another_workers_task_waits_to_be_seen():
    chain, fork = spin_graph(5, 10, "chain"), graph_of([(10, []), (10, [0]), (10, [0])])
    assert makespan(Model(Lowest()), chain, 2, wake=3, dispatch=1, launch=7) == 7 + 5 * 11
    assert makespan(Model(Lowest()), fork, 2, wake=3, slowdown=0.1) == 25


def test_a_submitter_with_too_many_pending_tasks_runs_the_next_itself():
    found = run(model("openmp"), spin_graph(70, 1), 1)
    assert np.argsort(found.start).tolist() == [*range(65, 70), *range(65)]


def test_the_time_between_graphs_stays_serial_and_compiling_is_left_out():
    trace = stated_trace([(spin_graph(4), 1.0), (spin_graph(0), 0)])
    trace = Trace(trace.graphs, trace.began, trace.ended + 5 * 10**9, compile_seconds=2.0)
    result = Replay(trace, MACHINE).run(Model(Lowest()), 4, Costs(launch=0.5e6))
    assert (result.seconds, result.trace.outside(), result.trace.work()) == (4.5, 3, 4)
    assert Trace.loads(result.trace.dumps()).span() == result.trace.span()


class Highest(TaskPolicy):
    compiled = False

    def __init__(self, fault=""):
        self.fault = fault

    def setup(self, view):
        return [], self.fault

    def push(state, view, task, worker):
        state[0].extend([task] * {"loses": task != 2, "repeats": 2}.get(state[1], 1))

    def pop(state, view, worker):
        ready, fault = state
        if fault == "raises":
            raise KeyError("mine")
        if not ready or (fault == "waits" and view.now() < 0.5):
            return -1
        return ready.pop(ready.index(max(ready)))


def test_a_policy_in_plain_python_drives_the_simulator():
    found = run(Model(Highest()), spin_graph(4, 1), 1)
    assert np.argsort(found.start).tolist() == [3, 2, 1, 0]
    assert 0.5e6 <= makespan(Model(Highest("waits")), spin_graph(4, 1), 2).expected < 0.52e6


@pytest.mark.parametrize(
    ("fault", "words"), [("loses", "lost task 2"), ("repeats", "twice"), ("raises", "KeyError")]
)
def test_a_faulty_policy_is_named(fault, words):
    with pytest.raises(PolicyError, match=f"policy Highest .*{words}"):
        run(Model(Highest(fault)), spin_graph(4, 1), 2)


def test_fitting_finds_the_costs_that_made_the_times():
    chosen, truth = Model(Oldest(), submission="thread"), Costs(submit=6, dispatch=20)
    graphs = [(spin_graph(400, 0, "stencil", 8), length) for length in (1e-6, 30e-6, 1e-4)]
    replays = [Replay(stated_trace([one]), MACHINE) for one in graphs]
    seen = [Observation(one, 8, one.run(chosen, 8, truth).seconds) for one in replays]
    found = fit(chosen, seen, {"submit": 3, "dispatch": 8}, lambda free: Costs(**free))
    assert list(found) == pytest.approx(list(truth), rel=0.03)


def test_simulate_needs_no_runtime_and_says_what_it_lacks():
    graph, options = spin_graph(64), {"machine": "cori-haswell", "runtime": "intel"}
    result = simulate(graph, "openmp", 64, seconds=0.01, **options)
    assert result.seconds == pytest.approx(0.01, rel=0.05)
    assert (result.model, result.profile) == ("libomp", "cori-haswell, extended to 4 nodes")
    for keywords, words in [
        ({"seconds": 1, "machine": "cori-haswell"}, "no costs for the runtime threads"),
        ({"seconds": [1, 2]}, "for each of its 64 tasks"),
        ({"seconds": float("nan")}, "at least 0 seconds"),
        ({}, "with the seconds of its tasks"),
        ({"seconds": 1, "scheduler": "distributed"}, "unmodelled"),
    ]:
        with pytest.raises(ValueError, match=words):
            simulate(graph, **keywords)

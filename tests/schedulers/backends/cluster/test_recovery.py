"""Data that stays on the workers, and losses of workers at seeded moments.

The cluster runs in this process, so that each test can have its own.
"""

import itertools
import logging

import distributed
import numpy as np
import pytest
from budgets import small_windows
from reference import flint_rref, from_dense, to_dense

import gbla
from schedulers import TaskError, Trace, create
from schedulers.backends.cluster import coordinator, worker
from schedulers.backends.cluster.program import Execution
from schedulers.checks.synthetic import MixArrays, mix, mix_graph, mixed

CELLS = 3000
SALT = np.arange(CELLS, dtype=np.uint16)


@pytest.fixture
def cluster(tmp_path_factory):
    with distributed.LocalCluster(
        n_workers=3,
        threads_per_worker=2,
        processes=False,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        local_directory=str(tmp_path_factory.mktemp("workers")),
    ) as cluster:
        yield cluster


@pytest.fixture
def lose_worker(cluster, monkeypatch):
    """Close whichever worker completes the n-th step from now, for each n given.

    Only the steps of programs whose kernel has this name count, if one is given.
    """
    finish, steps = Execution._finish, itertools.count()
    monkeypatch.setattr("schedulers.backends.cluster.client._POLL_SECONDS", 0.02)

    async def die(victim):
        await victim.close(timeout=0)
        victim.batched_stream.abort()  # a hurried close may leave the scheduler's connection open

    def arm(*moments, kernel=None):
        def finish_or_die(execution, index):
            if kernel not in (None, execution.kernel.name) or next(steps) not in moments:
                return finish(execution, index)
            [name] = [k for k, s in worker._sessions.items() if s._execution is execution]
            [victim] = [w for w in cluster.workers.values() if name in w.state.actors]
            cluster.loop.add_callback(die, victim)

        monkeypatch.setattr(Execution, "_finish", finish_or_die)

    return arm


@pytest.mark.parametrize("seed", range(4))
def test_any_loss_leaves_the_result_right(cluster, lose_worker, monkeypatch, seed):
    random = np.random.default_rng(seed)
    if seed % 2:  # so that data changes hands all the time
        monkeypatch.setattr(
            coordinator, "assign", lambda work, _, threads: random.choice(list(threads), len(work))
        )
    graphs = [mix_graph(40, CELLS, 10 * seed + k) for k in range(3)]
    lose_worker(*random.integers(20, 160, 1 + seed // 2).tolist())
    with create("distributed", address=cluster.scheduler_address) as scheduler:
        allocate = scheduler.allocate if seed == 3 else scheduler.workspace
        arrays, expected = MixArrays(scheduler.share(SALT), allocate(CELLS, np.int64)), [0] * CELLS
        for graph in graphs:
            scheduler.run(graph, mix, arrays, ["cells"], 4)
            expected = mixed(graph, SALT, np.array(expected))
        assert scheduler.fetch(arrays.cells).tolist() == expected
        assert scheduler.describe()["retries"] >= 1
        assert scheduler.counters()["tasks_redone"] < 120 * scheduler.describe()["retries"]


@pytest.mark.parametrize(("kernel", "order"), [("solve_task", "standard"), ("blocked_task", "new")])
def test_a_reduction_redoes_only_a_lost_workers_part(cluster, lose_worker, kernel, order):
    random = np.random.default_rng(0)
    array = random.integers(1, 65521, (800, 900)) * (random.random((800, 900)) < 0.1)
    array[:400], array[400:, 0] = np.triu(array[:400], 1) + np.eye(400, 900, dtype=int), 1
    keywords = {"order": order, "block_size": 32, "address": cluster.scheduler_address}
    lose_worker(60, kernel=kernel)
    with small_windows():
        result = gbla.echelon(from_dense(array, 65521), reduced=True, trace=True, **keywords)
    assert np.array_equal(to_dense(result.matrix), flint_rref(array, 65521))
    products = next(run.graph for run in result.trace.graphs if run.graph.name == "reduce")
    packing = sum(products.kind(task) in ("expand", "pack") for task in range(len(products)))
    assert result.details["retries"] == 1
    assert 0 < result.details["tasks_redone"] < packing + 0.8 * (len(products) - packing)
    assert result.details["bytes_moved"] == result.trace.bytes_moved() > 0


@pytest.mark.parametrize("direct", [None, False])
def test_input_travels_once_and_the_counters_agree_with_the_trace(cluster, direct, eventually):
    graph, before = mix_graph(60, CELLS, 1), set(worker._sessions)
    with distributed.Client(cluster, set_as_default=False, direct_to_workers=direct) as client:
        with create("distributed", address=client) as scheduler:
            scheduler.trace = Trace()
            arrays = MixArrays(scheduler.share(SALT), scheduler.workspace(CELLS, np.int64))
            for _ in range(5):
                scheduler.run(graph, mix, arrays, ["cells"], 4)
            counters = scheduler.counters()
            assert len(worker._sessions.keys() - before) == 3
        eventually(lambda: worker._sessions.keys() <= before)
    assert 0 < counters["bytes_from_client"] <= 3 * SALT.nbytes
    assert counters["bytes_to_client"] == 0 < counters["bytes_between_workers"]
    trace = Trace.loads(scheduler.trace.dumps())
    assert trace.bytes_moved() == counters["bytes_moved"]
    assert trace.moving_seconds() == pytest.approx(counters["moving_seconds"])


def test_a_worker_over_the_memory_bound_is_named_and_its_workspace_is_void(cluster):
    with create("distributed", address=cluster.scheduler_address) as scheduler:
        arrays = MixArrays(SALT, scheduler.workspace(CELLS, np.int64))
        scheduler.memory_limit = 1 << 20
        with pytest.raises(TaskError, match=r"worker tcp://.* the bound is 1 MiB"):
            scheduler.run(mix_graph(20, CELLS, 0, seconds=1), mix, arrays, ["cells"], 4)
        with pytest.raises(ValueError, match="of no use after a failure"):
            scheduler.fetch(arrays.cells)

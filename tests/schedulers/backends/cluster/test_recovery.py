"""Data that stays on the workers, and losses of workers at seeded moments.

The cluster runs in this process, so that a worker is cheap to lose and to replace.
"""

import itertools
import logging

import distributed
import numpy as np
import pytest

from schedulers import TaskError, Trace, create
from schedulers.backends.cluster import coordinator, worker
from schedulers.backends.cluster.program import Execution
from schedulers.checks.synthetic import MixArrays, mix, mix_graph, mixed

CELLS = 3000
SALT = np.arange(CELLS, dtype=np.uint16)


@pytest.fixture(scope="module")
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
    """Close whichever worker completes the n-th step from now, for each n given."""
    finish, steps = Execution._finish, itertools.count()

    def arm(*moments):
        def finish_or_die(execution, index):
            if next(steps) not in moments:
                return finish(execution, index)
            [name] = [k for k, s in worker._sessions.items() if s._execution is execution]
            [victim] = [w for w in cluster.workers.values() if name in w.state.actors]
            cluster.loop.add_callback(victim.close, timeout=0)

        monkeypatch.setattr(Execution, "_finish", finish_or_die)

    yield arm
    for name in [name for name, w in cluster.workers.items() if w.status.name != "running"]:
        del cluster.workers[name], cluster.worker_spec[name]
    cluster.scale(3)
    cluster.wait_for_workers(3)


@pytest.mark.parametrize("seed", range(8))
def test_any_loss_leaves_the_result_right(cluster, lose_worker, monkeypatch, seed):
    random = np.random.default_rng(seed)
    monkeypatch.setattr("schedulers.backends.cluster.client._POLL_SECONDS", 0.02)
    if seed % 2:  # so that data changes hands all the time
        monkeypatch.setattr(
            coordinator, "assign", lambda work, _, threads: random.choice(list(threads), len(work))
        )
    graphs = [mix_graph(40, CELLS, 10 * seed + k) for k in range(3)]
    lose_worker(*random.integers(20, 160, 1 + seed // 4).tolist())
    with create("distributed", address=cluster.scheduler_address) as scheduler:
        allocate = scheduler.allocate if seed == 3 else scheduler.workspace
        arrays, expected = MixArrays(scheduler.share(SALT), allocate(CELLS, np.int64)), [0] * CELLS
        for graph in graphs:
            scheduler.run(graph, mix, arrays, ["cells"], 4)
            expected = mixed(graph, SALT, np.array(expected))
        assert scheduler.fetch(arrays.cells).tolist() == expected
        assert scheduler.describe()["retries"] >= 1
        assert scheduler.counters()["tasks_redone"] < 120 * scheduler.describe()["retries"]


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

"""Reductions in coarse tasks, against FLINT. The clusters run in this process, but for one."""

import gc
import logging
import threading
import time

import dask
import distributed
import numpy as np
import pytest
from reference import flint_rref, from_dense, to_dense
from sources import SOURCES, under

import gbla
from gbla.api import new_rows
from gbla.groebner.algorithms.f4 import F4
from gbla.groebner.algorithms.f5 import F5
from gbla.groebner.algorithms.linear import LinearAlgebra
from gbla.groebner.systems.families import system_named
from gbla.reduction.cluster import steps, tasks
from schedulers import Trace, create


def start_cluster(folder, workers, threads=1, **scheduler_options):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        processes=False,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, **scheduler_options},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        local_directory=str(folder),
    )


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    cluster = start_cluster(tmp_path_factory.mktemp("workers"), 3, threads=2)
    with cluster, create("distributed", address=cluster.scheduler_address) as started:
        yield started


def problem(seed=0, prime=65521, rank=150, density=0.1):
    """Return 60 pivot rows and 260 lower rows that add `rank` at most, and their reduced form."""
    random = np.random.default_rng(seed)
    array = random.integers(1, prime, (60 + rank, 330)) * (
        random.random((60 + rank, 330)) < density
    )
    array[:60], array[60:, 0] = np.triu(array[:60], 1) + np.eye(60, 330, dtype=int), 1
    again = array[random.integers(60, 60 + rank, 260 - rank)] + array[random.integers(1, 60)]
    array = np.vstack([array, again])[random.permutation(320)]
    return from_dense(array, prime), flint_rref(array, prime)


@pytest.mark.parametrize(
    "settings",
    [
        {"path": "packed"},
        {"path": "packed", "cut_for": 5},
        {"order": "standard", "block_size": 32},
        {"path": "narrow"},
        {"path": "sparse"},
        {"path": "packed", "probabilistic": True},
        {"variant": "fl"},
        {"variant": "v0.1", "elimination": "blocked"},
    ],
    ids=str,
)
def test_each_setting_gives_the_reduced_form(scheduler, settings):
    matrix, expected = problem(len(str(settings)))
    result = gbla.echelon(matrix, scheduler=scheduler, reduced=True, **settings)
    assert np.array_equal(to_dense(result.matrix), expected)
    groups = 1 if "probabilistic" in settings else settings.get("cut_for", 3)
    assert (result.details["way"], result.details["groups"]) == ("coarse", groups)
    assert result.details["path"] == settings.get("path", "packed") and result.details["caution"]


@pytest.mark.parametrize(("source", "rank"), [*zip(SOURCES, [1, 40, 150, 260], strict=True)])
def test_each_source_and_rank(scheduler, source, rank):
    matrix, expected = problem(rank, rank=rank)
    result = gbla.echelon(under(source, matrix), scheduler=scheduler, path="packed")
    assert np.array_equal(flint_rref(to_dense(result.matrix), 65521), expected)
    assert result.rank == len(expected) and (np.diff(result.matrix.leads) > 0).all()


@pytest.mark.parametrize("prime", [2, 2**31 - 1])
def test_new_rows_are_verified(scheduler, prime):
    matrix, expected = problem(prime=prime)
    result = new_rows(matrix, scheduler=scheduler, verify=True, path="packed")
    is_new = ~np.isin((expected != 0).argmax(axis=1), matrix.leads)
    assert np.array_equal(to_dense(result.matrix), expected[is_new])


@pytest.mark.parametrize("seed", range(2))
def test_sparse_and_dense_panels_mix(scheduler, monkeypatch, seed):
    panel, paths = tasks._panel, iter(np.roll(["sparse", "packed", "sparse"] * 3, seed).tolist())

    def either(team, settings, *rest):
        return panel(team, gbla.settings.Settings(path=next(paths)), *rest)

    monkeypatch.setattr(tasks, "_panel", either)
    matrix, expected = problem(rank=260, density=0.004)
    result = gbla.echelon(matrix, scheduler=scheduler)
    assert np.array_equal(flint_rref(to_dense(result.matrix), 65521), expected)
    assert result.rank == len(expected)


@pytest.mark.parametrize("array", [np.zeros((2, 3)), np.eye(3), np.ones((200, 1))], ids=np.shape)
def test_a_matrix_without_d(scheduler, array):
    result = gbla.echelon(from_dense(array, 7), scheduler=scheduler, reduced=True)
    assert np.array_equal(to_dense(result.matrix), flint_rref(array.astype(int), 7))


def test_the_figures_agree_with_dasks_records(scheduler):
    matrix, _ = problem()
    with distributed.Client(scheduler.address, set_as_default=False) as client:
        before, seconds = len(client.get_task_stream()), scheduler.task_seconds
        result = gbla.echelon(matrix, scheduler=scheduler, path="packed", trace=True)
        stream = client.get_task_stream()[before:]
    names = [distributed.utils.key_split(record["key"]) for record in stream]
    assert set(names) == {"input", "reduce-rows", "update-panel", "count-rows"}
    trace, details = Trace.loads(result.trace.dumps()), result.details
    assert [run.graph.name for run in trace.graphs] == ["reduce-rows", *["update-panel"] * 2]
    assert sum(len(run.graph) for run in trace.graphs[1:]) == names.count("update-panel")
    assert 0 < scheduler.task_seconds - seconds < trace.work()
    assert trace.bytes_moved() == details["bytes_moved"]
    size = matrix.source.held_bytes
    assert size <= details["bytes_from_client"] < size + 1000
    assert details["bytes_to_client"] >= 2 * details["d_rank"] * 64 and not details["tasks_redone"]


def test_the_workers_hold_nothing_afterwards_even_without_garbage_collection(scheduler):
    with distributed.Client(scheduler.address, set_as_default=False) as client:
        gc.disable()
        try:
            gbla.echelon(problem()[0], scheduler=scheduler, path="packed", reduced=True)
            deadline = time.monotonic() + 20
            while (held := client.who_has()) and time.monotonic() < deadline:
                time.sleep(0.05)
        finally:
            gc.enable()
    assert not held


def test_a_worker_with_too_little_memory_is_refused_before_any_task(scheduler, monkeypatch):
    pools = {"host": 2**40, "cgroup 7": 3 * 2**20}  # which three workers share
    monkeypatch.setattr("schedulers.backends.cluster.remote.memory_pools", lambda: pools)
    monkeypatch.setattr("schedulers.backends.cluster.remote.resident_memory", lambda: 2**27)
    with pytest.raises(ValueError, match="on each worker, and one has 129 MiB"):
        gbla.echelon(problem()[0], scheduler=scheduler)


def during(monkeypatch, step, action):
    """Call `action` on the worker that first reaches a panel of this step."""
    panel, once = tasks._panel, threading.Lock()

    def watched(team, settings, source, columns):
        if step == ("update" if columns[0] < 0 else "reduce") and once.acquire(blocking=False):
            action(distributed.get_worker())
        return panel(team, settings, source, columns)

    monkeypatch.setattr(tasks, "_panel", watched)


@pytest.mark.parametrize("step", ["reduce", "update"])
def test_losing_every_worker_and_so_the_input_is_survived(tmp_path, monkeypatch, step):
    matrix, expected = problem()
    with start_cluster(tmp_path, 2) as cluster:

        async def replace(victims):
            for victim in victims:
                await victim.close(timeout=0, executor_wait=False)
                victim.batched_stream.abort()  # a hurried close may leave this open
            cluster.scale(3)

        def die(_):
            time.sleep(0.6)  # so that the client has seen it running
            cluster.loop.add_callback(replace, list(cluster.workers.values()))
            time.sleep(0.3)

        during(monkeypatch, step, die)
        result = gbla.echelon(matrix, address=cluster.scheduler_address, path="packed")
    assert np.array_equal(flint_rref(to_dense(result.matrix), 65521), expected)
    assert result.details["retries"] == 2 and result.details["tasks_redone"] > 0


def test_a_late_worker_gets_work_and_an_idle_timeout_does_not_end_it(tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "_FEW_ROWS", 64)
    matrix, expected = problem()
    with start_cluster(tmp_path, 1, threads=2, idle_timeout="3s") as cluster:
        during(monkeypatch, "reduce", lambda _: (cluster.scale(2), time.sleep(4.5)))
        result = gbla.echelon(matrix, address=cluster.scheduler_address, trace=True, path="packed")
    assert np.array_equal(flint_rref(to_dense(result.matrix), 65521), expected)
    first = result.trace.graphs[0]
    assert first.end[1] < first.end[0] and "w1:" in result.details["worker_peaks_mib"]


def test_our_own_cluster_reads_a_file_in_place_whatever_the_configuration_asks(monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION", "true")
    matrix, expected = problem()
    required = dask.config.set({"distributed.comm.require-encryption": True})
    with required, pytest.warns(UserWarning, match="no certificates"):
        result = gbla.echelon(under("runs", matrix), scheduler="distributed", threads=1)
    assert np.array_equal(flint_rref(to_dense(result.matrix), 65521), expected)
    assert result.details["bytes_from_client"] < 4 * matrix.nonzeros


@pytest.mark.parametrize("algorithm", [F4, F5])
def test_groebner_steps_give_the_same_matrices(scheduler, algorithm):
    def digests(**keywords):
        with LinearAlgebra(**keywords) as algebra:
            return [one.matrix.digest() for one in algorithm(system_named("kat4"), algebra).steps()]

    assert digests(scheduler=scheduler) == digests()

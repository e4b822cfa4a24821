"""The distributed scheduler: on its own cluster, and on one that was started apart from it."""

import dataclasses
import json
import socket
import subprocess
import sys
import threading

import distributed
import numpy as np
import pytest
from reference import flint_rref, from_dense, to_dense

import gbla
from schedulers import TaskError, Trace, create
from schedulers.backends.cluster import connect as cluster_client
from schedulers.checks.synthetic import MixArrays, mix, mix_graph, mixed, run_spin, spin_graph

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def test_an_address_where_nobody_listens_is_named(monkeypatch):
    monkeypatch.setattr(cluster_client, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(ValueError, match=f"cannot reach a Dask scheduler at {address}"):
            create("distributed", address=address).start()


def test_tls_without_certificates_is_refused_before_any_connection(monkeypatch):
    monkeypatch.delattr(cluster_client, "Client")
    with pytest.raises(ValueError, match=r"tls://127\.0\.0\.1:1: TLS needs certificates"):
        cluster_client.connect("tls://127.0.0.1:1")


def test_the_death_of_the_last_worker_is_an_error():
    with create("distributed", 1) as scheduler:
        run_spin(scheduler, spin_graph(1))
        threading.Timer(0.3, scheduler.cluster.children[1].process.kill).start()
        with pytest.raises(TaskError, match="no worker left"):
            run_spin(scheduler, spin_graph(1, 3600))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address of a `dask scheduler`, and two `dask worker` processes."""
    folder, processes = tmp_path_factory.mktemp("cluster"), []

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
        command += ["--scheduler-file", "scheduler.json"]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", ".")
        file = folder / "scheduler.json"
        with distributed.Client(scheduler_file=file, timeout=100, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=100)
        yield json.loads(file.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.parametrize("way", ["coarse", "tasks"])
def test_a_matrix_is_reduced_on_a_users_cluster(cluster, way):
    random = np.random.default_rng(0)
    array = np.triu(random.integers(0, 65521, (90, 120)) * (random.random((90, 120)) < 0.3))
    array[60:] = random.integers(0, 65521, (30, 120))
    keywords = {"address": cluster[0], "scheduler_options": {"way": way}, "block_size": 32}
    result = gbla.echelon(from_dense(array, 65521), reduced=True, **keywords)
    assert result.details["way"] == way
    assert np.array_equal(to_dense(result.matrix), flint_rref(array, 65521))
    assert (result.details["scheduler"], result.details["threads"]) == ("distributed", 2)


def test_a_users_client_is_used_within_the_threads_and_left_open(cluster):
    with distributed.Client(cluster[0], set_as_default=False) as client:
        with create("distributed", 1, address=client) as scheduler:
            scheduler.trace = Trace()
            run_spin(scheduler, spin_graph(12, 0.01))
            with pytest.raises(ValueError, match=r"need shared memory.* use multiprocessing"):
                run_spin(scheduler, dataclasses.replace(spin_graph(2), access=None, declared=None))
        assert set(scheduler.trace.graphs[0].worker) == {0}
        expected = {"address": cluster[0], "workers": 1, "retries": 0}
        assert expected.items() <= scheduler.describe().items()
        assert client.status == "running"


def test_another_version_on_a_worker_is_refused_by_name(cluster, monkeypatch):
    def pretend(version):
        from schedulers.backends.cluster import remote

        remote.VERSION = version

    with distributed.Client(cluster[0], set_as_default=False) as client:
        other = sorted(client.nthreads())[1]
        client.run(pretend, "0.9.1", workers=[other])
        try:
            refusal = f"worker {other} has gbla 0.9.1, and the client has gbla {gbla.__version__}"
            with pytest.raises(ValueError, match=refusal):
                create("distributed", address=client).start()
        finally:
            client.run(pretend, gbla.__version__, workers=[other])
        monkeypatch.setattr("schedulers.backends.cluster.remote.fingerprint", lambda _: "edited")
        with pytest.raises(ValueError, match="has another source of schedulers"):
            run_spin(create("distributed", address=client), spin_graph(1))


def test_each_task_is_one_dask_task_and_its_times_are_kept(cluster):
    graph, salt = mix_graph(40, 50_000, 1), np.arange(50_000, dtype=np.uint16)
    with distributed.Client(cluster[0], set_as_default=False) as client:
        with create("distributed", address=client) as scheduler:
            arrays = MixArrays(salt, scheduler.allocate(50_000, np.int64))
            scheduler.load(mix, arrays)
            before = len(client.get_task_stream())
            with scheduler.tracing() as trace:
                scheduler.run(graph, mix, arrays, ["cells"], 4)
            counters = scheduler.counters()
        keys = {record["key"] for record in client.get_task_stream()[before:]}
    assert arrays.cells.tolist() == mixed(graph, salt, np.zeros(50_000, np.int64))
    assert sum(key.startswith(graph.kinds) for key in keys) == len(graph)
    assert trace.work() == pytest.approx(scheduler.task_seconds) and trace.work() > 0
    assert trace.bytes_moved() == counters["bytes_moved"] > counters["bytes_to_client"] > 0


def test_a_worker_over_the_memory_bound_is_named(cluster):
    with create("distributed", address=cluster[0]) as scheduler:
        scheduler.memory_limit = 1 << 20
        with pytest.raises(TaskError, match=r"worker tcp://.* the bound is 1 MiB"):
            run_spin(scheduler, spin_graph(2))


def test_a_worker_killed_while_it_holds_data_is_survived(cluster, eventually):
    address, workers = cluster
    graph, salt = mix_graph(60, 5000, 5, seconds=0.1), np.arange(5000, dtype=np.uint16)
    with create("distributed", address=address) as scheduler:
        arrays = MixArrays(scheduler.share(salt), scheduler.workspace(5000, np.int64))
        scheduler.run(graph, mix, arrays, ["cells"], 4)

        def kill_in_the_middle():
            eventually(lambda: scheduler.tasks_done() >= 15)
            workers[0].kill()

        threading.Thread(target=kill_in_the_middle).start()
        scheduler.run(graph, mix, arrays, ["cells"], 4)
        cells = scheduler.fetch(arrays.cells)
    once = mixed(graph, salt, np.zeros(5000, np.int64))
    assert cells.tolist() == mixed(graph, salt, np.array(once))
    assert workers[0].poll() is not None and scheduler.describe()["retries"] == 1
    assert scheduler.counters()["tasks_redone"] > 0

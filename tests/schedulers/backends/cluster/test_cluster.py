"""The distributed scheduler: its data flow, and a cluster that was started apart from it."""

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
from schedulers.backends.cluster import client as cluster_client
from schedulers.backends.cluster.dataflow import CLIENT, dataflow
from schedulers.backends.cluster.payload import Space, lay_out
from schedulers.checks.synthetic import MixArrays, mix, mix_graph, mixed, run_spin, spin_graph
from schedulers.machine.memory import mapped_zeros
from schedulers.tasks.graph import Access, Region

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.mark.parametrize("seed", range(4))
def test_each_task_gets_exactly_its_bytes_from_their_last_writer(seed):
    graph = mix_graph(50, 120, seed)
    arrays = MixArrays(np.zeros(120, np.uint16), np.zeros(120, np.int64))
    bases = dict(zip(arrays._fields, lay_out([240, 960]), strict=False))

    def addresses(regions):
        for name, start, stop in regions:
            size = getattr(arrays, name).itemsize
            yield from range(bases[name] + size * start, bases[name] + size * stop)

    writer, expected = {}, []
    for task, arguments in enumerate(graph.arguments.tolist()):
        reads, writes = graph.access(arguments)
        expected += {(writer.get(a, CLIENT), task, a) for a in addresses([*reads, *writes])}
        writer |= dict.fromkeys(addresses(writes), task)
    expected += [(task, CLIENT, address) for address, task in writer.items()]
    flows = dataflow(graph, arrays, ["cells"])
    edges = [(flow.writer, reader, flow.spans) for flow in flows for reader in flow.readers]
    moved = [(w, r, address) for w, r, spans in edges for span in spans for address in range(*span)]
    assert sorted(moved) == sorted(expected)
    dependencies = {(before, task) for task in range(50) for before in graph.before(task)}
    assert dependencies <= {edge[:2] for edge in edges}
    kinds = [(flow.writer, *flow.readers) for flow in flows if len(flow.spans)]
    assert len(kinds) == len(set(kinds))


def test_a_write_to_an_array_that_is_only_read_is_refused():
    graph = dataclasses.replace(spin_graph(1), access=lambda _: Access([], [Region("salt", 0, 1)]))
    with pytest.raises(ValueError, match="may not write 'salt'"):
        dataflow(graph, MixArrays(np.zeros(1), np.zeros(1)), ["cells"])


def test_zeros_do_not_travel():
    size = 64 << 20
    source, target = mapped_zeros(size), mapped_zeros(size)
    places = [3, 4095, 5_000_000, size - 2]
    source[places], target[[7, 9_000_000]] = 5, 1
    spans = np.array([[1, size - 1]])
    parcel = Space([source]).pack(spans)
    Space([target]).clear(spans)
    Space([target]).unpack(parcel)
    assert len(parcel.data) < 300_000 and np.flatnonzero(target).tolist() == places


def test_an_address_where_nobody_listens_is_named(monkeypatch):
    monkeypatch.setattr(cluster_client, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(ValueError, match=f"cannot reach a Dask scheduler at {address}"):
            create("distributed", address=address).start()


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


def test_a_matrix_is_reduced_on_a_users_cluster(cluster):
    random = np.random.default_rng(0)
    array = np.triu(random.integers(0, 65521, (90, 120)) * (random.random((90, 120)) < 0.3))
    array[60:] = random.integers(0, 65521, (30, 120))
    result = gbla.echelon(from_dense(array, 65521), reduced=True, address=cluster[0], block_size=32)
    assert np.array_equal(to_dense(result.matrix), flint_rref(array, 65521))
    assert (result.details["scheduler"], result.details["threads"]) == ("distributed", 2)


def test_a_users_client_is_used_within_the_threads_and_left_open(cluster):
    with distributed.Client(cluster[0], set_as_default=False) as client:
        with create("distributed", 1, address=client) as scheduler:
            scheduler.trace = Trace()
            run_spin(scheduler, spin_graph(12, 0.01))
            with pytest.raises(ValueError, match=r"need shared memory.* use multiprocessing"):
                run_spin(scheduler, dataclasses.replace(spin_graph(2), access=None))
        assert set(scheduler.trace.graphs[0].worker) == {0}
        assert scheduler.describe() == {"address": cluster[0], "workers": 1, "retries": 0}
        assert client.status == "running"


def test_a_worker_killed_in_the_middle_of_a_graph_is_survived(cluster, eventually):
    address, workers = cluster
    graph, salt = mix_graph(60, 500, 5, seconds=0.1), np.arange(500, dtype=np.uint16)
    with (
        create("distributed", address=address) as scheduler,
        distributed.Client(address, set_as_default=False) as watcher,
    ):

        def kill():
            eventually(lambda: all(watcher.processing().values()))
            workers[0].kill()

        cells = scheduler.allocate(500, np.int64)
        cells[:] = np.arange(500)
        expected = mixed(graph, salt, cells)
        killer = threading.Thread(target=kill)
        killer.start()
        scheduler.run(graph, mix, MixArrays(salt, cells), ["cells"], 4)
        killer.join()
    assert cells.tolist() == expected
    assert workers[0].poll() is not None and scheduler.describe()["retries"] == 1

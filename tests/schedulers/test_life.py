"""Names and options, memory, and schedulers among threads, forks and deaths."""

import gc
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import schedulers
from schedulers import TaskError, create, unavailable
from schedulers.backends.processes.shared_heap import heap_of_process
from schedulers.checks.synthetic import MixArrays, mix, mix_graph, mixed, run_spin, spin_graph
from schedulers.environment import environment_for
from schedulers.machine.memory import used_spans
from schedulers.registry import options_of


def run_mix(scheduler, seed, length=300):
    graph, salt = mix_graph(40, 300, seed), np.arange(length).astype(np.uint16)
    cells = scheduler.allocate(length, np.int64)
    expected = mixed(graph, salt[:300], cells[:300])
    scheduler.run(graph, mix, MixArrays(salt, cells), ["cells"], 4)
    assert cells[:300].tolist() == expected
    return cells


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("omp", {}, "unknown scheduler 'omp'; choose from serial, threads, numba_prange"),
        ("threads", {"layer": "tbb"}, "no option 'layer'; it has priorities, pinning"),
        ("distributed", {"pinning": "compact"}, "no option 'pinning'; it has address"),
        ("distributed", {"address": ""}, "address must be a URL"),
        ("dask", {"pinning": "tight"}, "unknown pinning 'tight'; choose from none, compact"),
        ("numba_prange", {"schedule": "guided"}, "choose from dynamic, static"),
        ("openmp", {"runtime": "kaapi"}, "choose from gnu, llvm, intel, or give the path"),
        ("starpu", {"policy": "heft"}, "unknown policy 'heft'; choose from lws, ws, eager"),
        ("threads", {"priorities": "some"}, "choose from none, critical-path"),
        ("serial", {"threads": 0}, "at least 1, not 0"),
        ("threads", {"threads": 1.5}, "whole number"),
    ],
)
def test_bad_names_and_options_list_the_valid_ones(name, keywords, message):
    with pytest.raises(ValueError, match=message):
        create(name, **keywords)


def test_names_and_the_environment_need_no_heavy_import():
    code = "import schedulers.environment, sys; schedulers.names(); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-P", "-c", code], text=True) == "False\n"
    variables = environment_for("numba_prange", 32, {"layer": "tbb"})
    assert variables == {"NUMBA_THREADING_LAYER": "tbb", "NUMBA_NUM_THREADS": "32"}


def test_a_scheduler_is_found_by_its_entry_point(tmp_path, monkeypatch):
    (tmp_path / "their_scheduler.py").write_text(
        "import schedulers\n"
        "class Theirs(schedulers.Scheduler):\n"
        "    def __init__(self, threads=None, *, mood='calm', **options):\n"
        "        super().__init__(threads, **options)\n"
        "    def execute(self, job):\n"
        "        for task in range(len(job.graph)): job.run(task, 0)\n"
    )
    (metadata := tmp_path / "theirs-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(
        "[gbla.schedulers]\ntheirs = their_scheduler:Theirs\nbroken = absent_module:Theirs\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert {"theirs", "broken"} <= set(schedulers.names())
    assert unavailable("theirs") is None and "absent_module" in unavailable("broken")
    assert options_of("theirs") == ("mood", "pinning", "placement")
    with create("theirs", 1, mood="eager", pinning="compact") as scheduler:
        run_mix(scheduler, 0)
    assert scheduler.name == "theirs"
    assert scheduler.describe()["denied"] == "pinning compact was ignored by the scheduler"


def test_blas_has_one_thread_while_any_scheduler_is_started():
    def counts():
        return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}

    gc.collect()
    with threadpool_limits(2, "blas"):
        before = counts()
        with create("serial"):
            with create("threads", 2):
                assert counts() <= {1}
            assert counts() <= {1}
        assert counts() == before


@pytest.mark.parametrize("name", ["serial", "multiprocessing"])
def test_arrays_are_aligned_zeros_and_untouched_pages_are_known(name):
    scheduler = create(name, 1)
    for length in (0, 1, 1000, 100_000):
        array = scheduler.allocate(length, np.int32)
        assert array.shape == (length,) and not array.any()
        assert not length or array.ctypes.data % 64 == 0
    vast = scheduler.allocate(1 << 32, np.uint8)
    vast[3 << 30] = 1
    spans = used_spans(vast[1 << 30 :])
    assert len(spans) == 1 and spans[0, 0] <= 2 << 30 < spans[0, 1] <= spans[0, 0] + (2 << 20)


def test_arrays_that_compiled_code_cannot_take():
    graph, salt = mix_graph(10, 50, 0), np.arange(100, dtype=np.uint16)[::2]
    with create("serial") as scheduler:
        cells = scheduler.allocate(100, np.int64)
        with pytest.raises(ValueError, match="cannot write to 'cells'"):
            scheduler.run(graph, mix, MixArrays(salt, cells[::2]), ["cells"], 4)
        expected = mixed(graph, salt, cells)
        scheduler.run(graph, mix, MixArrays(salt, cells), ["cells"], 4)
    assert cells.tolist() == expected


@pytest.mark.parametrize(
    "name", ["serial", "threads", "numba_prange", "dask", "work_stealing", "openmp", "starpu"]
)
def test_calls_from_several_threads(name):
    if reason := unavailable(name):
        pytest.skip(reason)

    threads = 2 if name == "starpu" else None  # Debian's is built for four at most

    def call(seed):
        with create(name, threads) as own:
            run_mix(own, seed)
        return len(run_mix(common, seed))

    with create(name, threads) as common, ThreadPoolExecutor(3) as pool:
        assert list(pool.map(call, range(9))) == [300] * 9


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_is_refused_and_harms_nothing(pool):
    cells = run_mix(pool, 0)
    before = cells.copy()
    if not (child := os.fork()):
        try:
            del cells
            pool.close()
            run_spin(pool, spin_graph(4))
        except RuntimeError:
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    assert np.array_equal(cells, before) and np.array_equal(run_mix(pool, 0), before)


@pytest.fixture(scope="module")
def warm_pool():
    scheduler = create("multiprocessing", 2)
    yield scheduler
    scheduler.close()


@pytest.fixture
def pool(warm_pool):
    warm_pool.start()
    return warm_pool


def test_the_pool_lasts_and_is_sent_no_data(pool, monkeypatch):
    sizes, send = [], Connection.send_bytes
    monkeypatch.setattr(Connection, "send_bytes", lambda c, b: (sizes.append(len(b)), send(c, b)))
    workers = pool.process_ids
    run_mix(pool, 1, length=5_000_000)
    assert 0 < max(sizes) < 2000 and pool.process_ids == workers
    source = np.random.default_rng(0).integers(0, 2**32, 5_000_001, np.uint32)
    assert np.array_equal(pool.share(source), source)
    with pytest.raises(ValueError, match="not from `allocate`"):
        pool.run(mix_graph(1, 9, 0), mix, MixArrays(source, np.zeros(9, np.int64)), ["cells"], 4)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_pool_lets_go_of_arrays_that_are_garbage(pool):
    def mapped():
        maps = (psutil.Process(worker).memory_maps() for worker in pool.process_ids)
        return max(sum(m.size for m in entries if "memfd" in m.path) for entries in maps)

    cells = run_mix(pool, 2, length=8 << 20)
    cells[:] = 1
    file = heap_of_process().descriptor
    held = 512 * os.fstat(file).st_blocks
    assert mapped() > 64 << 20
    del cells
    assert 512 * os.fstat(file).st_blocks <= held - (64 << 20)
    run_mix(pool, 2)
    assert mapped() < 1 << 20


def test_a_killed_worker_is_an_error_and_the_next_graph_gets_a_new_pool(pool):
    run_spin(pool, spin_graph(2))
    victim, other = pool.process_ids
    threading.Timer(0.3, os.kill, (victim, signal.SIGKILL)).start()
    with pytest.raises(TaskError, match=f"a worker was lost: process {victim} died"):
        run_spin(pool, spin_graph(2, 3600))
    assert not psutil.pid_exists(victim) and not psutil.pid_exists(other)
    run_mix(pool, 3)


def test_an_unguarded_script_works_and_kill_9_leaves_nothing(script, eventually):
    process = script("""
        import sys, threading
        from schedulers import create
        from schedulers.checks.synthetic import run_spin, spin_graph
        sys.path.insert(0, "")  # as in a notebook
        both = [create("multiprocessing", 1), create("distributed", 1)]
        for scheduler in both:
            run_spin(scheduler, spin_graph(2))
            threading.Thread(target=run_spin, args=(scheduler, spin_graph(1, 600))).start()
        print("running")
    """)
    assert process.stdout.readline() == "running\n", process.stderr.read()
    children = psutil.Process(process.pid).children(recursive=True)
    assert len(children) == 3
    assert not [m.path for c in children for m in c.memory_maps() if "/dev/shm" in m.path]

    def gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    process.kill()
    assert eventually(lambda: all(map(gone, children)), 20)

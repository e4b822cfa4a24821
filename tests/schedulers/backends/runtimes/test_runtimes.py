"""The backends on real runtimes: OpenMP's tasks and StarPU."""

import ast
import gc
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from runtimes import EVERY_RUNTIME, require

import schedulers
from schedulers import Trace, check_conformance, create, unavailable
from schedulers.backends.runtimes import openmp, starpu
from schedulers.checks.synthetic import SPIN, run_spin, spin_graph, spin_tasks

EACH_LIBRARY = [("openmp", {}), ("openmp", {"runtime": "llvm"}), ("starpu", {})]
linux = pytest.mark.skipif(sys.platform != "linux", reason="asks the kernel about threads")


def traced(scheduler, graph):
    scheduler.trace = Trace()
    run_spin(scheduler, graph)
    return scheduler.trace.graphs[0]


def native_threads():
    return {thread.id for thread in psutil.Process().threads()}


def workers_of(scheduler):
    """The native ids of the threads of a started scheduler, by worker."""
    openmp = scheduler.name == "openmp"
    return scheduler._team().threads if openmp else scheduler._runtime.worker_threads()


@pytest.mark.parametrize(("name", "options"), EVERY_RUNTIME, ids=str)
def test_every_runtime_and_policy_conforms(name, options):
    require(name, **options)
    check_conformance(name, [2], graphs=1, **options)


@pytest.mark.parametrize(("name", "options"), EACH_LIBRARY, ids=str)
def test_no_task_is_lost_or_early_in_a_large_graph(name, options):
    require(name, **options)
    graph = spin_graph(5000, pattern="stencil", width=7)
    with create(name, 3, **options) as scheduler:
        run = traced(scheduler, graph)
        facts = scheduler.describe()
    dependents = np.repeat(np.arange(len(graph)), np.diff(graph.dependency_start))
    assert run.start.all() and (run.end[graph.dependencies] <= run.start[dependents]).all()
    assert facts["library"].startswith("lib") and any(map(str.isdigit, facts["library_version"]))


@linux
@pytest.mark.parametrize(("name", "options"), EACH_LIBRARY, ids=str)
def test_workers_are_pinned_and_sleep_between_graphs(name, options):
    require(name, **options)
    allowed = os.sched_getaffinity(0)
    with create(name, 2, pinning="compact", placement="replicate", **options) as scheduler:
        workers = workers_of(scheduler)
        for worker, cpu in enumerate(scheduler.placement.cpus):
            assert os.sched_getaffinity(workers[worker]) == {cpu.number}
        run_spin(scheduler, spin_graph(8, 0.002))

        def nanoseconds():
            files = (Path(f"/proc/self/task/{thread}/schedstat") for thread in workers.values())
            return sum(int(file.read_text().split()[0]) for file in files)

        before = nanoseconds()
        time.sleep(0.2)  # for which LLVM's runtime spins by default, and StarPU for ever
        assert nanoseconds() - before < 30e6
        assert "pinning" not in scheduler.describe()["denied"]
    assert os.sched_getaffinity(0) == allowed
    if options:  # LLVM's runtime keeps its threads for later teams
        assert os.sched_getaffinity(workers[1]) == allowed


@linux
@pytest.mark.parametrize("name", ["openmp", "starpu"])
@pytest.mark.parametrize("closed", [True, False])
def test_native_threads_end_with_their_scheduler(name, closed, eventually):
    require(name)
    scheduler = create(name, 3, pinning="compact")  # so that the caller is none of them
    run_spin(scheduler, spin_graph(6))
    workers = set(workers_of(scheduler).values())
    assert len(workers) == 3 and workers <= native_threads()
    if closed:
        scheduler.close()
    else:
        del scheduler
        gc.collect()
    assert eventually(lambda: not workers & native_threads(), 20)


@pytest.mark.parametrize("runtime", ["gnu", "llvm"])
def test_teams_of_many_sizes_come_and_go(runtime):
    """LLVM's runtime aborts here if the thread that opened a team has ended."""
    require("openmp", runtime=runtime)
    graph = spin_graph(300, pattern="stencil", width=7)
    for threads in np.random.default_rng(0).integers(1, 5, 20).tolist():
        with create("openmp", threads, runtime=runtime) as scheduler, ThreadPoolExecutor(1) as pool:
            assert pool.submit(traced, scheduler, graph).result().worker.max() < threads
            assert traced(scheduler, graph).worker.max() < threads


@linux
def test_the_caller_joins_a_team_of_its_own_runtime_which_a_fork_survives(script):
    require("openmp")
    process = script("""
        import os, threading, schedulers
        from schedulers.checks.synthetic import run_spin, spin_graph

        schedulers.check_conformance("openmp", [3], graphs=1)
        with schedulers.create("openmp", 3) as scheduler:
            threads = scheduler._team().threads
            print(threads[0] == threading.get_native_id())
            if not (child := os.fork()):  # the team's other threads are not in this process
                with schedulers.create("openmp", 3) as own:
                    run_spin(own, spin_graph(9))
                os._exit(0)
            print(os.waitpid(child, 0)[1])
        while any(os.path.exists(f"/proc/self/task/{threads[k]}") for k in (1, 2)):
            os.sched_yield()
    """)
    output, errors = process.communicate(timeout=200)
    assert output.split() == ["True", "0"] and not process.returncode, errors


PRIORITISED = [
    ("threads", {"priorities": True}),
    ("multiprocessing", {"priorities": "critical-path"}),
    ("openmp", {"priorities": "true"}),
    *(("starpu", {"policy": policy, "priorities": True}) for policy in ("lws", "ws")),
    *(("starpu", {"policy": policy}) for policy in ("prio", "dmdas")),
]


@pytest.mark.parametrize(("name", "options"), PRIORITISED, ids=str)
def test_priorities_are_obeyed(name, options):
    require(name, **options)
    lengths = [3, 1, 4, 2, 6, 5]
    graph = spin_tasks([(SPIN, 1e-4, []), *((SPIN, 1e-6 * length, [0]) for length in lengths)])
    with create(name, 1, **options) as scheduler:
        order = np.argsort(traced(scheduler, graph).start[1:])
        assert scheduler.describe()["priorities"] == "critical-path"
    assert [lengths[task] for task in order] == [6, 5, 4, 3, 2, 1]


@pytest.mark.parametrize(
    ("name", "options"), [("openmp", {"runtime": "llvm"}), ("starpu", {"policy": "eager"})], ids=str
)
def test_priorities_that_are_ignored_are_recorded_as_such(name, options):
    require(name, **options)
    scheduler = create(name, 1, priorities=True, **options)
    with pytest.warns(RuntimeWarning, match="ignores"), scheduler:
        assert scheduler.describe()["priorities"] == "ignored"
    assert not scheduler.simulation_policy().priorities


def test_dmda_places_tasks_by_our_estimates():
    require("starpu")
    graph = spin_graph(9)
    graph.cost[:] = [1000, *[1] * 8]
    with create("starpu", 2, policy="dmda") as scheduler:
        workers = traced(scheduler, graph).worker.tolist()
    assert workers.count(workers[0]) == 1


def test_two_starpu_schedulers_each_get_their_own_settings():
    require("starpu")
    before = dict(os.environ)
    with create("starpu", 1, policy="eager") as one, create("starpu", 3, policy="dmda") as three:
        for _ in range(2):
            for scheduler in (one, three):
                run = traced(scheduler, spin_graph(12, 1e-3))
                assert set(run.worker.tolist()) == set(range(scheduler.threads))
    assert dict(os.environ) == before


def test_fewer_starpu_workers_than_asked_for_is_an_error(monkeypatch):
    require("starpu")
    monkeypatch.setenv("STARPU_RESERVE_NCPU", "1")
    with pytest.raises(ValueError, match=r"gave 2 of the 3 workers .* STARPU_RESERVE_NCPU is 1"):
        create("starpu", 3).start()
    monkeypatch.delenv("STARPU_RESERVE_NCPU")
    with create("starpu", 3) as scheduler:
        run_spin(scheduler, spin_graph(3))


@linux
def test_a_job_scripts_variables_bind_nobody_and_a_short_team_is_an_error(script):
    for name, options in EACH_LIBRARY:
        require(name, **options)
    process = script(
        """
        import os, psutil, schedulers
        allowed = os.sched_getaffinity(0)

        def is_free(thread):
            try:
                return os.sched_getaffinity(thread) == allowed
            except ProcessLookupError:
                return True

        for name, options in [("openmp", {}), ("openmp", {"runtime": "llvm"}), ("starpu", {})]:
            with schedulers.create(name, 2, **options):
                threads = [task.id for task in psutil.Process().threads()]
                print(all(map(is_free, threads)))
            try:
                schedulers.create(name, 3 if name == "openmp" else 5000, **options).start()
            except ValueError as error:
                print(error)
        """,
        OMP_PROC_BIND="true",
        OMP_THREAD_LIMIT="2",
        STARPU_WORKERS_CPUID="0",
        STARPU_PERF_MODEL_DIR=str(Path(__file__, "not a folder")),
    )
    output, errors = process.communicate(timeout=200)
    lines = output.splitlines()
    assert process.returncode == 0 and lines[::2] == ["True"] * 3, errors
    assert all("gave 2 of the 3 threads" in line and "LIMIT was 2" in line for line in lines[1:4:2])
    assert "of the 5000 workers" in lines[5] and "--enable-maxcpus" in lines[5]


def test_a_runtime_is_taken_by_its_path_and_one_that_would_abort_is_refused(tmp_path):
    require("openmp", runtime="llvm")
    with create("openmp", 1, runtime="llvm") as named:
        path = openmp.libraries.path_of(named._library.GOMP_task)
    with create("openmp", 2, runtime=path) as scheduler:
        run_spin(scheduler, spin_graph(9, pattern="chain"))
        facts = scheduler.describe()
    assert facts["runtime"] == path.name
    assert facts["library_version"] == named.describe()["library_version"]
    (second := tmp_path / "libsecond.so").write_bytes(path.read_bytes())
    with pytest.raises(ValueError, match=r"libsecond\.so would abort; use a new process"):
        create("openmp", 1, runtime=second).start()


def test_a_missing_library_names_its_package(monkeypatch):
    absent = {"files": ("libabsent.so.1",)}
    monkeypatch.setattr(starpu, "LIBRARY", starpu.LIBRARY._replace(**absent))
    monkeypatch.setitem(openmp.RUNTIMES, "llvm", openmp.RUNTIMES["llvm"]._replace(**absent))
    assert "libstarpu-1.3-9" in unavailable("starpu")
    assert "libomp5-14" in unavailable("openmp", runtime="llvm", pinning="compact")
    with pytest.raises(ValueError, match=r"libabsent.*libomp5-14"):
        create("openmp", runtime="llvm").start()
    other = np._core._multiarray_umath.__file__  # a library, but no OpenMP runtime
    assert "GOMP_parallel" in unavailable("openmp", runtime=other)


def test_these_backends_use_only_public_names():
    for path in Path(openmp.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("schedulers"):
                public = node.module == "schedulers"
                own = ("schedulers.backends.runtimes", "schedulers.policies")  # their models
                assert public or node.module.startswith(own), path
                assert not public or {name.name for name in node.names} <= set(schedulers.__all__)
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "job":
                assert node.attr in ("graph", "native", "cancel"), path

"""A user's program that calls every public name and keyword of the first release."""

import heapq
import inspect
import json
import os
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from matplotlib.figure import Figure

import experiments
import gbla
import schedulers

NAME, RANK = "F4-kat6-mat3", 158
DIGEST = (
    "e841cf5c6807bee5"  # how `Echelon.digest()` of that matrix begins, as in the stored results
)
BACKENDS = [
    "serial",
    "threads",
    "numba_prange",
    "dask",
    "multiprocessing",
    "work_stealing",
    "distributed",
]


@pytest.fixture
def matrix():
    return gbla.load(NAME)


@pytest.mark.parametrize(
    ("package", "names"),
    [
        (gbla, "Echelon Matrix echelon load rank save"),
        (experiments, "load plot_scaling report run table"),
        (schedulers, "Graph Job Scheduler TaskError Trace check_conformance create names"),
        (schedulers, "unavailable"),
    ],
)
def test_the_public_names(package, names):
    assert set(names.split()) <= set(package.__all__)
    assert all(callable(getattr(package, name)) for name in names.split())


def test_matrices():
    rows = [[0, 2, 4], [1, 1, 1], [1, 2, 3]]
    small = gbla.Matrix.from_scipy(array=np.array(rows), prime=7)
    assert (small.shape, small.nonzeros, small.prime) == ((3, 3), 8, 7)
    assert small.to_scipy().format == "csr" and small.to_scipy().toarray().tolist() == rows
    for same in (rows, scipy.sparse.coo_array(rows), scipy.sparse.csc_matrix(rows)):
        assert gbla.Matrix.from_scipy(same, 7).digest() == small.digest()
    result = gbla.echelon(small, reduced=True)
    assert result.matrix.to_scipy().toarray().tolist() == [[1, 0, 6], [0, 1, 2]]
    assert result.pivots.tolist() == [0, 1] and gbla.rank(matrix=small) == 2
    assert isinstance(gbla.__version__, str)
    with pytest.raises(ValueError, match="prime"):
        gbla.Matrix.from_scipy(rows, 8)


@pytest.mark.parametrize("format", ["f1", "gbm", "sms", "mtx", "schreyer"])
def test_files(matrix, format):
    for name in (f"m.{format}", *(f"m.{format}.{packing}" for packing in ("gz", "bz2", "xz"))):
        gbla.save(matrix, name)
        assert gbla.load(name, 65521).digest() == matrix.digest()
    gbla.save(matrix=matrix, path=Path("plain"), format=format)
    assert gbla.load(path=Path("plain"), prime=65521).digest() == matrix.digest()


def test_formats_that_are_only_written(matrix):
    gbla.save(matrix, "m.magma")
    gbla.save(matrix, "m.pbm")
    assert "65521" in Path("m.magma").read_text() and Path("m.pbm").read_bytes()[:1] == b"P"


def test_the_defaults_of_echelon():
    unset = "scheduler threads scheduler_options address variant elimination lines field"
    defaults = dict.fromkeys([*unset.split(), "task_size", "cut_for"])
    defaults |= dict.fromkeys(["reduced", "probabilistic", "verify", "trace"], False)
    defaults |= {"order": "auto", "block_size": 256, "seed": 0}
    parameters = inspect.signature(gbla.echelon).parameters
    assert {name: parameters[name].default for name in defaults} == defaults


@pytest.mark.parametrize(
    "settings",
    [
        {"reduced": True, "order": "standard", "block_size": 16, "task_size": 1, "cut_for": 32},
        {"order": "new", "elimination": "sequential", "field": "uint16"},
        {"elimination": "waiting-list"},
        {"elimination": "blocked", "field": "float32"},
        {"field": "uint32"},
        {"variant": "fl"},
        {"variant": "v0.2"},
        *({"variant": "v0.1", "lines": lines} for lines in (1, 2, 4)),
        {"probabilistic": True, "seed": 5},
    ],
    ids=lambda settings: "-".join(map(str, settings.values())),
)
def test_the_settings(matrix, settings):
    result = gbla.echelon(matrix, **settings)
    assert result.rank == gbla.rank(matrix, **settings) == RANK
    assert result.digest().startswith(DIGEST)
    assert settings.items() <= result.details.items()


def test_the_result(matrix):
    result = gbla.echelon(matrix=matrix, order="auto", verify=True, trace=True)
    assert isinstance(result, gbla.Echelon) and isinstance(result.matrix, gbla.Matrix)
    rows = result.matrix.to_scipy()
    assert rows.shape == (RANK, 214) and set(rows.data[rows.indptr[:-1]]) == {1}
    assert rows.indices[rows.indptr[:-1]].tolist() == result.pivots.tolist()
    phases = ("splice", "reduce", "eliminate", "reconstruct")
    assert sum(result.timings[phase] for phase in phases) == pytest.approx(result.seconds)
    assert min(result.setup["compile"], result.setup["start"]) >= -1e-6
    expected = {"known_pivots": 147, "d_rows": 26, "d_columns": 67, "d_rank": 11, "verified": True}
    expected |= {"scheduler": "serial", "threads": 1, "pinning": "none", "placement": "first-touch"}
    assert expected.items() <= result.details.items()
    assert result.details["tasks"] > 0 < result.details["multiply_adds"]
    assert gbla.echelon(matrix, probabilistic=True).details["combinations"] > 11
    assert {"lock_waits", "waiting_peak"} <= gbla.echelon(matrix, variant="v0.2").details.keys()

    assert isinstance(result.trace, schedulers.Trace) and gbla.echelon(matrix).trace is None
    gbla.echelon(matrix, trace=Path("mine.json"))
    for trace in (result.trace, schedulers.Trace.loads(Path("mine.json").read_text())):
        assert 0 < trace.critical_path() <= trace.work() and trace.outside() >= 0
        nanoseconds = sum((run.end - run.start).sum() for run in trace.graphs)
        assert nanoseconds / 1e9 == pytest.approx(trace.work())
        assert all(run.graph.name and len(run.graph) for run in trace.graphs)
        assert json.loads(trace.dumps())["traceEvents"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("serial", {}),
        ("threads", {"pinning": "compact", "placement": "interleave"}),
        ("work_stealing", {"pinning": "scatter", "placement": "replicate"}),
        ("dask", {"pinning": "none", "placement": "first-touch"}),
        ("numba_prange", {"schedule": "static", "layer": "omp"}),
        ("numba_prange", {"schedule": "dynamic"}),
    ],
)
def test_schedulers_by_name_and_as_objects(matrix, name, options):
    result = gbla.echelon(matrix, scheduler=name, threads=2, scheduler_options=options)
    assert result.rank == RANK and (options | {"scheduler": name}).items() <= result.details.items()
    with schedulers.create(name=name, threads=2, **options) as scheduler:
        assert isinstance(scheduler, schedulers.Scheduler) and scheduler.name == name
        assert [gbla.rank(matrix, scheduler=scheduler) for _ in range(2)] == [RANK, RANK]


def test_the_registry(matrix):
    assert set(BACKENDS) <= set(schedulers.names())
    assert [schedulers.unavailable(name=name) for name in BACKENDS] == [None] * len(BACKENDS)
    assert schedulers.create("multiprocessing", 3, pinning="compact").threads == 3
    assert schedulers.create("distributed", 2, address=None).name == "distributed"
    assert gbla.echelon(matrix, threads=2, address=None).details["scheduler"] == "work_stealing"
    assert issubclass(schedulers.TaskError, RuntimeError)
    with pytest.raises(ValueError, match="nobody"):
        schedulers.create("nobody")


class CriticalPath(schedulers.Scheduler):
    """The scheduler of the first release's manual, with every method that a user may define."""

    name = "critical_path"

    def __init__(self, threads=None, *, colour="red", **options):
        super().__init__(threads, **options)
        self.colour, self.kinds = colour, set()

    @classmethod
    def unavailable(cls):
        return None

    def describe(self):
        return super().describe() | {"colour": self.colour}

    def launch(self):
        pin = self.placement.pin
        self.pools = [ThreadPoolExecutor(1, "", pin, (k,)) for k in range(self.threads)]

    def shut_down(self):
        for pool in self.pools:
            pool.shutdown()

    def execute(self, job):
        assert isinstance(job, schedulers.Job) and isinstance(job.graph, schedulers.Graph)
        graph, tasks = job.graph, range(len(job.graph))
        self.kinds |= {graph.kind(task) for task in tasks}
        waiting = [len(graph.before(task)) for task in tasks]
        after, rank = [[] for _ in tasks], graph.cost.tolist()
        for task in reversed(tasks):
            rank[task] += max((rank[later] for later in after[task]), default=0)
            for earlier in graph.before(task):
                after[earlier].append(task)
        ready = sorted((-rank[task], task) for task in tasks if not waiting[task])
        idle, running = list(range(self.threads)), {}
        while ready or running:
            while ready and idle:
                task, worker = heapq.heappop(ready)[1], idle.pop()
                running[self.pools[worker].submit(job.run, task, worker)] = task, worker
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                future.result()
                task, worker = running.pop(future)
                idle.append(worker)
                for later in after[task]:
                    waiting[later] -= 1
                    if not waiting[later]:
                        heapq.heappush(ready, (-rank[later], later))


def test_a_users_scheduler(matrix):
    schedulers.check_conformance(CriticalPath, threads=(2,), seed=1, graphs=1, colour="blue")
    with CriticalPath(threads=2, pinning="compact") as scheduler:
        result = gbla.echelon(matrix, scheduler=scheduler)
    assert result.digest().startswith(DIGEST) and all(isinstance(k, str) for k in scheduler.kinds)
    assert (result.details["scheduler"], result.details["colour"]) == ("critical_path", "red")


def test_an_installed_scheduler_in_an_experiment(folder, monkeypatch):
    about = folder / "site/theirs-1.dist-info"
    about.mkdir(parents=True)
    (about / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[gbla.schedulers]\ntheirs = theirs:CriticalPath\n")
    imports = "import heapq, schedulers\nfrom concurrent.futures import *\n"
    (about.parent / "theirs.py").write_text(imports + inspect.getsource(CriticalPath))
    monkeypatch.syspath_prepend(about.parent)
    monkeypatch.setenv("PYTHONPATH", str(about.parent), prepend=os.pathsep)

    suite = {"matrices": NAME, "schedulers": [{"name": "theirs", "colour": "green"}], "threads": 1}
    part = {"tables": ["main"], "only": ["F4-*"], "extend": False, "retry": False}
    runs = experiments.run(suite=suite, out="mine", progress=False, repeat=1, trace=False, **part)
    found = runs[["scheduler", "status", "kind", "rank"]].values.tolist()
    assert sorted(found) == [[name, "ok", "measured", RANK] for name in ("serial", "theirs")]
    assert runs.set_index("scheduler")["colour"]["theirs"] == "green"
    # New results still have the columns of the old ones, and the same identifiers.
    old = experiments.load("simulated").query("scheduler == 'serial'")
    assert set(old.dropna(axis="columns").columns) <= set(runs.columns)
    assert old["configuration"].item() in set(runs["configuration"])


def test_tables_and_plots():
    runs = experiments.load("results", "simulated", "absent", missing_ok=True)
    names = "summary winners claims matrices densities storage f5 f4 schedulers simulated"
    names += " simulation-error f5-simulated f4-simulated schedulers-simulated summary-simulated"
    for name in [*names.split(), "variants"]:
        assert experiments.table(runs=runs, name=name).ndim == 2
    summary = experiments.table(runs)
    columns = {"Matrix", "Scheduler", "Threads", "Kind", "Status", "Samples", "Median (s)"}
    columns |= {"Low (s)", "High (s)", "Level", "Speed-up", "Efficiency", "CPU (s)", "Peak (MiB)"}
    assert columns <= set(summary.columns) and len(summary) == 16
    assert isinstance(experiments.plot_scaling(runs=runs), Figure)

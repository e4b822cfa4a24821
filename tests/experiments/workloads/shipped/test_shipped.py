"""Task Bench's patterns against their definitions, and Cholesky against NumPy's."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
from runtimes import require

import schedulers
from experiments.workloads.shipped import work
from experiments.workloads.shipped.cholesky import Cholesky
from experiments.workloads.shipped.patterns import PATTERNS, Stencil

MEASURED = Path(__file__).parents[5] / "shared" / "many-cores" / "task-bench.csv"


def columns_before(name, i, t, w):
    distance = 2 ** ((t - 1) % max(1, math.ceil(math.log2(w))))
    return {
        "trivial": [],
        "chains": [i],
        "stencil": [i - 1, i, i + 1],
        "nearest": range(i - 2, i + 3),
        "spread": [(i + k * w // 5 + (t % 3 if k else 0)) % w for k in range(5)],
        "fft": [i - distance, i, i + distance],
        "tree": [i // 2],
        "all-to-all": range(w),
    }[name]


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.parametrize("width", [1, 2, 3, 8, 13])
def test_a_pattern_has_the_dependencies_of_its_definition(name, width):
    ((graph, seconds),) = PATTERNS[name](width=width, steps=7, graphs=2).stated_graphs(1)
    widths = [min(width, 2**t) if name == "tree" else width for t in range(7)]
    points = [(g, t, i) for g in range(2) for t in range(7) for i in range(widths[t])]
    number = {point: k for k, point in enumerate(points)}
    assert len(graph) == len(points) and np.allclose(seconds, 50e-6)
    graph.regions.check(len(graph))
    for task, (g, t, i) in enumerate(points):
        before = {number.get((g, t - 1, j)) for j in columns_before(name, i, t, width)} - {None}
        assert graph.before(task).tolist() == sorted(before)
        reads = graph.regions.access(task).reads
        assert {k // work.LINE for _, *span in reads for k in range(*span)} == before


@pytest.mark.skipif(not MEASURED.exists(), reason="there is no folder `shared` beside the checkout")
def test_the_counts_are_those_of_task_bench():
    keys = ("pattern", "graphs", "width", "steps", "tasks", "dependencies")
    rows = csv.DictReader(MEASURED.read_text().splitlines())
    for name, *numbers in {tuple(row[key] for key in keys) for row in rows}:
        graphs, width, steps, *counts = map(int, numbers)
        workload = PATTERNS[name](graphs=graphs, width=width, steps=steps, rate=1)
        workload.load()
        assert [workload.facts()[key] for key in ("tasks", "task_bench_dependencies")] == counts


def test_imbalance_spreads_the_work_evenly_round_the_mean():
    workload = Stencil(task_us=10, imbalance=1, rate=100)
    workload.load()
    units = workload.graph.arguments[:, work.WORK]
    assert np.allclose(np.quantile(units, [0, 0.25, 0.5, 1]), [500, 750, 1000, 1500], rtol=0.03)


def ran(workload, scheduler):
    workload.load()
    for _ in range(2):
        workload.prepare(scheduler)
        workload.run(scheduler)
    return workload


@pytest.mark.parametrize("name", schedulers.names())
def test_every_workload_passes_its_check_on_every_scheduler(name):
    require(name)
    with schedulers.create(name, 2) as scheduler:
        for kind in PATTERNS.values() if scheduler.shared_memory else [PATTERNS["spread"]]:
            for kernel in work.KERNELS:
                size = {
                    "width": 6,
                    "steps": 5,
                    "graphs": 2,
                    "memory_mib": 1,
                    "rate": 100,
                }
                assert ran(kind(**size, imbalance=1, kernel=kernel), scheduler).check() is True
        assert ran(Cholesky(n=100, tile=24), scheduler).check()


def test_a_task_that_ran_too_early_or_twice_is_found():
    class Backwards(schedulers.Scheduler):
        def execute(self, job):
            for task in reversed(range(len(job.graph))):
                job.run(task, 0)

    workload = ran(Stencil(width=3, steps=2, rate=1), Backwards(1))
    assert workload.check() == "task 3 did not see the outputs of the tasks before it"
    workload = ran(workload, serial := schedulers.create("serial"))
    workload.run(serial)
    assert workload.check() == "task 0 did not run exactly once"


def test_streaming_tasks_declare_the_words_that_they_read():
    workload = Stencil(width=2, steps=4, kernel="memory", memory_mib=1, task_us=1, rate=30_000)
    workload.load()
    spans = [r[1:] for r in workload.graph.regions.access(4).reads if r.array == "stream"]
    assert spans == [(60_000, 65_536), (0, 24_464)]


def test_the_rate_is_measured_once_and_then_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert work.stored_rate("compute") is None
    first = work.rate.__wrapped__("compute")
    monkeypatch.setattr(work, "_measured_rate", lambda kernel: first + 1)
    assert work.rate.__wrapped__("compute") == first


@pytest.mark.parametrize(
    "values", [{"width": 0}, {"task_us": -1}, {"imbalance": 3}, {"kernel": "sleep"}, {"rate": 0}]
)
def test_a_bad_parameter_is_named(values):
    with pytest.raises(ValueError, match=next(iter(values))):
        Stencil(**values)


@pytest.mark.parametrize(("n", "tile"), [(1, 4), (2, 1), (48, 16), (49, 16), (50, 16), (20, 64)])
def test_cholesky_gives_numpys_factor_and_notices_a_wrong_entry(n, tile):
    workload = ran(Cholesky(n=n, tile=tile), schedulers.create("serial"))

    def dense(tiles):
        return np.block([list(row) for row in tiles])[:n, :n]

    lower = dense(workload.matrix)
    assert np.allclose(dense(workload.tiles), np.linalg.cholesky(lower + np.tril(lower, -1).T))
    assert workload.check()
    workload.tiles[-1, 0, 0, 0] += 1e-6
    assert not workload.check()

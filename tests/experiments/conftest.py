"""Made-up results, a small real matrix, and a user's schedulers that go wrong on purpose."""

import csv
import os
import textwrap

import numpy as np
import pytest
from reference import flint_rref, from_dense

import gbla

PLUGIN = """
    import os, signal, time
    from schedulers import Policy, Scheduler

    class Mine(Scheduler):
        def execute(self, job):
            for task in range(len(job.graph)):
                job.run(task, 0)

    class Sleeps(Mine):
        def execute(self, job):
            time.sleep(0.2)
            super().execute(job)

    class Barriers(Mine):
        def simulation_policy(self):
            return Policy("levels")

    class Crashes(Mine):
        def execute(self, job):
            os.kill(os.getpid(), signal.SIGSEGV)

    class Starves(Mine):
        def execute(self, job):
            raise MemoryError(f"in {__file__}")

    class Hangs(Mine):
        warm = False

        def execute(self, job):
            if self.warm and os.path.exists("hang"):
                time.sleep(600)
            super().execute(job)
            self.has_run = True

        def describe(self):  # which ends every reduction
            self.warm = hasattr(self, "has_run")
            return super().describe()
"""


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(autouse=True)
def private(cache, tmp_path, monkeypatch):
    """Work in a directory that has an `experiments` package of its own, as a user's may."""
    monkeypatch.setenv("GBLA_CACHE", str(cache))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "experiments").mkdir()
    (tmp_path / "experiments" / "__init__.py").write_text("raise SystemExit('the wrong package')")


@pytest.fixture
def small(tmp_path):
    """A matrix file and its rank."""
    random = np.random.default_rng(1)
    array = np.triu(random.integers(0, 65521, (90, 120)) * (random.random((90, 120)) < 0.2), -20)
    array[60:] = (array[:30] + 2 * array[30:60]) % 65521
    gbla.save(from_dense(array, 65521), tmp_path / "small.gbm")
    return tmp_path / "small.gbm", len(flint_rref(array, 65521))


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Offer some classes of PLUGIN as entry points, here and in child processes."""

    def install(*names):
        site = tmp_path / "site"
        (site / "theirs-1.dist-info").mkdir(parents=True)
        (site / "their_schedulers.py").write_text(textwrap.dedent(PLUGIN))
        (site / "theirs-1.dist-info/METADATA").write_text("Name: theirs\nVersion: 1\n")
        points = "".join(f"{name} = their_schedulers:{name.title()}\n" for name in names)
        (site / "theirs-1.dist-info/entry_points.txt").write_text(f"[gbla.schedulers]\n{points}")
        monkeypatch.syspath_prepend(site)
        monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)

    return install


@pytest.fixture
def made_up(tmp_path):
    """Write a runs.csv from (samples or a status, columns) pairs, and return its directory."""

    def made_up(*configurations, name="made-up"):
        rows = []
        for samples, columns in configurations:
            base = {"matrix": "M", "scheduler": "serial", "threads": 1, "kind": "measured"}
            failed = isinstance(samples, str)
            for repetition, seconds in enumerate([""] if failed else samples):
                status = samples if failed else "ok"
                measured = {"seconds": seconds, "reduce_seconds": seconds, "status": status}
                rows.append(
                    base | measured | {"repetition": repetition, "round": repetition} | columns
                )
        (tmp_path / name).mkdir()
        with open(tmp_path / name / "runs.csv", "w", newline="") as file:
            writer = csv.DictWriter(file, list({key: 0 for row in rows for key in row}))
            writer.writeheader()
            writer.writerows(rows)
        return tmp_path / name

    return made_up

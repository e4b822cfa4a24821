import io
import re
import time

import numpy as np
import pytest
from examples import nearly_triangular
from reference import from_dense

import gbla
from schedulers.base import Scheduler
from schedulers.support import progress

MOVING = r"reducing: +[1-9]\d?%.*so far, \d\d:\d\d left"


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.delenv("GBLA_PROGRESS", raising=False)
    monkeypatch.setattr(progress, "DELAY", 0.001)
    monkeypatch.setattr(progress, "_INTERVAL", 0.001)


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_a_reduction_shows_the_time_left_while_a_graph_runs(monkeypatch, kind):
    monkeypatch.setattr("sys.stderr", stream := kind())

    class Halting(Scheduler):
        name = "halting"

        def execute(self, job):
            for task in range(len(job.graph)):
                if job.graph.name == "reduce" and task == len(job.graph) - 1:
                    deadline = time.monotonic() + 60
                    while not re.search(MOVING, stream.getvalue()):
                        assert time.monotonic() < deadline, stream.getvalue()[-300:]
                        time.sleep(0.001)
                job.run(task, 0)

    array = nearly_triangular(np.random.default_rng(0), 65521, 300, 200, 100, 0.5)
    gbla.echelon(from_dense(array, 65521), scheduler=Halting(1), variant="v0.2", order="new")
    assert stream.getvalue().endswith(" \r")  # erased


def test_a_log_gets_no_bar(monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := io.StringIO())
    with progress.progress("working", 10):
        time.sleep(0.02)
    assert stream.getvalue() == ""

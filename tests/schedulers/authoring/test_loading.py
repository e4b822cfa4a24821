"""Classes from `file.py:Class` and `module:Class`, here and in processes that lack their files."""

import pickle
import subprocess
import sys

import pytest

from schedulers import create
from schedulers.authoring.loading import absolute, is_place, load_class, sources
from schedulers.authoring.sending import portable
from schedulers.checks.synthetic import run_spin, spin_graph

BACKWARDS = """
from schedulers import Scheduler

class Mine(Scheduler):
    def execute(self, job):
        for task in range(len(job.graph)):
            job.run(task, 0)
"""
KERNEL = """
from typing import NamedTuple
import numba
from loading_neighbour import FACTOR

class Arrays(NamedTuple):
    out: object

@numba.njit
def body(arrays, task, scratch, cancelled):
    arrays.out[0] += FACTOR
    return 0

class Holder:
    parts = Arrays, body
    factor = FACTOR
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield
    for name in ("loading_neighbour", "loading_mine"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("place", ["loading_mine.py:Mine", "loading_mine:Mine"])
def test_a_scheduler_needs_no_installing(tmp_path, place):
    (tmp_path / "loading_mine.py").write_text(BACKWARDS)
    with create(place, 1) as scheduler, scheduler.tracing() as trace:
        run_spin(scheduler, spin_graph(3))
    assert scheduler.name == place and len(trace.graphs[0].graph) == 3


def test_an_edited_file_is_loaded_afresh_and_hides_no_module(tmp_path):
    for value in (1, 2):
        (tmp_path / "json.py").write_text(f"import json\nclass A:\n    x = json.loads('{value}')")
        assert load_class("json.py:A").x == value
    assert load_class("json.py:A") is load_class(absolute("json.py:A"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "there is no file"),
        ("class B: pass", "it has no A; its classes are B"),
        ("A = 3", "is not a class"),
        ("\n1 / 0", r"ZeroDivisionError: division by zero \(a.py:2\)"),
        ("class A(:", r"a.py, line 1"),
        ("raise SystemExit(3)", "SystemExit"),
    ],
)
def test_a_file_that_cannot_be_loaded_names_the_cause(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "a.py").write_text(text)
    with pytest.raises(ValueError, match=cause):
        load_class("a.py:A")


def test_places_are_told_from_names_with_options():
    assert all(map(is_place, ["a.b:C", "/x y/a.py:C", "a:C.D"]))
    assert not any(map(is_place, ["threads", "openmp:runtime=gnu", "a.py", "a:3"]))


def holder(folder):
    (folder / "loading_neighbour.py").write_text("FACTOR = 7")
    (folder / "kernel.py").write_text(KERNEL)
    return load_class("kernel.py:Holder")


def test_the_sources_of_a_class_include_what_it_imports(tmp_path):
    found = sources(holder(tmp_path))
    assert found == {str(path.resolve()): path.read_bytes() for path in tmp_path.glob("*.py")}


def test_a_class_reaches_a_process_that_has_none_of_its_files(tmp_path):
    data = pickle.dumps(portable(holder(tmp_path)))
    for path in tmp_path.glob("*.py"):
        path.unlink()
    code = f"import sys, pickle; sys.path[:] = {sys.path}; "
    code += "print(pickle.load(sys.stdin.buffer).factor)"
    assert subprocess.check_output([sys.executable, "-c", code], input=data) == b"7\n"


def test_a_kernel_from_a_file_runs_in_a_pool_that_started_before_it_was_loaded(tmp_path):
    with create("multiprocessing", 1) as scheduler:
        arrays, body = holder(tmp_path).parts
        out = scheduler.allocate(1, "i8")
        scheduler.run(spin_graph(3), body, arrays(out), ["out"])
    assert out[0] == 21

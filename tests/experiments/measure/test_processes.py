"""Measuring processes: how they start, wait and end, and what is seen of them."""

import subprocess
import sys
import time

import psutil
import pytest

from experiments.configuration import Configuration
from experiments.measure import progress, sampling, usage
from experiments.measure.process import RunError
from experiments.measure.sampling import Request, Sampler
from experiments.measure.sessions import Order
from experiments.workloads.reduction.inputs import file_subject
from schedulers import unavailable

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="processes are forked on Linux")


@pytest.fixture
def sampler():
    sampler = Sampler()
    yield sampler
    sampler.close()


def test_forks_live_together_and_their_interpreter_is_replaced(sampler, monkeypatch):
    with sampler.process({"RIVAL": "a"}) as a, sampler.process({"RIVAL": "b"}) as b:
        for process in (a, b):
            process.call("importlib:import_module", "os")
        assert [process.call("getenv", "RIVAL") for process in (a, b)] == ["a", "b"]
        parent = a.call("getppid")
        assert b.call("getppid") == parent and a.pid != b.pid
        with pytest.raises(RunError, match="exit code 3"):
            a.call("_exit", 3)
        assert b.call("getpid") == b.pid
    monkeypatch.setattr(sampling, "_SERVICE", 0.0)
    sampler.begin_round()
    assert not psutil.pid_exists(parent)


def test_a_waiting_rival_has_every_thread_and_worker_stopped(sampler, small):
    names = [name for name in ("openmp", "starpu", "multiprocessing") if not unavailable(name)]
    subject = file_subject(small[0], None)
    orders = [Order(subject, Configuration(subject.label, name, 2)) for name in names]
    sampler.preload(orders)
    assert not sampler._unsafe
    for order in orders:
        contender = sampler.start(Request(order))
        try:
            assert contender.sample().columns["rank"] == small[1]
            leader = psutil.Process(contender._process.pid)
            family, deadline = [leader, *leader.children(recursive=True)], time.monotonic() + 20
            threads = [psutil.Process(thread.id) for one in family for thread in one.threads()]
            assert len(threads) >= 2
            while {thread.status() for thread in threads} != {"stopped"}:
                assert time.monotonic() < deadline
            assert contender.sample().columns["task_seconds"] > 0
        finally:
            contender.close()
        assert not leader.is_running()


def test_another_process_is_seen_in_the_counters():
    others = usage.OtherWork()
    spin = "import time\nwhile time.process_time() < 0.3: pass"
    subprocess.run([sys.executable, "-S", "-c", spin], check=True)
    seen = others.since(0.0, 0)
    assert seen.columns()["others_cpu_seconds"] > 0.2 and usage.disturbed([seen], 0.0)


@pytest.mark.parametrize(
    ("busy", "stolen", "marked"), [(0.3, 0.0, False), (5.0, 0.0, True), (0.0, 3.0, True)]
)
def test_only_other_work_and_steal_mark_a_sample(busy, stolen, marked):
    assert usage.disturbed([usage.Others(busy, stolen, 10.0, 0, 2)], None) == marked


def test_runs_too_short_for_the_counters_show_other_work_together():
    run = usage.Others(0.03, 0.0, 0.03, 0, 2)
    assert not usage.disturbed([run], None, usage.IN_TURNS)
    assert usage.disturbed([run] * 50, None, usage.IN_TURNS)


def test_a_log_shows_the_steps_or_the_time_that_is_left(capsys):
    with progress.meter(4) as meter:
        meter.done("first")
        meter.expect(100)
        meter.done("too soon", routine=True)
        meter.done("second")
    first, second = capsys.readouterr().err.splitlines()
    assert first.startswith("[1/4, ") and first.endswith(" left] first")
    assert "up to 01:" in second

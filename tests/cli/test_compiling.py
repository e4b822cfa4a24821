"""The second process that compiles beside a first reduction, and the estimate of the time left."""

from multiprocessing import Pipe

import pytest
from numba.core import event

from gbla.cli import compiling, rehearsal
from gbla.kernels.packed.solve import solve_task
from schedulers import Scheduler
from schedulers.compiled.jit import compiled, internal
from schedulers.compiled.linking import COMPILING


def test_a_rehearsal_runs_the_later_kernels_and_not_the_first(monkeypatch):
    modules, run = set(), Scheduler.run

    def note(self, graph, body, *rest):
        modules.add(body.__module__)
        run(self, graph, body, *rest)

    monkeypatch.setattr(Scheduler, "run", note)
    ours, theirs = Pipe()
    rehearsal.rehearse(theirs, 65521, solve_task.__module__, {"threads": 2})
    assert ours.poll() and solve_task.__module__ not in modules
    assert any(module.startswith("gbla.kernels.elimination") for module in modules)


@pytest.mark.parametrize(("keywords", "started"), [({}, 1), ({"memory": "8GiB"}, 0)])
def test_a_rehearsal_starts_once_and_has_ended_when_the_kernel_is_ready(
    keywords, started, monkeypatch
):
    children, child = [], rehearsal.Child

    def start(*arguments, **options):
        children.append(child(*arguments, **options))
        return children[-1]

    monkeypatch.setattr(rehearsal, "Child", start)
    monkeypatch.setattr(rehearsal, "usable_cpus", lambda: 2)
    monkeypatch.setattr(rehearsal, "available_memory", lambda: 2**40)
    with rehearsal.compiling_side_by_side(65521, keywords):
        with event.trigger_event(COMPILING):
            for _ in range(2):
                with event.trigger_event("numba:compile", {"dispatcher": solve_task}):
                    pass
        assert [each.process.poll() is not None for each in children] == [True] * started


@internal
def _one():
    return 1


def test_the_estimate_counts_a_function_and_its_callees():
    def two():
        return _one() + _one()

    two.__module__ = "nowhere"  # so that it is not cached
    estimate = compiling._Estimate()
    with event.install_listener("numba:compile", estimate):
        assert estimate.share() == 0 and compiled(two)() == 2
    assert estimate._total > len(two.__code__.co_code) and not estimate._left
    assert compiling._TRANSLATING <= estimate.share() < 1

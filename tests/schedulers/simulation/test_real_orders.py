"""The order of tasks in the simulator, against that in real runs."""

import numpy as np
import pytest
from runtimes import EVERY_RUNTIME, require

import schedulers
from schedulers.checks.synthetic import run_spin, spin_tasks
from schedulers.simulation.profile import Costs, Machine
from schedulers.simulation.replay import Replay, stated_trace

OURS = [(name, {}) for name in ("threads", "work_stealing", "locality", "multiprocessing")]
OURS += [("threads", {"priorities": True})]
DECLARED = [*EVERY_RUNTIME, ("dask", {}), ("numba_prange", {}), ("openmp", {"priorities": True})]


def random_graph(tasks, seed):
    """A third of the tasks are roots, and the others follow up to three of the 20 before them."""
    random = np.random.default_rng(seed)

    def after(task):
        return {
            int(k) for k in random.integers(task - 20, task, random.choice([0, 1, 3])) if k >= 0
        }

    return spin_tasks((0, 1e-6 * random.random(), sorted(after(task))) for task in range(tasks))


def order(trace):
    return np.argsort(trace.graphs[0].start, kind="stable").tolist()


@pytest.mark.parametrize(("name", "options"), OURS + DECLARED, ids=str)
def test_one_worker_runs_the_tasks_in_the_simulated_order(name, options):
    """The larger graphs pass libgomp's limit on pending tasks."""
    require(name, **options)
    with schedulers.create(name, 1, **options) as scheduler:
        for seed, tasks in enumerate([30, 60, 300, 600]):
            with scheduler.tracing() as real:
                run_spin(scheduler, random_graph(tasks, seed))
            replay = Replay(real, Machine.load("paper"))
            simulated = replay.run(scheduler.simulation_model(), 1, Costs(dispatch=1))
            assert order(simulated.trace) == order(real)


def directions(trace):
    """Return whether the first task's worker, and the other, go up or down the rest of a fan."""
    run = trace.graphs[0]
    tasks = np.argsort(run.start)[1:]
    shares = (tasks[(run.worker[tasks] == run.worker[0]) == own] for own in (True, False))
    return [np.sign(np.median(np.diff(own))) if len(own) > 3 else None for own in shares]


@pytest.mark.parametrize(
    ("name", "options"), [("work_stealing", {}), ("dask", {}), *EVERY_RUNTIME], ids=str
)
def test_two_workers_take_a_fan_from_the_simulated_ends(name, options):
    """This shows the end from which a thief steals, which one worker cannot."""
    require(name, **options)
    fan = spin_tasks([(0, 0.03, []), *[(0, 0.003, [0])] * 24])
    with schedulers.create(name, 2, **options) as scheduler:
        for _ in range(20):  # until the system has let both workers run
            with scheduler.tracing() as real:
                run_spin(scheduler, fan)
            if None not in directions(real):
                break
        else:
            pytest.skip("this machine does not run two workers at once")
        replay = Replay(stated_trace([(fan, fan.cost)]), Machine.load("paper"))
        simulated = replay.run(scheduler.simulation_model(), 2, Costs(dispatch=1))
    assert directions(simulated.trace) == directions(real)

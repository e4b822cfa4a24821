"""The order of tasks in the simulator, against that in real runs."""

import numpy as np
import pytest
from runtimes import EVERY_RUNTIME, require

import schedulers
from schedulers.checks.synthetic import run_spin, spin_tasks
from schedulers.simulation.profile import Costs, Machine
from schedulers.simulation.replay import Replay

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

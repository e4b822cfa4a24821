"""Where a run's time went, on traces that are worked out by hand and against a count by ticks."""

import itertools

import numpy as np
import pytest

import schedulers
from experiments.explain.idleness import critical_tasks, occupancy
from experiments.show.diagnosis import diagnose
from schedulers.checks.synthetic import mix_graph, spin_tasks
from schedulers.tasks.trace import GraphTrace, Trace

SECOND = 10**9


def traced(rows, ended, outside=0):
    """Each row has a task's kind, dependencies, worker, start and end."""
    graph = spin_tasks((kind, 0, after) for kind, after, *_ in rows)
    worker, start, end = np.array([row[2:] for row in rows]).T
    times = (SECOND * (1 + moment) for moment in (start, end, 0, ended))
    return Trace([GraphTrace(graph, worker, *times)], SECOND, SECOND * (1 + ended + outside))


PROMPT = traced([(0, [], 0, 0, 2), (1, [0], 0, 2, 5), (0, [0], 1, 2, 4)], 5, outside=1)
LATE = traced([(0, [], 0, 1, 3), (1, [0], 0, 3, 6), (0, [0], 1, 6, 8)], 8, outside=1)
SLOW = traced([(0, [], 0, 0, 2), (1, [0], 0, 2, 7), (0, [0], 1, 2, 6)], 7, outside=1)


def test_the_parts_add_up_and_the_largest_gap_is_the_cause(tmp_path):
    (tmp_path / "late.json").write_text(LATE.dumps())
    found = diagnose({"late": tmp_path / "late.json", "prompt": PROMPT, "slow": SLOW})
    assert list(found.time.index) == ["prompt", "slow", "late"]
    assert list(found.time.loc["prompt"]) == [6, 3.5, 1.5, 0, 1, 5, 2]
    assert list(found.time.loc["late"]) == [9, 3.5, 2.5, 2, 1, 5, 2]
    assert found.kinds["slow"].to_dict() == {"spin": 6, "fail": 5}
    slow, late = str(found).splitlines()[:2]
    assert "slow takes 1.33× as long as prompt, mostly because its tasks took longer" in slow
    assert "idle while tasks were ready (2.00 s more for each worker" in late
    assert diagnose({"prompt": PROMPT}, threads=4).time["no_task_ready"].item() == 3.25
    titles = [axes.get_title("left") for axes in found.plot().axes]
    assert "late × 2: 9.00 s. In tasks 39%, no task ready 28%, scheduler late 22%" in titles


@pytest.mark.parametrize("scheduler", ["threads", "numba_prange"])
def test_the_counts_agree_with_looking_at_each_moment(scheduler):
    graph = mix_graph(60, 3000, seed=1)
    run = schedulers.simulate(graph, scheduler, 4, seconds=1e-9 * graph.cost).trace.graphs[0]
    found = occupancy(run, 4)
    for time, ready, idle in zip(found.times, found.ready, found.idle, strict=False):
        now = run.began + round(1e9 * time)
        free = np.array([(run.end[graph.before(task)] <= now).all() for task in range(60)])
        assert ready == np.count_nonzero(free & (run.start > now))
        assert idle == 4 - np.count_nonzero((run.start <= now) & (now < run.end))
    path = critical_tasks(run)
    assert all(one in graph.before(other) for one, other in itertools.pairwise(path))
    assert (run.end - run.start)[path].sum() / 1e9 == run.critical_path()


def test_a_directory_without_such_a_trace_is_refused(made_up):
    directory = made_up(([1.0], {}))
    with pytest.raises(ValueError, match="no trace of any run"):
        diagnose(directory)
    with pytest.raises(ValueError, match="cannot be chosen by 'colour'"):
        diagnose(directory, colour="red")

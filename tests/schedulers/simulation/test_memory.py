"""The model of memory, on machines and tasks whose times are worked out by hand."""

import dataclasses

import numpy as np
import pytest

from schedulers.checks.synthetic import spin_graph
from schedulers.policies import Model
from schedulers.policies.homes import EVERYWHERE
from schedulers.policies.models import Levels
from schedulers.simulation.layout import Layout, Memory
from schedulers.simulation.profile import Costs, Machine
from schedulers.simulation.replay import Replay, stated_trace
from schedulers.tasks.graph import Access, Region, Regions
from schedulers.tasks.trace import Extent

BLOCK = 1 << 20
READ = BLOCK / 1e9  # the seconds in which one core reads a block, and the unit of time here
# A core reads at 1 GB/s from its node, at half that from the other, and at 4 from a small cache.
MACHINE = Machine("two", 2, 4, 1, BLOCK // 4, 1.0, 4.0, 100.0, 100.0, distance=20)
SHARES = Model(Levels(static=True))  # so task k of 8 goes to worker k


def trace_of(*graphs, length=1.0, touched=True, homes=()):
    """Each graph lists for each of its tasks a block of one array, and whether it is written."""
    trace = stated_trace((spin_graph(len(tasks)), length * READ) for tasks in graphs)
    for run, tasks in zip(trace.graphs, graphs, strict=True):
        spans = [([Region("a", k * BLOCK, (k + 1) * BLOCK)], written) for k, written in tasks]
        regions = Regions.of(
            Access(*[own * (not written), own * written]) for own, written in spans
        )
        run.graph = dataclasses.replace(run.graph, access=None, declared=regions)
        rows = np.array(homes, np.int64).reshape(-1, 2)
        run.arrays = {"a": Extent(1, 8 * BLOCK, rows, 1 << 30, touched)}
    return trace


def outcome(trace, workers=8, placement="first-touch", pinning="compact", traced=None, **changes):
    replay = Replay(trace, dataclasses.replace(MACHINE, **changes), traced)
    result = replay.run(SHARES, workers, Costs(), pinning, placement)
    return pytest.approx((result.seconds / READ, result.remote_share), rel=0.02)


READS, WRITES = ([(k, written) for k in range(8)] for written in (False, True))


@pytest.mark.parametrize("length", [0.3, 1, 5])
def test_one_worker_takes_as_long_as_the_trace(length):
    assert outcome(trace_of(READS, WRITES, length=length), 1) == (16 * length, 0)


def test_each_placement_puts_pages_where_it_says():
    assert outcome(trace_of(READS)) == (2, 0.5)  # the caller touched them, on node 0
    assert outcome(trace_of(WRITES, touched=False)) == (1, 0)
    assert outcome(trace_of(WRITES, READS[::-1], touched=False)) == (1 + 2, 0.5)
    assert outcome(trace_of(READS), placement="interleave") == (1.5, 0.5)
    assert outcome(trace_of(READS), placement="replicate") == (1, 0)
    assert outcome(trace_of(WRITES), placement="replicate") == (2, 0.5)
    halves = [(0, 0), (4 * BLOCK, 1)]
    assert outcome(trace_of(READS, homes=halves), placement="homes") == (1, 0)
    assert outcome(trace_of(READS[::-1], homes=halves), placement="homes") == (2, 1)
    assert outcome(trace_of(READS, homes=halves)) == (2, 0.5)


def test_a_mirrored_array_is_read_near_and_written_everywhere():
    mirrored = [(0, EVERYWHERE)]
    assert outcome(trace_of(READS, homes=mirrored), placement="homes") == (1, 0)
    assert outcome(trace_of(WRITES, homes=mirrored), placement="homes") == (3, 0.5)


def test_pinning_decides_which_nodes_work():
    assert outcome(trace_of(READS), 4, pinning="compact") == (2, 0)
    assert outcome(trace_of(READS), 4, pinning="scatter") == (4, 0.5)


@pytest.mark.parametrize(("length", "time"), [(1, 2), (1.5, 2), (3, 3)])
def test_workers_share_a_nodes_bandwidth_once_it_is_short(length, time):
    assert outcome(trace_of(READS[:4], length=length), 4, node_bandwidth=2) == (time, 0)


def test_a_link_is_shared_and_a_task_speeds_up_when_the_others_end():
    assert outcome(trace_of(READS), remote_bandwidth=0.5) == (8, 0.5)
    trace = trace_of(READS[:2])
    trace.graphs[0].graph.declared.end[0] = BLOCK // 2
    trace.graphs[0].end[0] -= round(1e9 * READ / 2)
    assert outcome(trace, 2, node_bandwidth=1) == (1.5, 0)


def test_a_shared_cache_keeps_what_fits_until_another_writes_it():
    again = trace_of(
        READS, READS, length=0.25
    )  # which one core with 16 blocks of cache finds there
    again.graphs[0] = trace_of(READS).graphs[0]
    again.began = again.ended = 0
    again.graphs[1].began = again.graphs[1].ended = again.graphs[0].ended
    large = {"cache_size": 16 * BLOCK}
    assert outcome(again, **large) == (2 + 0.25, 0.5)
    # Two caches hold between them what does not fit one.
    assert outcome(trace_of(READS, READS), cache_size=6 * BLOCK) == (2 + 0.25, 0.5)
    written = trace_of(READS, WRITES[::-1], READS)
    assert outcome(written, **large) == (2 + 2.75 + 2.75, 0.5)


def test_a_task_keeps_the_share_of_its_time_that_it_spent_on_bytes_when_traced():
    faster = dataclasses.replace(MACHINE, core_bandwidth=4.0)
    assert outcome(trace_of(READS), traced=faster) == (1.25, 0.5)


def test_a_policy_is_told_where_the_pages_are():
    trace = trace_of(READS, homes=[(0, 1), (2 * BLOCK, 0)])
    memory = Memory(Layout(trace.graphs, MACHINE), MACHINE.topology.cpus, "homes")
    memory.for_graph(0)
    size, homes = memory.locate(0, "a")
    assert (size, homes.tolist()) == (1, [[0, 1], [2 * BLOCK, 0]])

"""Where tasks run, what travels, and what runs again after a loss. No cluster is started."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

from schedulers.backends.cluster import payload
from schedulers.backends.cluster.assignment import assign
from schedulers.backends.cluster.directory import Directory
from schedulers.backends.cluster.payload import Memory
from schedulers.backends.cluster.plan import Plan
from schedulers.backends.cluster.program import CLIENT, RECEIVE, RUN
from schedulers.backends.cluster.work import Binding, work_of
from schedulers.checks.synthetic import MixArrays, mix_graph, spin_graph
from schedulers.machine import memory
from schedulers.tasks.graph import Access, GraphBuilder, Region


def prepared(graph, cells, workers):
    """A graph on an input `salt` and zero `cells`, and the directory before it runs."""
    arrays, directory = MixArrays(np.ones(cells, np.uint16), np.zeros(cells, np.int64)), Directory()
    directory.add_workers(workers)
    salt = directory.add_buffer(2 * cells, arrays.salt, np.array([[0, 2 * cells]]))
    bindings = [Binding(salt, 0, 2 * cells), Binding(directory.add_buffer(8 * cells), 0, 8 * cells)]
    copies, scratch = SimpleNamespace(tuples=[arrays]), np.empty((1, 0))
    job = SimpleNamespace(
        graph=graph, copies=copies, written=["cells"], kernel=None, scratch=scratch
    )
    return work_of(job, bindings, 1), directory


@pytest.mark.parametrize("seed", range(4))
def test_a_worker_gets_exactly_the_bytes_that_it_lacks_from_their_last_writer(seed):
    graph = mix_graph(50, 120, seed)
    work, directory = prepared(graph, 120, 3)
    worker_of = np.random.default_rng(seed).integers(0, 3, 50)
    starts = dict(zip(MixArrays._fields, (b.start for b in work.bindings), strict=True))

    def addresses(regions):
        for name, start, stop in regions:
            size = 2 if name == "salt" else 8
            yield from range(starts[name] + size * start, starts[name] + size * stop)

    holders = {address: [CLIENT] for address in addresses([("salt", 0, 120)])}
    expected = []
    for worker, arguments in zip(worker_of.tolist(), graph.arguments.tolist(), strict=True):
        reads, writes = graph.access(arguments)
        for address in set(addresses([*reads, *writes])) & holders.keys():
            if worker not in holders[address]:
                expected.append((holders[address][0], worker, address))
                holders[address].append(worker)
        holders |= {address: [worker] for address in addresses(writes)}
    moved = [
        (step.peer, worker, address)
        for worker, program in Plan(work, directory, worker_of, [0, 1, 2], True).programs.items()
        for step in program.steps
        if step.kind == RECEIVE
        for span in step.spans.tolist()
        for address in range(*span)
    ]
    assert sorted(moved) == sorted(expected)


def test_the_tasks_of_a_strip_stay_together_and_the_strips_are_shared_by_threads():
    builder, last = GraphBuilder("strips", ["update"]), {}
    for _ in range(5):
        for strip in range(12):
            last[strip] = [builder.add(0, strip, after=last.get(strip, []))]
    graph = builder.build(lambda task: Access([], [Region("cells", 9 * task[1], 9 * task[1] + 9)]))
    work, directory = prepared(graph, 108, 2)
    worker_of = assign(work, directory, {0: 1, 1: 3})
    assert (worker_of.reshape(5, 12) == worker_of[:12]).all()
    assert np.bincount(worker_of[:12]).tolist() == [3, 9]
    programs = Plan(work, directory, worker_of, [0, 1], True).programs.values()
    assert {step.kind for program in programs for step in program.steps} == {RUN}


def test_a_write_to_an_array_that_is_only_read_is_refused():
    graph = dataclasses.replace(spin_graph(1), access=lambda _: Access([], [Region("salt", 0, 1)]))
    with pytest.raises(ValueError, match="may not write 'salt'"):
        prepared(graph, 1, 1)


@pytest.mark.parametrize("pages", [(1, 1), (1, 4), (16, 1)])
def test_zeros_do_not_travel_whatever_the_page_sizes(monkeypatch, pages):
    size, page, ends = 64 << 20, memory.PAGE, [Memory(), Memory()]
    monkeypatch.setattr(memory.Pages, "used", lambda _, start, stop: np.array([[start, stop]]))
    monkeypatch.setattr(payload, "PAYLOAD_BYTES", 2 * payload.BLOCK)
    places = [3, 4095, 5_000_000, 20_000_001, size - 2]
    for end, marked in zip(ends, (places, [0, 7, 9_000_000]), strict=True):
        end.reserve(payload.BLOCK, size)
        end.view(payload.BLOCK, payload.BLOCK + size)[marked] = 5
    monkeypatch.setattr(memory, "PAGE", pages[0] * page)
    payloads = list(ends[0].pack(payload.BLOCK + np.array([[1, size - 1]])))
    monkeypatch.setattr(memory, "PAGE", pages[1] * page)
    for each in payloads:
        ends[1].unpack(each)
    assert [each.is_last for each in payloads] == [False, True]
    assert sum(len(each.data) for each in payloads) <= 4 * payload.BLOCK
    assert np.flatnonzero(ends[1].view(payload.BLOCK, payload.BLOCK + size)).tolist() == [
        0,
        *places,
    ]

"""Holding a scheduler's record against the kernel's evidence, and both against what was asked."""

import functools
import json
from typing import NamedTuple

import numpy as np
from reference import flint_rref
from rigs import evidence, guest
from rigs.witness import CPU, MASK, NODE, READ_NODE, WRITTEN_NODE

import gbla


class Layout(NamedTuple):
    """What follows from a machine of `guest.MACHINES`, worked out apart from the project."""

    cpus: int
    orders: dict  # the CPUs that each pinning gives to the workers, one for each core
    homes: dict  # the node whose memory each node with CPUs should use


LAYOUTS = {
    "two": Layout(4, {"compact": [0, 1, 2, 3], "scatter": [0, 2, 1, 3]}, {0: 0, 1: 1}),
    "four": Layout(
        8,
        {"compact": list(range(8)), "scatter": [0, 2, 4, 6, 1, 3, 5, 7]},
        {0: 0, 1: 1, 2: 2, 3: 3},
    ),
    "odd": Layout(
        12, {"compact": [0, 2, 4, 6, 8, 10], "scatter": [0, 4, 8, 2, 6, 10]}, {0: 0, 1: 2, 2: 2}
    ),
}


@functools.cache
def gathered(machine, cases):
    """Return the evidence on these cases, from one boot of a machine."""
    script = f"python -m rigs.evidence evidence.json {{}} {' '.join(cases)}"
    guest.rehearse(script.format(len(LAYOUTS[machine].orders["compact"])))
    folder = guest.new_folder(f"evidence-{machine}")
    guest.run(machine, script.format(len(LAYOUTS[machine].orders["compact"])), folder)
    return json.loads((folder / "evidence.json").read_text())


@functools.cache
def right_answer():
    matrix = gbla.load(evidence.MATRIX)
    rank = len(flint_rref(matrix.to_scipy().toarray(), matrix.prime))
    return rank, gbla.echelon(matrix).digest()


def by_worker(text):
    """Read a record such as "w0:0 w1:2-3,5"."""
    found = {}
    for worker, members in (word[1:].split(":") for word in text.split()):
        spans = [list(map(int, span.split("-"))) for span in members.split(",")]
        found[int(worker)] = {k for span in spans for k in range(span[0], span[-1] + 1)}
    return found


def check_result(found):
    rank = found["reduction"]["known_pivots"] + found["reduction"]["d_rank"]
    assert (rank, found["digest"]) == right_answer()
    assert found["record"]["denied"] == ""


def check_threads(found, layout):
    record, notes = found["record"], np.array(found["notes"])
    cpus, nodes = by_worker(record["worker_cpus"]), by_worker(record["worker_nodes"])
    assert set(found["workers"]) == set(cpus) == set(range(found["reduction"]["threads"]))
    for worker, note in zip(found["workers"], notes, strict=True):
        if record["pinning"] == "none":
            assert note[MASK] == 2**layout.cpus - 1
        else:
            cpu = layout.orders[record["pinning"]][worker]
            assert (note[MASK], note[CPU]) == (1 << cpu, cpu)
            assert (cpus[worker], nodes[worker]) == ({cpu}, {note[NODE]})


def check_pages(found, layout):
    record, notes = found["record"], np.array(found["notes"])
    homes, placement = sorted(set(layout.homes.values())), record["placement"]
    near = [layout.homes[node] for node in notes[:, NODE]]
    if placement == "interleave":
        assert by_worker("w0:" + found["policy"].removeprefix("interleave:")) == {0: set(homes)}
        for column in (WRITTEN_NODE, READ_NODE):
            assert sorted(notes[:, column]) == sorted(homes * (len(notes) // len(homes)))
    elif record["pinning"] != "none":  # an unpinned thread may move between two system calls
        assert notes[:, WRITTEN_NODE].tolist() == near
        if placement == "replicate":
            assert notes[:, READ_NODE].tolist() == near
    if (record["pinning"], placement) != ("none", "first-touch"):  # then every graph is sampled
        shares = dict(word[4:-1].split(":") for word in found["reduction"]["page_nodes"].split())
        total = sum(found["pages"].values())
        for node in shares.keys() | found["pages"].keys():
            counted = 100 * found["pages"].get(node, 0) / total
            assert abs(float(shares.get(node, 0)) - counted) <= 10, (shares, found["pages"])

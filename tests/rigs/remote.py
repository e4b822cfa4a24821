"""Count, in the guest, the bytes that tasks took from another node, by the kernel's pages.

python -m rigs.remote FILE THREADS
"""

import json
import mmap
import sys

import numpy as np
from rigs import witness

import gbla
import schedulers
from experiments.workloads.lookup import workload_class


def bytes_by_node(array, pages, begin, end):
    """Return the bytes of the elements begin..end - 1 on each node."""
    skip = array.ctypes.data % mmap.PAGESIZE
    first, stop = skip + begin * array.itemsize, skip + end * array.itemsize
    edges = np.arange(first // mmap.PAGESIZE, -(-stop // mmap.PAGESIZE) + 1)
    sizes = np.diff((edges * mmap.PAGESIZE).clip(first, stop))
    nodes = pages[edges[:-1]]
    return np.bincount(nodes[nodes >= 0], sizes[nodes >= 0], 8)


def counting_bytes(scheduler):
    """Return [remote, all], to which each graph's bytes are added as it ends."""
    totals, execute = np.zeros(2), scheduler.execute

    def execute_and_count(job):
        execute(job)
        regions, copies, pages = job.graph.regions, job.copies, {}
        for task, worker in enumerate(job.ledger.times[:, 0].tolist() if regions else ()):
            cpu = scheduler.placement.cpus[worker]
            arrays = copies.tuples[0 if copies.of_cpu is None else copies.of_cpu[cpu.number]]
            for k in range(regions.start[task], regions.start[task + 1]):
                name = regions.names[regions.array[k]]
                own = getattr(arrays, name)
                # What a task writes to its node's copy of an array also goes to the other copies.
                others = {id(a := getattr(each, name)): a for each in copies.tuples}.values()
                for array in others if regions.written[k] else [own]:
                    if id(array) not in pages:
                        pages[id(array)] = witness.nodes_of(array)
                    held = bytes_by_node(array, pages[id(array)], regions.begin[k], regions.end[k])
                    totals[:] += held.sum() - held[cpu.node], held.sum()

    scheduler.execute = execute_and_count
    return totals


def reduction(scheduler):
    gbla.echelon(gbla.load("paper:F4-kat13-mat2"), scheduler=scheduler, path="packed")


def cholesky(scheduler):
    workload = workload_class("cholesky")(n=1024, tile=64)
    workload.load()
    workload.prepare(scheduler)
    workload.run(scheduler)
    assert workload.check()


if __name__ == "__main__":
    shares = {}
    for work in (reduction, cholesky):
        for name in ("work_stealing", "locality"):
            with schedulers.create(name, int(sys.argv[2]), pinning="scatter") as scheduler:
                scheduler.trace, totals = schedulers.Trace(), counting_bytes(scheduler)
                work(scheduler)
                both = totals[0] / totals[1], scheduler.describe()["remote_share"]
            shares[f"{work.__name__} {name}"] = dict(zip(("kernel", "record"), both, strict=True))
    print(shares)
    with open(sys.argv[1], "w") as stream:
        json.dump(shares, stream)

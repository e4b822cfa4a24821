"""Gather, in the guest, what schedulers record and what the kernel says. It judges nothing.

python -m rigs.evidence FILE THREADS SCHEDULER:PINNING:PLACEMENT...
"""

import json
import sys
from collections import Counter

from rigs import witness

import gbla
import schedulers

MATRIX = "F4-kat9-mat5"


def counting_pages(scheduler):
    """Return a count of pages by node, to which each graph's arrays are added as it ends."""
    pages, execute = Counter(), scheduler.execute

    def execute_and_count(job):
        execute(job)
        for array in {id(a): a for arrays in job.copies.tuples for a in arrays}.values():
            pages.update(node for node in witness.nodes_of(array).tolist() if node >= 0)

    scheduler.execute = execute_and_count
    return pages


def gather(matrix, name, threads, pinning, placement):
    with schedulers.create(name, threads, pinning=pinning, placement=placement) as scheduler:
        pages = counting_pages(scheduler)
        result = gbla.echelon(matrix, scheduler=scheduler, path="packed", block_size=64)
        found = {"reduction": result.details, "pages": dict(pages)}
        scheduler.trace = schedulers.Trace()
        notes = witness.hear(scheduler, 48, 50_000_000)
        found |= {"notes": notes.tolist(), "workers": scheduler.trace.graphs[0].worker.tolist()}
        found |= {"policy": witness.policy_of(notes), "record": scheduler.describe()}
    return found | {"digest": result.digest()}


if __name__ == "__main__":
    file, threads, *cases = sys.argv[1:]
    matrix, everything = gbla.load(MATRIX), {}
    for case in cases:
        name, pinning, placement = case.split(":")
        most = 4 if name == "starpu" else int(threads)  # Debian 12's StarPU is built for no more
        everything[case] = gather(matrix, name, min(most, int(threads)), pinning, placement)
        print(case, flush=True)
    with open(file, "w") as stream:
        json.dump(everything, stream)

"""The graphs of the sequential and the waiting-list elimination of D."""

import numpy as np

from gbla.kernels.elimination.structured import (
    StructuredArrays,
    StructuredSizes,
    structured_scratch,
)
from gbla.kernels.elimination.waiting import (
    KINDS,
    LAST,
    LOCK_WAITS,
    PEAK,
    SEQUENTIAL,
    SHARED_WORDS,
    WORKER,
    structured_task,
)
from gbla.kernels.primitives import STRIP
from gbla.reduction.context import Context
from gbla.reduction.elimination.dense import Dense
from gbla.reduction.shapes import whole, words
from schedulers.tasks.graph import Access, GraphBuilder

_TRIGGER = 4  # the paper's t, for which it gives no value
_START_PER_WORKER = 2  # multilines in the sequential start


def eliminate_structured(context: Context, dense: Dense) -> np.ndarray:
    """Bring D to an unsorted echelon form in place, and return each row's pivot column, or -1."""
    parallel = context.settings.chosen_elimination == "waiting-list"
    is_sorted = parallel and not context.settings.multiline
    count, columns = dense.panels, dense.width * STRIP
    sizes = StructuredSizes(context.prime, dense.height, columns, count, is_sorted, _TRIGGER)
    lengths = (count * dense.height, columns, count, count, SHARED_WORDS)
    arrays = StructuredArrays(
        words(sizes),
        dense.elements,
        context.workspace(len(dense.elements)),
        *(context.allocate(length, np.int64) for length in lengths),
    )
    written, scratch = arrays._fields[1:], structured_scratch(sizes)
    first = min(count, _START_PER_WORKER * context.workers) if parallel else count
    builder = GraphBuilder("eliminate/sequential", KINDS)
    builder.add(SEQUENTIAL, first, cost=first)
    graph = builder.build(lambda task: Access(whole(arrays, "sizes"), whole(arrays, *written)))

    def finished() -> int:
        return int(arrays.shared[LAST]) if context.scheduler.shared_memory else 0

    with context.inner_stage("eliminating D", count), context.bar.following(finished):
        context.run(graph, structured_task, arrays, written, scratch)
        builder = GraphBuilder("eliminate/waiting-list", KINDS)
        for _ in range(context.workers if first < count else 0):
            builder.add(WORKER, 0, cost=count / context.workers)
        context.run(builder.build(None), structured_task, arrays, written, scratch)
    if parallel:
        counters = context.counters
        counters["lock_waits"] = counters.get("lock_waits", 0) + int(arrays.shared[LOCK_WAITS])
        counters["waiting_peak"] = max(counters.get("waiting_peak", 0), int(arrays.shared[PEAK]))
    return arrays.leads - 1

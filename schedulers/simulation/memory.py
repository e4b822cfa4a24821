"""How long tasks take on a NUMA machine: pages on nodes, shared caches and shared bandwidth.

Memory is cut into equal *pieces*. Each has a node, and a stamp for each cache that says when it was
last used there. A cache's clock counts the bytes that it has loaded, so a piece is still in it
while the clock has advanced by less than the cache's size.

A task's given length is what it takes on one core, alone, with local memory and with the hits of
a serial run. That length is split into moving bytes and computing. In the simulation the bytes take

    hits / cache bandwidth + sum over nodes of misses * (1 / a core's bandwidth there + queueing)

*Queueing* is a delay for each byte, at a node's memory and on the link between two nodes. It is
zero while they have bandwidth to spare, and otherwise just so long that their users together get
their bandwidth. It is found again whenever the demand has changed.
"""

from typing import NamedTuple

import numpy as np

from schedulers.compiled.jit import compiled, internal
from schedulers.policies.homes import EVERYWHERE, INTERLEAVED, NOWHERE

NEVER = -1e30  # the stamp of a piece that is not in a cache
_CHANGE = 0.03  # of the demand on a memory or link, at which queueing is found again
_ACCURACY, _SWEEPS = 0.005, 30


class Pages(NamedTuple):
    """Where the bytes are, and which of them each task of one graph uses."""

    piece: int  # bytes
    cache_size: float
    node: np.ndarray  # int8 [piece], or NOWHERE, INTERLEAVED or EVERYWHERE
    stamp: np.ndarray  # float64 [piece, cache]
    clock: np.ndarray  # float64 [cache]
    start: np.ndarray  # int64 [task + 1], into regions
    regions: np.ndarray  # int64 [region, (first byte, end, whether written, whether never)]
    replicate: bool  # whether each node has a copy of the arrays that the graph never writes
    used: np.ndarray  # int64, the nodes that have a worker
    totals: np.ndarray  # float64 (all bytes, those on other nodes than their task)


class Traffic(NamedTuple):
    """What the running tasks take from memory. Times are in seconds, and sizes in bytes.

    The arrays [nodes + 1, nodes] describe the link to each node from each other node's memory and,
    in the last row, the memories themselves.
    """

    node: np.ndarray  # int64 [worker]
    cache: np.ndarray  # int64 [worker]
    per_hit: float  # for a byte from the cache
    per_miss: np.ndarray  # [node, node], for a byte when nothing is in its way
    bandwidth: np.ndarray  # [nodes + 1, nodes]
    demand: np.ndarray  # [nodes + 1, nodes], the bytes a second that would flow with no queueing
    settled: np.ndarray  # [nodes + 1, nodes], the demand for which `queueing` was found
    queueing: np.ndarray  # [nodes + 1, nodes]
    flow: np.ndarray  # [worker, nodes + 1], its task's bytes from each node, and then its hits
    alone: np.ndarray  # [worker], its task's length with no queueing, or 0
    length: np.ndarray  # [worker], and with the present queueing
    moving: np.ndarray  # [task], the part of its given length that is spent on bytes
    scale: np.ndarray  # [task], the share of its regions' bytes that it is taken to move


@internal(_nrt=False)
def _touch(pages: Pages, task: int, node: int, cache: int, flow: np.ndarray) -> None:
    """Use a task's regions from a node. Fill in the misses by node, and last the hits."""
    nodes, remote, spread = len(flow) - 1, 0.0, 0.0
    flow[:] = 0.0
    for region in range(pages.start[task], pages.start[task + 1]):
        byte, end = pages.regions[region, 0], pages.regions[region, 1]
        pages.totals[0] += end - byte
        while byte < end:
            piece = byte // pages.piece
            size = min(end, (piece + 1) * pages.piece) - byte
            byte += size
            if pages.node[piece] == NOWHERE:
                pages.node[piece] = node
            home = node if pages.replicate and pages.regions[region, 3] else pages.node[piece]
            if home == EVERYWHERE:  # it is read from the local copy, and written to all
                home = node
                for index in range(len(pages.used) * pages.regions[region, 2]):
                    if pages.used[index] != node:
                        flow[pages.used[index]] += size
                        pages.totals[0] += size
                        remote += size
            remote += size * (nodes - 1) / nodes if home == INTERLEAVED else size * (home != node)
            if pages.clock[cache] - pages.stamp[piece, cache] < pages.cache_size:
                flow[nodes] += size
            else:
                pages.clock[cache] += size
                if home == INTERLEAVED:
                    spread += size
                else:
                    flow[home] += size
            if pages.regions[region, 2]:
                pages.stamp[piece, :] = NEVER
            pages.stamp[piece, cache] = pages.clock[cache]
    for home in range(nodes):
        flow[home] += spread / nodes
    pages.totals[1] += remote


@compiled(_nrt=False)
def serial_traffic(pages: Pages, order: np.ndarray, flows: np.ndarray) -> None:
    """Fill in each task's misses and hits when one core runs them in this order, on one node."""
    for task in order:
        _touch(pages, task, 0, 0, flows[task])


@internal(_nrt=False)
def _demand(traffic: Traffic, worker: int, sign: float) -> None:
    node, nodes = traffic.node[worker], len(traffic.per_miss)
    for home in range(nodes):
        rate = sign * traffic.flow[worker, home] / traffic.alone[worker]
        traffic.demand[nodes, home] += rate
        if home != node:
            traffic.demand[node, home] += rate


@internal(_nrt=False)
def begin_task(pages: Pages, traffic: Traffic, task: int, worker: int, given: float) -> float:
    """Start a task of the `given` length, and return its length under the present queueing."""
    if pages.start[task] == pages.start[task + 1]:
        return given
    node, nodes, flow = traffic.node[worker], len(traffic.per_miss), traffic.flow[worker]
    _touch(pages, task, node, traffic.cache[worker], flow)
    alone = given - traffic.moving[task] + traffic.scale[task] * flow[nodes] * traffic.per_hit
    queueing = 0.0
    for home in range(nodes):
        flow[home] *= traffic.scale[task]
        alone += flow[home] * traffic.per_miss[node, home]
        queueing += flow[home] * (traffic.queueing[node, home] + traffic.queueing[nodes, home])
    if alone <= 0:
        return 0.0
    traffic.alone[worker], traffic.length[worker] = alone, alone + queueing
    _demand(traffic, worker, 1.0)
    return alone + queueing


@internal(_nrt=False)
def end_task(traffic: Traffic, worker: int) -> None:
    if traffic.alone[worker]:
        _demand(traffic, worker, -1.0)
        traffic.alone[worker] = 0.0


@internal(_nrt=False)
def is_unsettled(traffic: Traffic, worker: int) -> bool:
    """Return whether the demand has changed enough, where this worker's bytes come from."""
    for row in (traffic.node[worker], len(traffic.per_miss)):
        for home in range(len(traffic.per_miss)):
            demand, settled = traffic.demand[row, home], traffic.settled[row, home]
            scarce = demand > traffic.bandwidth[row, home] or traffic.queueing[row, home] > 0
            if scarce and abs(demand - settled) > _CHANGE * settled:
                return True
    return False


@internal(_nrt=False)
def _adjust(traffic: Traffic, row: int, home: int) -> float:
    """Take a step of Newton's method on one delay, and return by what share the flow was wrong."""
    used = slope = 0.0
    everyone = row == len(traffic.per_miss)
    for worker in range(len(traffic.node)):
        if traffic.alone[worker] and (everyone or traffic.node[worker] == row):
            rate = traffic.flow[worker, home] / traffic.length[worker]
            used, slope = used + rate, slope + rate * rate
    if not slope:
        traffic.queueing[row, home] = 0.0
        return 0.0
    excess = used / traffic.bandwidth[row, home] - 1
    step = max(excess * used / slope, -traffic.queueing[row, home])
    if not step:
        return 0.0
    traffic.queueing[row, home] += step
    for worker in range(len(traffic.node)):
        if traffic.alone[worker] and (everyone or traffic.node[worker] == row):
            length = traffic.length[worker] + step * traffic.flow[worker, home]
            traffic.length[worker] = max(length, traffic.alone[worker])
    return abs(excess)


@internal(_nrt=False)
def settle(traffic: Traffic) -> None:
    """Find the queueing for the present demand, and with it the running tasks' lengths."""
    for _ in range(_SWEEPS):
        wrong = 0.0
        for row in range(len(traffic.demand)):
            for home in range(len(traffic.per_miss)):
                demand = traffic.settled[row, home] = traffic.demand[row, home]
                if demand > traffic.bandwidth[row, home] or traffic.queueing[row, home] > 0:
                    wrong = max(wrong, _adjust(traffic, row, home))
        if wrong < _ACCURACY:
            return

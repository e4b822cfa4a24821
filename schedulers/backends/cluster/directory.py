"""The client's record of the arrays on a cluster, and of which worker holds which piece of them."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from schedulers.backends.cluster.payload import BLOCK, NO_SPANS, merged
from schedulers.machine.memory import round_up

# The version of a piece is the serial number of the task that wrote it last, from 1 up, or else:
ZERO = 0  # nothing ever wrote it, so every worker has it
INPUT = -1  # it is as the client gave it


@dataclass(eq=False)
class Buffer:
    """An array in the cluster's address space."""

    address: int
    size: int
    content: np.ndarray | None = None  # its bytes before any task ran, if not all are zero
    inputs: np.ndarray = field(default_factory=lambda: NO_SPANS)  # the nonzero parts of `content`
    in_use: bool = True  # whether a graph may still be run on it


def spans_of(buffers: Iterable[Buffer]) -> np.ndarray:
    rows = [(buffer.address, buffer.address + buffer.size) for buffer in buffers]
    return np.array(rows, np.int64).reshape(-1, 2)


class Directory:
    """The address space, cut into *pieces*: piece k is the bytes from cuts[k] to cuts[k + 1]."""

    def __init__(self) -> None:
        self.cuts = np.array([0, 2**63 - 1], np.int64)
        self.version = np.zeros(1, np.int64)
        self.held = np.zeros((0, 1), bool)  # [worker, piece]: whether it has that version
        self._free = BLOCK

    def add_buffer(
        self, size: int, content: np.ndarray | None = None, inputs: np.ndarray = NO_SPANS
    ) -> Buffer:
        """Give an array an address. `inputs` are spans of `content`, counted from its start."""
        buffer = Buffer(self._free, size, content, inputs)
        self._free += round_up(size + 1, BLOCK)  # with a gap, so that spans never merge across it
        given = self.covered(inputs + buffer.address)
        self.version[given] = INPUT
        return buffer

    def add_workers(self, count: int) -> None:
        """Make room for workers with numbers below `count`."""
        if count > len(self.held):
            self.held = np.pad(self.held, ((0, count - len(self.held)), (0, 0)))

    def pieces(self, spans: np.ndarray) -> np.ndarray:
        """Return each span as (first piece, last piece + 1), cutting pieces where it must."""
        places = np.searchsorted(self.cuts, spans)
        if (self.cuts[places] == spans).all():
            return places
        cuts = np.union1d(self.cuts, spans)
        old = np.searchsorted(self.cuts, cuts[:-1], "right") - 1
        self.cuts, self.version, self.held = cuts, self.version[old], self.held[:, old]
        return np.searchsorted(cuts, spans)

    def covered(self, spans: np.ndarray) -> np.ndarray:
        """Return for each piece whether it lies in one of the spans, cutting where it must."""
        first, last = self.pieces(spans).T
        count = len(self.cuts)
        edges = np.bincount(first, minlength=count) - np.bincount(last, minlength=count)
        return edges.cumsum()[:-1] > 0

    def spans(self, pieces: np.ndarray) -> np.ndarray:
        """Return the spans of some pieces, given by their numbers or by a flag for each."""
        return merged(np.column_stack((self.cuts[:-1][pieces], self.cuts[1:][pieces])))

    def lost(self) -> np.ndarray:
        """Return for each piece whether a task wrote it and no worker has it."""
        return (self.version > ZERO) & ~self.held.any(axis=0)

    def by_holder(self, spans: np.ndarray) -> dict[int, np.ndarray]:
        """Return the parts of the spans that tasks wrote, each under one worker that has it."""
        chosen = self.covered(spans)
        chosen &= (self.version > ZERO) & self.held.any(axis=0)
        holder = self.held.argmax(axis=0)
        workers = np.unique(holder[chosen]).tolist()
        return {worker: self.spans(chosen & (holder == worker)) for worker in workers}

    def keep_only(self, buffers: Iterable[Buffer]) -> None:
        """Forget all other buffers, and join neighbouring pieces that have become alike."""
        others = ~self.covered(spans_of(buffers))
        self.version[others], self.held[:, others] = ZERO, False
        differs = (np.diff(self.version) != 0) | np.diff(self.held).any(axis=0)
        starts = np.r_[True, differs]
        self.cuts = self.cuts[np.r_[starts, True]]
        self.version, self.held = self.version[starts], self.held[:, starts]

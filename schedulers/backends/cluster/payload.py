"""One address space for all processes of a cluster, and pieces of it as data that can travel.

Every array has an address, which is the same in all processes and is never used again. So a piece
of any array is a *span* of bytes, (start, stop). Nothing that travels depends on the size of a
page, which may differ from machine to machine. Long runs of zeros travel as their spans alone.
"""

import bisect
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from schedulers.machine.memory import Pages, clear, true_spans, used_spans

BLOCK = 64 << 10  # zeros are looked for in blocks of this many bytes
PAYLOAD_BYTES = 8 << 20  # about the most data in one message
NO_SPANS = np.empty((0, 2), np.int64)


def merged(spans: np.ndarray) -> np.ndarray:
    """Return ascending spans [span, (start, stop)] of the same bytes, none touching another."""
    spans = spans[spans[:, 0] < spans[:, 1]]
    if len(spans) < 2:
        return spans
    spans = spans[np.argsort(spans[:, 0])]
    reach = np.maximum.accumulate(spans[:, 1])
    gaps = np.flatnonzero(spans[1:, 0] > reach[:-1])
    return np.column_stack((spans[np.r_[0, gaps + 1], 0], reach[np.r_[gaps, -1]]))


def nonzero_spans(piece: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield ascending spans, none over PAYLOAD_BYTES, outside which these bytes are zero."""
    for first, end in used_spans(piece).tolist():
        for start in range(first, end, PAYLOAD_BYTES):
            part = piece[start : min(start + PAYLOAD_BYTES, end)]
            whole = len(part) - len(part) % BLOCK
            blocks = part[:whole].reshape(-1, BLOCK)
            flags = np.append(blocks[:, ::4099].any(axis=1), part[whole:].any())
            for index in np.flatnonzero(~flags[:-1]).tolist():  # a few samples settle most blocks
                flags[index] = blocks[index].max() != 0
            for low, high in (true_spans(flags) * BLOCK).tolist():
                yield start + low, start + min(high, len(part))


@dataclass(eq=False)
class Payload:
    """The bytes of `spans`, end to end, and the spans that are zero."""

    spans: np.ndarray
    data: np.ndarray
    zeros: np.ndarray
    is_last: bool  # of the payloads of one transfer


class Memory:
    """The arrays that one process has, as bytes, by address. No span reaches beyond one array."""

    def __init__(self) -> None:
        self._arrays: dict[int, np.ndarray] = {}
        self._addresses: list[int] = []

    def add(self, address: int, array: np.ndarray) -> None:
        if address not in self._arrays:
            bisect.insort(self._addresses, address)
        self._arrays[address] = array

    def reserve(self, address: int, size: int) -> None:
        """Have zeros at this address, unless the array exists. Only touched pages take memory."""
        if address not in self._arrays:
            pages = Pages(size)
            pages.advise("MADV_NOHUGEPAGE", 0, pages.length)  # most bytes are other workers'
            self.add(address, pages.view(size))

    def remove(self, address: int) -> None:
        if self._arrays.pop(address, None) is not None:
            self._addresses.remove(address)

    def view(self, start: int, stop: int) -> np.ndarray:
        address = self._addresses[bisect.bisect_right(self._addresses, start) - 1]
        return self._arrays[address][start - address : stop - address]

    def pack(self, spans: np.ndarray) -> Iterator[Payload]:
        """Yield copies of the spans' content, in as many payloads as it takes."""
        kept: list[tuple[int, int]] = []
        zeros: list[tuple[int, int]] = []

        def payload(is_last: bool) -> Payload:
            data = np.concatenate([np.empty(0, np.uint8), *(self.view(*span) for span in kept)])
            lists = [np.array(rows, np.int64).reshape(-1, 2) for rows in (kept, zeros)]
            kept.clear()
            zeros.clear()
            return Payload(lists[0], data, merged(lists[1]), is_last)

        size = 0
        for origin, end in spans.tolist():
            done = origin
            for start, stop in nonzero_spans(self.view(origin, end)):
                if size + stop - start > PAYLOAD_BYTES:
                    yield payload(False)
                    size = 0
                zeros.append((done, origin + start))
                kept.append((origin + start, done := origin + stop))
                size += stop - start
            zeros.append((done, end))
        yield payload(True)

    def unpack(self, payload: Payload, shift: int = 0) -> None:
        """Copy a payload to where it came from, or to `shift` bytes beyond that."""
        self.discard(payload.zeros + shift)
        done = 0
        for start, stop in (payload.spans + shift).tolist():
            self.view(start, stop)[:] = payload.data[done : done + stop - start]
            done += stop - start

    def discard(self, spans: np.ndarray) -> None:
        """Make the spans zero, and give their pages back to the system."""
        for start, stop in spans.tolist():
            clear(self.view(start, stop))

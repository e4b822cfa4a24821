"""Pieces of a graph's arrays as data that can travel.

The arrays are thought of as lying in one address space, with gaps between them, so that a piece of
any array is a span of bytes. Zeros do not travel: a parcel is unpacked into memory that is zero.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from schedulers.machine.memory import PAGE, round_up, true_spans, used_spans

STAMP = 5  # the words of a stamp: task, process, thread, start, end


@dataclass(eq=False)
class Parcel:
    """The bytes of some spans, end to end. It may also carry the stamps of tasks, for one heir."""

    spans: np.ndarray  # int64 [span, (start, stop)]
    data: np.ndarray
    heir: int | None = None
    stamps: np.ndarray = field(default_factory=lambda: np.empty((0, STAMP), np.int64))

    def __sizeof__(self) -> int:  # by which Dask decides what to move
        return self.spans.nbytes + self.data.nbytes + self.stamps.nbytes


def lay_out(sizes: Sequence[int]) -> list[int]:
    """Return where arrays of so many bytes start in the address space, and then its size."""
    return [0, *itertools.accumulate(round_up(size + 1, PAGE) for size in sizes)]


def _nonzero(piece: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield spans that cover all nonzero bytes, and no whole page of zeros."""
    if len(piece) <= 4 * PAGE:
        if np.count_nonzero(piece):
            yield 0, len(piece)
        return
    for start, stop in used_spans(piece).tolist():
        whole = stop - (stop - start) % PAGE
        flags = piece[start:whole].reshape(-1, PAGE).max(axis=1) != 0
        for first, last in true_spans(np.append(flags, piece[whole:stop].any())).tolist():
            yield start + first * PAGE, min(start + last * PAGE, stop)


class Space:
    """Flat arrays, addressed as `lay_out` says. No span may reach from one into the next."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self._bytes = [array.view(np.uint8) for array in arrays]
        self._bases = lay_out([array.nbytes for array in arrays])

    def _pieces(self, spans: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        owners = np.searchsorted(self._bases, spans[:, 0], "right") - 1
        for owner, (start, stop) in zip(owners.tolist(), spans.tolist(), strict=True):
            yield start, self._bytes[owner][start - self._bases[owner] : stop - self._bases[owner]]

    def pack(self, spans: np.ndarray) -> Parcel:
        """Return a copy of what is not zero within the spans."""
        kept, pieces = [], [np.empty(0, np.uint8)]
        for origin, piece in self._pieces(spans):
            for start, stop in _nonzero(piece):
                kept.append((origin + start, origin + stop))
                pieces.append(piece[start:stop])
        return Parcel(np.array(kept, np.int64).reshape(-1, 2), np.concatenate(pieces))

    def clear(self, spans: np.ndarray) -> None:
        """Make the spans zero, without touching pages that are untouched."""
        for _, piece in self._pieces(spans):
            for start, stop in list(_nonzero(piece)):
                piece[start:stop] = 0

    def unpack(self, parcel: Parcel) -> None:
        """Copy a parcel's bytes to where they came from."""
        done = 0
        for _, piece in self._pieces(parcel.spans):
            piece[:] = parcel.data[done : done + len(piece)]
            done += len(piece)

"""Arrays of zeros that cost nothing until they are touched, and are freed as garbage."""

import contextlib
import mmap
import platform
import sys

import numpy as np

PAGE = mmap.PAGESIZE
HUGE_PAGE = 2 << 20
LARGE = 2 * HUGE_PAGE  # from this size on, an array starts on a huge page and may get some
_SMALL = 64 << 10  # up to this size, clearing a piece of the heap is cheaper than a mapping
_NO_RESERVE = 0x4000 if sys.platform == "linux" and "ppc" not in platform.machine() else 0x40
_IN_MEMORY_OR_SWAP = np.uint64(3 << 62)  # in an entry of /proc/self/pagemap


def round_up(size: int, unit: int) -> int:
    """Return the least multiple of `unit` that is at least `size`."""
    return -(-size // unit) * unit


class Pages(mmap.mmap):
    """A private mapping, of which `length` bytes are for use, from `skip` bytes in at `address`."""

    address: int
    skip: int
    length: int

    def __new__(cls, size: int) -> "Pages":
        unit = HUGE_PAGE if size >= LARGE else PAGE
        length = round_up(max(size, 1), unit)
        try:
            self = super().__new__(cls, -1, length + unit - PAGE, mmap.MAP_PRIVATE | _NO_RESERVE)
        except (OSError, OverflowError) as error:
            raise MemoryError(f"cannot reserve {size / 2**30:.1f} GiB: {error}") from None
        first = np.frombuffer(self, np.uint8, 1).ctypes.data
        self.skip, self.length = -first % unit, length
        self.address = first + self.skip
        return self

    def view(self, size: int) -> np.ndarray:
        """Return the first bytes as an array, which keeps the mapping alive."""
        return np.frombuffer(self, np.uint8, size, self.skip)

    def used(self, start: int, stop: int) -> np.ndarray:
        """Return spans [span, (start, stop)] that cover all that was written between two bytes."""
        first, count = start // PAGE, round_up(stop, PAGE) // PAGE - start // PAGE
        try:
            with open("/proc/self/pagemap", "rb") as file:
                file.seek((self.address // PAGE + first) * 8)
                entries = np.frombuffer(file.read(count * 8), np.uint64)
        except OSError:
            entries = np.empty(0, np.uint64)
        if len(entries) != count:
            return np.array([[start, stop]])
        return (first + true_spans((entries & _IN_MEMORY_OR_SWAP) != 0)) * PAGE

    def advise(self, advice: str, start: int, stop: int) -> bool:
        """Give Linux an advice, such as "MADV_HUGEPAGE", on whole pages. Tell if it was taken."""
        if sys.platform == "linux" and start < stop:
            with contextlib.suppress(OSError):
                self.madvise(getattr(mmap, advice), self.skip + start, stop - start)
                return True
        return False


def true_spans(flags: np.ndarray) -> np.ndarray:
    """Return the runs of True as [run, (start, stop)]."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def mapped_zeros(size: int) -> np.ndarray:
    """Return bytes on pages of their own: huge ones, if there are many and the system has them."""
    pages = Pages(size)
    if size >= LARGE:
        pages.advise("MADV_HUGEPAGE", 0, pages.length)
    return pages.view(size)


def zeros(size: int) -> np.ndarray:
    """Return bytes aligned to 64, from wherever they are cheapest."""
    if size > _SMALL:
        return mapped_zeros(size)
    heap = np.zeros(size + 63, np.uint8)
    skip = -heap.ctypes.data % 64
    return heap[skip : skip + size]


def pages_of(array: np.ndarray) -> Pages | None:
    """Return the mapping that an array is a view of, if it is one of ours."""
    owner: object = array
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return owner if isinstance(owner, Pages) else None


def _advise_within(piece: np.ndarray, advice: str, unit: int) -> tuple[int, int]:
    """Give an advice on the whole units among some bytes, and return the span that took it."""
    if (pages := pages_of(piece)) is not None:
        skip = piece.ctypes.data - pages.address
        start, stop = round_up(skip, unit), (skip + len(piece)) // unit * unit
        if pages.advise(advice, start, stop):
            return start - skip, stop - skip
    return 0, 0


def clear(piece: np.ndarray) -> None:
    """Make bytes zero. Whole pages of our own mappings go back to the system."""
    start, stop = _advise_within(piece, "MADV_DONTNEED", PAGE)
    for rest in (piece[:start], piece[stop:]):
        if rest.any():  # writing would make an untouched page take memory
            rest[:] = 0


def used_spans(array: np.ndarray) -> np.ndarray:
    """Return ascending spans of an array's bytes [span, (start, stop)] outside which it is zero.

    Arrays are often far longer than what is written to them, and reading the rest is not free.
    """
    pages = pages_of(array)
    if pages is None or array.nbytes < LARGE:
        return np.array([[0, array.nbytes]])
    skip = array.ctypes.data - pages.address
    spans = (pages.used(skip, skip + array.nbytes) - skip).clip(0, array.nbytes)
    return spans[spans[:, 0] < spans[:, 1]]

"""Memory that a pool's processes share: one sparse file without a name.

On Linux it is a memfd, so it does not count against /dev/shm and goes with its last user, even
after `kill -9`. Every array is a span of the file, never used again once the array is garbage.
So a worker needs one descriptor for life, and an array travels as a few integers.

Elsewhere, or where that call is forbidden, it is a temporary file. The pages of such a file ignore
a placement, and its file system may not know which of them have been written through a mapping.
"""

import contextlib
import ctypes
import errno
import mmap
import os
import sys
import tempfile
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from schedulers.machine.memory import HUGE_PAGE, LARGE, Pages, round_up
from schedulers.machine.numa import libc, memory_file

_FIXED, _COLLAPSE = 0x10, 25  # MAP_FIXED and MADV_COLLAPSE, which Python does not name
_CHUNK = 8 * HUGE_PAGE
_map = ctypes.CFUNCTYPE(
    ctypes.c_ssize_t, *[ctypes.c_size_t] * 2, *[ctypes.c_int] * 3, ctypes.c_int64, use_errno=True
)(("mmap", libc))
_advise = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_size_t] * 2, ctypes.c_int)(("madvise", libc))


def attach(pages: Pages, descriptor: int, offset: int) -> None:
    """Make the pages show the file from `offset`. Python's own mapping would cost a descriptor."""
    access, flags = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED | _FIXED
    if _map(pages.address, pages.length, access, flags, descriptor, offset) == -1:
        raise OSError(ctypes.get_errno(), f"mmap: {os.strerror(ctypes.get_errno())}")


class Segment(Pages):
    """A span of the heap in the process that owns it, which gives the memory back at its end."""

    heap: "SharedHeap"
    offset: int

    def used(self, start: int, stop: int) -> np.ndarray:
        if not self.heap.in_memory:  # macOS reports pages as holes until they reach the disk
            return np.array([[start, stop]])
        file, spans, hole = self.heap.descriptor, [], self.offset + start
        try:
            while (data := os.lseek(file, hole, os.SEEK_DATA)) < self.offset + stop:
                hole = os.lseek(file, data, os.SEEK_HOLE)
                spans.append((data, hole))
        except OSError as error:
            if error.errno != errno.ENXIO:  # which says only that no data follows
                return np.array([[start, stop]])
        return np.array(spans, np.int64).reshape(-1, 2) - self.offset

    def __del__(self) -> None:
        with contextlib.suppress(AttributeError, OSError):  # not on Linux, or Python is ending
            if self.heap.process == os.getpid():  # a forked child must not erase its parent's
                self.madvise(mmap.MADV_REMOVE, self.skip, self.length)


class SharedHeap:
    """The file. It is closed when no pool and no array is left that uses it."""

    def __init__(self) -> None:
        try:
            self.descriptor, self.in_memory = memory_file("schedulers-heap"), True
        except OSError:
            with tempfile.TemporaryFile() as file:
                self.descriptor, self.in_memory = os.dup(file.fileno()), False
        weakref.finalize(self, os.close, self.descriptor).atexit = False
        self.process = os.getpid()
        self._size, self._growing = 0, threading.Lock()

    def zeros(self, size: int) -> np.ndarray:
        """Return new bytes."""
        segment = Segment(size)
        with self._growing:
            segment.offset = round_up(self._size, HUGE_PAGE) if size >= LARGE else self._size
            self._size = segment.offset + segment.length
            try:
                os.ftruncate(self.descriptor, self._size)
            except OSError as error:
                raise MemoryError(f"cannot grow shared memory ({error}); see `ulimit -f`") from None
        attach(segment, self.descriptor, segment.offset)
        segment.heap = self
        return segment.view(size)


_heaps: weakref.WeakValueDictionary[int, SharedHeap] = weakref.WeakValueDictionary()
_opening = threading.Lock()


def heap_of_process() -> SharedHeap:
    """Return the one heap of this process, so that results of many pools hold one descriptor."""
    with _opening:
        return _heaps.get(os.getpid()) or _heaps.setdefault(os.getpid(), SharedHeap())


def make_huge(span: np.ndarray) -> None:
    """Ask for huge pages under untouched bytes that start on one and will all be written.

    Linux gives shared memory none by default, but since 6.1 it collapses a range that has a page.
    Filling, mapping and freeing them is several times quicker.
    """
    whole = len(span) - len(span) % HUGE_PAGE
    if whole and sys.platform == "linux":
        span[:whole:HUGE_PAGE] = 0
        _advise(span.ctypes.data, whole, _COLLAPSE)  # small pages will do if it fails


def fill(target: np.ndarray, source: np.ndarray, threads: int, huge: bool) -> None:
    """Copy bytes into a new segment, on several threads if there are many."""

    def copy(start: int) -> None:
        if huge:
            make_huge(target[start : start + _CHUNK])
        target[start : start + _CHUNK] = source[start : start + _CHUNK]

    if len(source) < LARGE:
        target[:] = source
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(copy, range(0, len(source), _CHUNK)))

"""Asking the kernel where threads and pages are, with none of the project's code for that."""

import ctypes
import mmap
from typing import NamedTuple

import numba
import numpy as np

from schedulers.compiled.atomics import atomic_add, atomic_load, clock, yield_thread
from schedulers.compiled.jit import compiled
from schedulers.tasks.graph import GraphBuilder

PAGE_WORDS = mmap.PAGESIZE // 8
_SCHED_GETAFFINITY, _MOVE_PAGES, _GETCPU = 204, 279, 309  # on x86-64
MASK, CPU, NODE, WRITTEN_NODE, READ_NODE, _ADDRESS = range(6)
_syscall = numba.types.ExternalFunction("syscall", numba.int64(*[numba.int64] * 7))
_PATIENCE = 20 * 10**9  # nanoseconds
_libc = ctypes.CDLL(None, use_errno=True)


class Pages(NamedTuple):
    notes: np.ndarray  # a page for each task, which it is the first to touch
    table: np.ndarray  # a page for each task to read
    begun: np.ndarray  # the number of tasks that have


@compiled
def testify(arrays, task, scratch, cancelled):
    """Note this thread's affinity, CPU and node, and the nodes of the task's two pages."""
    first = task[1] * PAGE_WORDS
    notes = arrays.notes[first : first + PAGE_WORDS]
    here, there = np.int64(notes.ctypes.data), np.int64(arrays.table[first:].ctypes.data)
    notes[-1] = arrays.table[first]
    _syscall(_GETCPU, here + 8 * CPU, here + 8 * NODE, 0, 0, 0, 0)
    _syscall(_SCHED_GETAFFINITY, 0, 8, here + 8 * MASK, 0, 0, 0)
    for address, answer in ((here, WRITTEN_NODE), (there, READ_NODE)):
        notes[_ADDRESS] = address
        _syscall(_MOVE_PAGES, 0, 1, here + 8 * _ADDRESS, 0, here + 8 * answer, 0)
    atomic_add(arrays.begun, 0, 1)
    until = clock() + task[2]
    # Every worker is to get tasks, even one that the emulator holds up for seconds.
    while clock() < until + _PATIENCE * (atomic_load(arrays.begun, 0) < task[3]):
        yield_thread()
    return 0


def hear(scheduler, tasks, nanoseconds):
    """Run independent tasks, and return the five notes of each."""
    builder = GraphBuilder("witnesses", ["testify"])
    for task in range(tasks):
        builder.add(0, task, nanoseconds, scheduler.threads)
    notes = scheduler.allocate(tasks * PAGE_WORDS, np.int64)
    table = scheduler.share(np.ones(tasks * PAGE_WORDS, np.int64))
    pages = Pages(notes, table, scheduler.allocate(1, np.int64))
    scheduler.run(builder.build(None), testify, pages, ["notes", "begun"])
    return notes.reshape(tasks, PAGE_WORDS)[:, :_ADDRESS]


def nodes_of(array):
    """Return the node of every page of an array, or a negative number where it has none."""
    first = array.ctypes.data - array.ctypes.data % mmap.PAGESIZE
    pages = np.arange(first, array.ctypes.data + array.nbytes, mmap.PAGESIZE)
    nodes = np.empty(len(pages), np.int32)
    if len(pages):
        resident = np.empty(len(pages), np.uint8)
        words = map(ctypes.c_long, (first, len(pages) * mmap.PAGESIZE, resident.ctypes.data))
        assert _libc.mincore(*words) == 0
        for page in pages[resident & 1 == 1].tolist():  # which another process may have made
            ctypes.string_at(page, 1)
        words = _MOVE_PAGES, 0, len(pages), pages.ctypes.data, 0, nodes.ctypes.data, 0
        assert _libc.syscall(*map(ctypes.c_long, words)) == 0
    return nodes


def policy_of(array):
    """Return the policy that `numa_maps` gives for the mapping in which an array starts."""
    with open("/proc/self/numa_maps") as lines:
        mappings = [line.split()[:2] for line in lines]
    return [policy for start, policy in mappings if int(start, 16) <= array.ctypes.data][-1]

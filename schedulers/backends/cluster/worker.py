"""What runs on a Dask worker.

A task gets an address space of its own, as long as the arrays but untouched, unpacks its parcels
into it and runs the same kernel as anywhere else. Its inputs never change, so it may run twice.
"""

import asyncio
import collections
import contextlib
import os
import pickle
import socket
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np

from schedulers.backends.cluster.payload import Parcel, Space, lay_out
from schedulers.compiled.entry import Kernel
from schedulers.compiled.native import load
from schedulers.machine.blas import single_blas_thread
from schedulers.machine.memory import LARGE, Pages, zeros
from schedulers.tasks.job import Copies, Ledger, TaskContext, run_task
from schedulers.tasks.trace import now

_PROCESS = int.from_bytes(os.urandom(7))  # unlike a process id, distinct across machines
_thread = threading.local()
_running: dict[int, tuple[str, Ledger]] = {}  # by thread
_cancelled: collections.deque[str] = collections.deque(maxlen=64)


class Setting(NamedTuple):
    """What all tasks of a graph have in common. It travels pickled, unread by Dask's scheduler."""

    attempt: str
    kernel: Kernel
    sizes: list[int]  # of the arrays, in bytes
    scratch_bytes: int


class Assignment(NamedTuple):
    """One task."""

    task: int
    arguments: np.ndarray
    outputs: list[np.ndarray]  # the spans of each parcel to return
    heir: int  # the reader of the first of them, who passes the stamps on towards the client


class Failed(Exception):
    """A task, and the status that it ended with."""


def read_clock() -> tuple[int, str, int]:
    """Return this process's identity, a name for its clock, and the time."""
    name = socket.gethostname()
    with contextlib.suppress(OSError):
        name = Path("/proc/sys/kernel/random/boot_id").read_text()
    return _PROCESS, name, now()


async def prepare(kernel: bytes) -> None:
    """Compile or load a pickled kernel, while the worker goes on answering."""

    def compile_all() -> None:
        load(run_task)
        pickle.loads(kernel).address()

    await asyncio.to_thread(compile_all)


def cancel(attempt: str) -> None:
    """Ask this worker's tasks of an attempt to give up."""
    _cancelled.append(attempt)
    for theirs, ledger in list(_running.values()):
        if theirs == attempt:
            ledger.cancel()


def _arrays(setting: Setting, parcels: tuple[Parcel, ...]) -> list[np.ndarray]:
    """Return untouched arrays, with huge pages only where the parcels will fill them."""
    *bases, size = lay_out(setting.sizes)
    pages = Pages(size)
    for parcel in parcels:
        for start, stop in parcel.spans[parcel.spans[:, 1] - parcel.spans[:, 0] >= LARGE].tolist():
            pages.prefer_huge(start, stop)
    memory = pages.view(size)
    members = zip(bases, setting.sizes, setting.kernel.dtypes, strict=True)
    return [memory[base : base + size].view(dtype) for base, size, dtype in members]


def perform(pickled: bytes, assignment: Assignment, *parcels: Parcel) -> Parcel | list[Parcel]:
    """Run a task on copies of its parcels, and return what it wrote: a list, if several."""
    setting: Setting = pickle.loads(pickled)
    thread = threading.get_native_id()
    arrays = _arrays(setting, parcels)
    space = Space(arrays)
    for parcel in parcels:
        space.unpack(parcel)
    if not hasattr(_thread, "scratch") or len(_thread.scratch) < setting.scratch_bytes:
        _thread.scratch = zeros(setting.scratch_bytes)
    scratch = _thread.scratch[None, : setting.scratch_bytes]
    ledger = Ledger(np.zeros(Ledger.length(1, 1), np.int64), 1)
    tasks = np.array([assignment.arguments], np.int64)
    context = TaskContext(setting.kernel, tasks, Copies([arrays], None), ledger, scratch)
    _running[thread] = (setting.attempt, ledger)
    single_blas_thread.hold()
    try:
        if setting.attempt in _cancelled or not run_task(context.words, 0, 0):
            raise Failed(assignment.task, ledger.failure[1] if ledger.failure else 0)
    finally:
        single_blas_thread.release()
        del _running[thread]
    outputs = [space.pack(spans) for spans in assignment.outputs]
    inherited = [parcel.stamps for parcel in parcels if parcel.heir == assignment.task]
    stamp = np.array([[assignment.task, _PROCESS, thread, *ledger.times[0, 1:]]], np.int64)
    outputs[0].heir, outputs[0].stamps = assignment.heir, np.concatenate([*inherited, stamp])
    return outputs if len(outputs) > 1 else outputs[0]

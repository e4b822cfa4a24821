"""What runs on a Dask worker: the body of every task, and the answers to the client's questions."""

import collections
import functools
import importlib.metadata
import itertools
import pickle
import threading
import weakref
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
from distributed import get_worker

from schedulers.compiled.fingerprint import fingerprint
from schedulers.machine.sysfs import read
from schedulers.registry import backend
from schedulers.support.memory import TooLargeError, memory_bound, memory_pools, resident_memory
from schedulers.tasks.job import Job, Ledger, TaskError
from schedulers.tasks.trace import now

VERSION = importlib.metadata.version("gbla")
MACHINE = read(Path("/proc/sys/kernel/random/boot_id"))  # equal where the clock and memory are
_notes: dict[tuple[str, str], dict[str, "Note"]] = {}  # by worker and session, then by key
_turns: dict[str, threading.Lock] = collections.defaultdict(threading.Lock)
_running: weakref.WeakValueDictionary[str, Ledger] = weakref.WeakValueDictionary()
_cancelled: collections.deque[str] = collections.deque(maxlen=100)


class Note(NamedTuple):
    """What Dask cannot see of a task, in nanoseconds."""

    busy: int  # inside kernels, summed over threads
    compiling: int = 0
    start: int = 0  # of its kernel, if it has only one, on the worker's clock


class Status(NamedTuple):
    version: str
    machine: str
    clock: int
    resident: int
    peak_kib: int
    limit: int | None  # Dask's, on its memory
    pools: dict[str, int]  # the bytes left in each memory that it may share with other workers
    running: list[Any]  # keys
    transfers: list[dict[str, Any]]  # the new entries of Dask's log of what it received
    notes: dict[str, Note]


def status(token: str, last_transfers: dict[str, float], dask_worker: Any) -> Status:
    """Return this worker's state, and what is new of the session whose keys contain `token`."""
    address, log = dask_worker.address, reversed(dask_worker.transfer_incoming_log)
    transfers = list(itertools.takewhile(lambda x: x["start"] != last_transfers.get(address), log))
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    memory = resident_memory(), peak, dask_worker.memory_manager.memory_limit, memory_pools()
    news = list(dask_worker.active_keys), transfers, _notes.pop((address, token), {})
    return Status(VERSION, MACHINE, now(), *memory, *news)


def note(key: str, facts: Note) -> None:
    _notes.setdefault((get_worker().address, key.split("-")[-2]), {})[key] = facts


def cancel(token: str) -> None:
    """Ask the session's running kernels to give up. Dask cannot stop a task that has begun."""
    _cancelled.append(token)
    for key, ledger in list(_running.items()):
        watch(key, ledger)


def watch(key: str, ledger: Ledger) -> None:
    """Let `cancel` reach the ledger of the task with this key."""
    _running[key] = ledger
    if key.split("-")[-2] in _cancelled:
        ledger.cancel()


def pack(function: Any, module: str = __name__) -> bytes:
    """Return a function for `call`, which refuses it if the source of `module` differs there."""
    return cloudpickle.dumps((module, fingerprint(module), function))


@functools.lru_cache(16)
def _unpack(packed: bytes) -> Any:
    module, theirs, function = pickle.loads(packed)
    if theirs and fingerprint(importlib.import_module(module).__name__) not in (theirs, None):
        raise ValueError(f"the worker {get_worker().address} has another source of {module}")
    return function


def call(packed: bytes, key: str, *arguments: Any) -> Any:
    return _unpack(packed)(key, *arguments)


def with_threads(function: Any, timed: bool, key: str, bounds: dict[str, int], *values: Any) -> Any:
    """Call `function` with a scheduler that has all of this worker's threads, within its bound."""
    address, threads = get_worker().address, get_worker().state.nthreads
    base: Any = backend("serial" if threads == 1 else "work_stealing")

    class Team(base):
        def execute(self, job: Job) -> None:
            watch(key, job.ledger)
            super().execute(job)

    # After a loss Dask may start several of these at once, and then they take turns.
    with _turns[address], memory_bound(bounds.get(address)), Team(threads) as team:
        team.time_tasks = timed
        try:
            value = function(team, *values)
        except (TooLargeError, TaskError) as error:
            raise type(error)(f"on the worker {address}, {error}") from None
    note(key, Note(int(team.task_seconds * 1e9), int(team.compile_seconds * 1e9)))
    return value

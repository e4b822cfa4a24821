"""One graph or one reduction on a cluster: submitting its tasks, and reading Dask's records."""

import collections
import functools
import operator
import pickle
import pkgutil
import re
import secrets
import time
from typing import Any

import dask
import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import Task

from schedulers.backends.cluster import remote
from schedulers.backends.cluster.members import Members
from schedulers.base import Scheduler
from schedulers.support.progress import Bar
from schedulers.tasks.graph import GraphBuilder
from schedulers.tasks.job import TaskError
from schedulers.tasks.trace import GraphTrace, Transfer, now

CLIENT = -1  # its number in a Transfer
_POLL_SECONDS = 0.05
# Named, and not imported, so that Dask's scheduler needs nothing of ours to read a task.
_CALL = Task(None, pkgutil.resolve_name, f"{remote.__name__}:call")


class Session:
    """Dask tasks whose keys share a token."""

    def __init__(self, scheduler: Scheduler, members: Members) -> None:
        self.scheduler, self.members, self.client = scheduler, members, members.client
        self.token = f"0{secrets.token_hex(6)}"  # Dask ends a task's name at the first digit
        self.transfers: list[Transfer] = []
        self._untraced = iter([self.transfers])  # a trace has them all in its first step
        self.notes: dict[str, tuple[str, remote.Note]] = {}  # by key, with the worker's address
        self.attempts: set[tuple[str, str]] = set()  # a key, and a worker that has begun its task
        self.bounds: dict[str, int] = {}  # on each worker's memory
        self._sent: dict[str, tuple[int, int]] = {}  # by key, the size and the time of sending
        self._tracks: dict[tuple[str, int], int] = {}  # a number for each thread of each worker
        self._keys = self._looked = self._submitted = 0
        self.client.get_task_stream(count=0)  # which makes Dask keep one
        self._since, self._began = self.client.run_on_scheduler(time.time), now()
        self.look()

    def _key(self, name: str) -> str:
        self._keys += 1
        return f"{re.sub('[^A-Za-z]+', '-', name).strip('-') or 'task'}-{self.token}-{self._keys}"

    def task(self, name: str, packed: bytes, *arguments: Any) -> Any:
        """Return a task that calls what `remote.pack` gave. The dashboard shows it by this name."""
        return Task(key := self._key(name), operator.call, _CALL, packed, key, *arguments)

    def value(self, value: Any) -> Any:
        """Return a task that gives a value. Unlike scattered data, Dask can make that again."""
        buffers: list[Any] = []
        header = pickle.dumps(value, 5, buffer_callback=buffers.append)
        arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        self._sent[key := self._key("input")] = sizeof(value), now()
        return Task(key, functools.partial(pickle.loads, buffers=arrays), header)

    def submit(self, tasks: list[Any], wanted: Any = (), among: Any = ()) -> list[Any]:
        """Return the futures of the `wanted` keys, or of all. Dask prefers the workers `among`."""
        graph, where, self._submitted = {task.key: task for task in tasks}, {}, now()
        if among or self.members.most_threads:
            where = {"workers": among or [*self.members.in_use], "allow_other_workers": bool(among)}
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
            return list(self.client.get(graph, list(wanted or graph), sync=False, **where))

    def look(self, at_once: bool = False) -> None:
        """Collect what the workers have recorded, unless that was done a moment ago."""
        pause = min(4e9, 5e8 + (self._looked - self._submitted) / 4)  # workers log each look
        if not at_once and now() < self._looked + pause:
            return
        limit = self.scheduler.memory_limit
        for address, status in self.members.look(self.token).items():
            self.notes |= {key: (address, note) for key, note in status.notes.items()}
            self.attempts |= {(key, address) for key in status.running if self.token in str(key)}
            for entry in status.transfers:
                if size := sum(n for key, n in entry["keys"].items() if self.token in str(key)):
                    route = self._number(entry["who"]), self._number(address)
                    self.transfers.append(Transfer(*route, size, *self._span(entry)))
            if limit and status.resident > limit:
                sizes = f"{status.resident >> 20} MiB, and the bound is {limit >> 20} MiB"
                raise TaskError(f"the worker {address} takes {sizes}; allow more, or add workers")
        self.bounds, self._looked = self.members.bounds(limit) | self.bounds, now()

    def _number(self, address: str) -> int:
        return [*self.members.ever, address].index(address)

    def _span(self, entry: dict[str, Any]) -> list[int]:
        return [self._began + int((entry[end] - self._since) * 1e9) for end in ("start", "stop")]

    def wait(self, futures: list[Any]) -> None:
        """Return when all have ended, or raise the first error."""
        chosen = set(self.members.in_use)
        while futures := [one for one in futures if one.status != "finished"]:
            for failed in (one for one in futures if one.status in ("error", "cancelled")):
                failed.result()
            # A wait that times out would leave a traceback, which keeps futures and their values.
            time.sleep(_POLL_SECONDS / 10 + len(futures) * 1e-5)
            self.look()
            if self.members.most_threads and not chosen & self.members.in_use.keys():
                raise TaskError("the Dask cluster has lost all the workers that `threads` chose")

    def gather(self, futures: list[Any]) -> list[Any]:
        """Return the values of futures."""
        self.wait(futures)
        holders, began, values = self.client.who_has(futures), now(), self.client.gather(futures)
        sizes = collections.Counter[int]()
        for future, value in zip(futures, values, strict=True):
            sizes[self._number(min(holders[future.key], default=""))] += sizeof(value)
        self.transfers += [Transfer(k, CLIENT, size, began, now()) for k, size in sizes.items()]
        return list(values)

    def times(self, keys: list[str]) -> np.ndarray:
        """Return the thread, start and end of these tasks, from Dask's task stream."""
        self.look(at_once=True)
        found = {}
        for record in self.client.get_task_stream(start=self._since - 1):
            if self.token in (key := str(record["key"])):
                self.attempts.add((key, address := record["worker"]))
                span = self._span([s for s in record["startstops"] if s["action"] == "compute"][-1])
                if key in self._sent:
                    route = CLIENT, self._number(address)
                    self.transfers.append(Transfer(*route, *self._sent.pop(key), span[1]))
                worker, note = self.notes.get(key, ("", remote.Note(0)))
                if worker == address and note.start:  # the kernel alone, and on a steadier clock
                    start = note.start - self.members.ever[address].clock
                    span = [start, start + note.busy]
                track = self._tracks.setdefault((address, record["thread"]), len(self._tracks))
                found[key] = track, *span
        return np.array([found.get(key, (0, self._began, self._began)) for key in keys])

    def _free_workers(self, futures: list[Any]) -> list[str]:
        """Return the workers with the fewest of these tasks, as soon as another may be sent."""
        members, keys = self.members, {future.key for future in futures}
        while True:
            self.wait([future for future in futures if future.done()])
            self.look()
            has = {address: keys.intersection(x) for address, x in self.client.processing().items()}
            placed = not keys or futures[-1].done() or any(futures[-1].key in has[a] for a in has)
            load = {address: len(has.get(address, keys)) for address in members.in_use}
            can_queue = not members.most_threads and max(members.in_use.values()) == 1
            if placed and (can_queue or not min(load.values())):
                return [address for address in load if load[address] == min(load.values())]
            time.sleep(_POLL_SECONDS if placed else _POLL_SECONDS / 10)

    def spread(self, name: str, function: Any, calls: list[Any], bar: Bar) -> list[Any]:
        """Run `function(scheduler, *call)` for each call, and return the futures when all ended.

        The scheduler has all the threads of a worker, whereas Dask counts one thread for a task.
        So each task is offered to the workers that have fewest, and Dask chooses among those. It
        waits here while all are busy, unless they have one thread each and Dask's count is right.
        """
        scheduler, began, futures = self.scheduler, now(), list[Any]()
        timed, builder = scheduler.time_tasks or bool(scheduler.trace), GraphBuilder(name, [name])
        call_one = functools.partial(remote.with_threads, function, timed)
        body = remote.pack(call_one, function.__module__)
        with bar.following(lambda: sum(future.done() for future in futures)):
            for index, call in enumerate(calls):
                free = self._free_workers(futures)
                futures += self.submit([self.task(name, body, self.bounds, *call)], among=free)
                builder.add(0, index)
            self.wait(futures)
        bar.advance(len(futures))
        ended, (thread, start, end) = now(), self.times([one.key for one in futures]).T.copy()
        compiling = collections.Counter[str]()
        for address, note in (self.notes[one.key] for one in futures if one.key in self.notes):
            compiling[address] += note.compiling
            scheduler.task_seconds += note.busy / 1e9
        aside = min(compiling.values(), default=0) / 1e9  # which has surely delayed the step
        scheduler.compile_seconds += aside
        scheduler.graph_seconds += (ended - began) / 1e9 - aside
        if trace := scheduler.trace:
            times = thread, start, end, began, ended, next(self._untraced, [])
            trace.graphs.append(GraphTrace(builder.build(None), *times))
        return futures

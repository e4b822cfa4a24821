"""Running work on the workers' arrays, and bringing back what a lost worker held."""

import contextlib
import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from schedulers.backends.cluster.assignment import assign
from schedulers.backends.cluster.client import Link, Member, WorkerLost, together
from schedulers.backends.cluster.directory import ZERO, Buffer, Directory, spans_of
from schedulers.backends.cluster.payload import NO_SPANS, Memory, merged
from schedulers.backends.cluster.plan import Plan
from schedulers.backends.cluster.program import CLIENT, PEER_ERROR, RECEIVE, Report, Stopped
from schedulers.backends.cluster.recovery import lineage
from schedulers.backends.cluster.work import Work
from schedulers.base import KEPT_INPUT_SHARE
from schedulers.tasks.job import TaskError
from schedulers.tasks.trace import Transfer, now

_LOSSES = 3  # in one graph, besides one for each worker that it began with

Result = TypeVar("Result")


class TaskFailed(TaskError):
    """A task, by its number in the graph, and the status that it ended with."""


class Coordinator:
    """Keeps the directory, and the history of the tasks that made what the workers hold."""

    def __init__(self, link: Link, directory: Directory) -> None:
        self.link, self.directory = link, directory
        self.history: list[Work] = []
        self.memory_limit: int | None = None  # of each worker
        self.peaks: dict[int, int] = {}  # of each worker's memory
        # Of the present graph:
        self.times = np.empty((0, 3), np.int64)  # [task, (thread, start, end)]
        self.transfers: list[Transfer] = []
        self.tasks_done: dict[int, int] = {}  # by worker, lately
        self.redone = 0  # tasks
        self._graph_serial = 0  # of its first task
        self._on_workers: set[Buffer] = set()
        self._stale: dict[int, np.ndarray] = {}  # spans that each worker must discard
        self._numbers = itertools.count()  # of programs

    def persist(self, action: Callable[[], Result]) -> Result:
        """Do something with the workers that there are, and again whenever one is lost."""
        link = self.link
        first = len(link.lost)
        for _ in range(_LOSSES + len(link.members)):
            try:
                link.choose_workers()
                self.directory.add_workers(link.joined)
                self.directory.held[sorted(set(range(link.joined)) - link.members.keys())] = False
                return action()
            except WorkerLost:
                continue
        addresses = ", ".join(link.lost[first:])
        raise TaskError(f"workers keep dying, perhaps for lack of memory: {addresses}")

    def run(self, work: Work, wanted: np.ndarray, target: Memory) -> None:
        """Run a whole graph, and copy what tasks wrote of the `wanted` spans to `target`."""
        self._graph_serial = int(work.serials[0])
        self.times = np.full((len(work), 3), now(), np.int64)
        self.times[:, 0] = 0
        remaining, self.tasks_done = [work], {}

        def record(done: np.ndarray) -> None:
            attempted = remaining.pop()
            self.history += [attempted.part(done)] if done.any() else []
            remaining.extend([] if done.all() else [attempted.part(~done)])

        def attempt() -> None:
            self._restore()
            if remaining:
                self._execute(remaining[0], record)
            self._gather(wanted, target)

        self.persist(attempt)

    def fetch(self, spans: np.ndarray, target: Memory) -> None:
        """Copy what tasks wrote of the spans to `target`."""

        def attempt() -> None:
            self._restore()
            self._gather(spans, target)

        self.persist(attempt)

    def makers(self) -> list[Work]:
        """Return the parts of the history that wrote to a buffer that is still in use."""
        return [work for work in self.history if any(b.in_use for b in work.written_buffers)]

    def free_memory(self) -> list[int]:
        """Return the bytes that each worker can still take. Those of one machine share its own."""
        self.tidy()
        link = self.link
        rooms = link.wait(together(link.call(m, "room") for m in link.members.values()))
        neighbours = Counter(room.machine for room in rooms)
        return [
            min(
                room.available // neighbours[room.machine],
                min(filter(None, [room.limit, self.memory_limit, 2**62])) - room.resident,
            )
            for room in rooms
        ]

    def tidy(self) -> None:
        """Have the workers drop stale data, and what they hold of buffers that are out of use.

        Of those they keep what was read in making a buffer that is in use, so that a recovery can
        start from there and need not repeat all the other workers' earlier tasks.
        """
        directory = self.directory
        unused = [buffer for buffer in self._on_workers if not buffer.in_use]
        kept = np.concatenate([NO_SPANS, *(work.read_spans for work in self.makers())])
        directory.pieces(np.concatenate([kept, spans_of(unused), *self._stale.values()]))
        dropped = directory.covered(spans_of(unused))
        dropped &= ~(directory.covered(kept) & (directory.version > ZERO))
        discarded = directory.held & dropped
        directory.held &= ~dropped
        held = np.asarray(directory.held.any(axis=0))
        ranges = zip(unused, directory.pieces(spans_of(unused)).tolist(), strict=True)
        removed = [buffer for buffer, (first, last) in ranges if not held[first:last].any()]
        if not (removed or self._stale or discarded.any()):
            return
        remaining = ~directory.covered(spans_of(removed))
        for worker in self.link.members:
            stale = directory.covered(self._stale.get(worker, NO_SPANS)) | discarded[worker]
            self._stale[worker] = directory.spans(stale & remaining)

        async def tidy(member: Member) -> None:
            spans, addresses = self._stale[member.number], [buffer.address for buffer in removed]
            self.peaks[member.number] = await self.link.call(member, "tidy", spans, addresses)

        self.link.wait(together(map(tidy, self.link.members.values())))
        self._stale.clear()
        self._on_workers.difference_update(removed)

    def _execute(self, work: Work, record: Callable[[np.ndarray], None]) -> None:
        """Run tasks until all are done or a worker is lost, and `record` which are done."""
        link, number = self.link, next(self._numbers)
        self.tidy()
        link.prepare(work.kernel)
        members = dict(link.members)
        buffers = {binding.buffer for binding in work.bindings}
        self._on_workers |= buffers
        inputs = Memory()
        for buffer in buffers:
            if buffer.content is not None:
                inputs.add(buffer.address, buffer.content)
        size = sum(buffer.size for buffer in buffers if buffer.content is not None)
        keep_inputs = not self.memory_limit or size <= KEPT_INPUT_SHARE * self.memory_limit
        worker_of = assign(work, self.directory, {k: m.threads for k, m in members.items()})
        plan = Plan(work, self.directory, worker_of, list(members), keep_inputs)
        peers = {k: (member.address, member.session) for k, member in members.items()}
        link.wait(
            together(
                link.call(m, "load", number, plan.programs[k], peers) for k, m in members.items()
            )
        )

        async def feed(member: Member) -> None:
            with contextlib.suppress(Stopped):  # some report will say why
                for index, step in enumerate(plan.programs[member.number].steps):
                    if step.kind == RECEIVE and step.peer == CLIENT:
                        began = now()
                        for payload in inputs.pack(step.spans):
                            began += await link.call(member, "receive", number, index, payload)
                            self._moved(CLIENT, member.number, len(payload.data), began, now())
                            began = now()

        async def run(member: Member) -> None:
            order = (member, "run", number, self.memory_limit)
            while isinstance(report := await link.call(*order), int):
                self.tasks_done = self.tasks_done | {member.number: report}
            if report.failure:
                raise TaskFailed(int(work.numbers[report.failure[0]]), report.failure[1])
            if report.error:
                kind = ConnectionError if report.error.startswith(PEER_ERROR) else RuntimeError
                raise kind(f"the worker {member.address} {report.error}")
            reports[member.number] = report

        reports: dict[int, Report] = {}
        try:
            link.wait(together(call(member) for call in (run, feed) for member in members.values()))
        except WorkerLost:
            reports = self._stop(number)
        except BaseException:
            link.tell_all("stop", True, number)
            raise
        done, self._stale = plan.settle(reports)
        for worker, report in reports.items():
            self._note(work, members[worker], report, done & (worker_of == worker))
        record(done)
        if len(reports) < len(members):
            raise WorkerLost
        if not done.all():
            raise TaskError(f"the workers stopped graph {work.name!r} without giving a reason")

    def _stop(self, number: int) -> dict[int, Report]:
        """Let the surviving workers finish their running tasks, and return their reports."""
        while True:
            members = list(self.link.members.values())
            try:
                calls = together(self.link.call(m, "stop", False, number) for m in members)
                reports = self.link.wait(calls)
            except WorkerLost:
                continue
            return {member.number: report for member, report in zip(members, reports, strict=True)}

    def _note(self, work: Work, member: Member, report: Report, tasks: np.ndarray) -> None:
        """Enter when a worker ran its tasks and received its data, by our clock."""
        offset = member.clock_offset
        tasks = tasks & (work.serials - work.numbers == self._graph_serial)
        shift = np.array([member.first_thread, -offset, -offset])
        self.times[work.numbers[tasks]] = report.times[tasks] + shift
        for source, size, start, end in report.transfers:
            self._moved(source, member.number, size, start - offset, end - offset)

    def _moved(self, source: int, target: int, size: int, start: int, end: int) -> None:
        self.transfers.append(Transfer(source, target, size, min(start, end), end))

    def _gather(self, spans: np.ndarray, target: Memory) -> None:
        async def read(worker: int, part: np.ndarray | None) -> None:
            while True:
                began = now()
                payload = await self.link.call(self.link.members[worker], "read", part)
                target.unpack(payload)
                self._moved(worker, CLIENT, len(payload.data), began, now())
                if payload.is_last:
                    return
                part = None

        if parts := self.directory.by_holder(spans):
            self.link.wait(together(itertools.starmap(read, parts.items())))

    def _restore(self) -> None:
        """Make again whatever no worker holds of the buffers that are in use."""
        self.tidy()
        directory = self.directory
        wanted = directory.covered(spans_of(b for b in self._on_workers if b.in_use))
        if not len(lost := directory.spans(wanted & directory.lost())):
            return
        parts, used = lineage(self.history, directory, lost)
        written = {buffer for part in parts for buffer in part.written_buffers}
        shadows = {b: directory.add_buffer(b.size, b.content, b.inputs) for b in written}
        try:
            for buffer, shadow in shadows.items():
                self._copy(used, buffer, buffer, shadow)
            for index, part in enumerate(parts):
                bindings = [
                    b._replace(buffer=shadows.get(b.buffer, b.buffer)) for b in part.bindings
                ]
                self._execute(dataclasses.replace(part, bindings=bindings), self._count_redone)
                later = {binding.buffer for rest in parts[index + 1 :] for binding in rest.bindings}
                for buffer in [buffer for buffer in shadows if buffer not in later]:
                    self._copy(lost, buffer, shadows[buffer], buffer)
                    shadows.pop(buffer).in_use = False
        finally:
            for shadow in shadows.values():
                shadow.in_use = False

    def _count_redone(self, done: np.ndarray) -> None:
        self.redone += int(done.sum())

    def _copy(self, spans: np.ndarray, real: Buffer, source: Buffer, target: Buffer) -> None:
        """Have the holders copy what `spans` cover of `real`, between that and its shadow."""
        self.tidy()
        directory, shift = self.directory, target.address - source.address
        spans = (
            merged(spans.clip(real.address, real.address + real.size))
            - real.address
            + source.address
        )
        parts = directory.by_holder(spans)
        self._on_workers.add(target)
        order = (shift, (target.address, target.size), target is real)
        members = self.link.members
        self.link.wait(
            together(self.link.call(members[k], "copy", s, *order) for k, s in parts.items())
        )
        for worker, part in parts.items():
            copied = directory.covered(part + shift)
            directory.held[worker, copied] = True
            if target is not real:
                directory.version[copied] = 1  # any version, that some task has written

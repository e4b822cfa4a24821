"""From a graph to a program for each worker, and from their reports back to the directory.

The tasks are gone through in order. A task whose worker lacks the present version of some bytes is
preceded by a RECEIVE step, which matches a SEND step on the worker that wrote them. A dependency on
another worker's task becomes such a pair too, without data if need be. No further ordering is
needed, because the graph already has a path between any two tasks whose regions conflict: whoever
overwrites some bytes comes after their readers, and so after the transfers that served those.

Every step waits only for steps that were planned before it, so the programs cannot deadlock.
"""

from collections import defaultdict

import numpy as np

from schedulers.backends.cluster.directory import INPUT, ZERO, Directory
from schedulers.backends.cluster.payload import NO_SPANS, merged
from schedulers.backends.cluster.program import CLIENT, RECEIVE, RUN, SEND, Program, Report, Step
from schedulers.backends.cluster.work import Work

_AHEAD_BYTES = 48 << 20  # that a worker may receive before the tasks that need them are due
_ABSENT, _PRESENT = -2, -1  # a piece on a worker; otherwise the step that receives it
_UNKNOWN = -2  # the version of a piece that was partly received
_NO_PIECES = np.empty(0, np.int64)


class Plan:
    """`programs` has an entry for each worker. The directory must not change until `settle`.

    A worker drops what it has received, or no longer has the last version of, after its last use.
    With `keep_inputs` it keeps what came from the client, for the graphs to come.
    """

    def __init__(
        self,
        work: Work,
        directory: Directory,
        worker_of: np.ndarray,
        workers: list[int],
        keep_inputs: bool,
    ) -> None:
        self._work, self._directory, self.worker_of = work, directory, worker_of
        self._regions = list(work.by_task(directory.pieces(work.spans)))
        if (directory.covered(work.spans) & directory.lost()).any():
            raise RuntimeError(f"graph {work.name!r} needs data that no worker has")
        self._version = directory.version.copy()
        self._state = np.where(directory.held | (self._version == ZERO), _PRESENT, _ABSENT)
        self._source = np.where(self._version == INPUT, CLIENT, directory.held.argmax(axis=0))
        self._writer = np.full(len(self._version), -1)  # the last task, if it is of this graph
        self._last_use = np.full(directory.held.shape, -1)
        self._steps: dict[int, list[Step]] = {worker: [] for worker in workers}
        self._step_of: list[int] = []
        self._heard: dict[tuple[int, int], int] = {}  # by worker and task, the step that tells
        self._arrivals: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        for task, worker in enumerate(worker_of.tolist()):
            self._add_task(task, worker)
        self._dropped: dict[int, np.ndarray] = {}  # by worker, the pieces
        self.programs = {worker: self._program(worker, keep_inputs) for worker in workers}

    def _add_task(self, task: int, worker: int) -> None:
        state, regions = self._state[worker], self._regions[task]
        after = self._add_transfers(task, worker)
        step = len(self._steps[worker])
        for first, last, _ in regions:
            if (arrivals := state[first:last]).max() > _PRESENT:
                after.update(arrivals.tolist())
            self._last_use[worker, first:last] = step
        for first, last, is_written in regions:
            if is_written:
                self._state[:, first:last] = _ABSENT
                state[first:last] = _PRESENT
                self._source[first:last], self._writer[first:last] = worker, task
                self._version[first:last] = self._work.serials[task]
        self._step_of.append(step)
        self._steps[worker].append(Step(RUN, sorted(after - {_PRESENT}), task))

    def _add_transfers(self, task: int, worker: int) -> set[int]:
        """Have the worker get what a task lacks. Return the steps that meet its dependencies."""
        state, missing = self._state[worker], []
        for first, last, _ in self._regions[task]:
            if state[first:last].min() == _ABSENT:
                missing.append(first + np.flatnonzero(state[first:last] == _ABSENT))
        pieces = np.unique(np.concatenate(missing)) if missing else _NO_PIECES
        after, unheard = set(), defaultdict(set)
        for other in self._work.before[task]:
            if (theirs := int(self.worker_of[other])) == worker:
                after.add(self._step_of[other])
            elif (worker, other) in self._heard:
                after.add(self._heard[worker, other])
            else:
                unheard[theirs].add(other)
        if missing or unheard:
            sources = self._source[pieces]
            for source in sorted({*unheard, *sources.tolist()}):
                part = pieces[sources == source]
                after.add(self._add_transfer(source, worker, part, unheard[source]))
        return after

    def _add_transfer(self, source: int, target: int, pieces: np.ndarray, tasks: set[int]) -> int:
        """Send pieces once they are written and `tasks` are done. Return the receiving step."""
        spans = self._directory.spans(pieces) if len(pieces) else NO_SPANS
        receive, send = len(self._steps[target]), -1
        if source != CLIENT:
            tasks = tasks | set(self._writer[pieces].tolist()) - {-1}
            send = len(self._steps[source])
            after = sorted(self._step_of[task] for task in tasks)
            self._steps[source].append(Step(SEND, after, receive, target, spans))
            self._last_use[source, pieces] = send
            self._heard.update(((target, task), receive) for task in tasks)
        self._steps[target].append(Step(RECEIVE, [], send, source, spans))
        self._state[target, pieces] = receive
        self._arrivals[target, receive] = pieces, self._version[pieces]
        return receive

    def _program(self, worker: int, keep_inputs: bool) -> Program:
        steps, work, last_use = self._steps[worker], self._work, self._last_use[worker]
        sizes = [int(np.diff(step.spans).sum()) if step.kind == RECEIVE else 0 for step in steps]
        total = np.cumsum([0, *sizes])
        for index in np.flatnonzero(sizes).tolist():
            gate = np.searchsorted(total, total[index] - _AHEAD_BYTES)
            steps[index] = steps[index]._replace(gate=int(gate))
        kept = np.where(self._writer < 0, self._directory.held[worker], self._source == worker)
        kept |= (self._version == ZERO) | ((self._version == INPUT) & keep_inputs)
        dropped = np.flatnonzero((last_use >= 0) & ~kept)
        self._dropped[worker] = dropped = dropped[np.argsort(last_use[dropped], kind="stable")]
        uses, starts = np.unique(last_use[dropped], return_index=True)
        groups = zip(uses.tolist(), np.split(dropped, starts[1:]), strict=False)
        return Program(
            work.kernel,
            [(binding.start, binding.start + binding.size) for binding in work.bindings],
            [(binding.buffer.address, binding.buffer.size) for binding in work.bindings],
            work.scratch_bytes,
            work.arguments,
            steps,
            [(use + 1, self._directory.spans(group)) for use, group in groups],
            merged(work.spans[work.is_written & (self.worker_of[work.task] == worker)]),
        )

    def settle(self, reports: dict[int, Report]) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Bring the directory up to date with what the workers that reported have done.

        Return for each task whether it counts as done, and for each of those workers the spans
        that it must discard. A lost worker's task counts if one that depends on it has run.
        """
        directory, serials = self._directory, self._work.serials.tolist()
        done, has = np.zeros(len(self._work), bool), {}
        for worker, report in reports.items():
            has[worker] = versions = np.where(directory.held[worker], directory.version, ZERO)
            steps = self._steps[worker]
            for index in np.flatnonzero(report.started).tolist():
                if steps[index].kind == RECEIVE:
                    pieces, received = self._arrivals[worker, index]
                    versions[pieces] = received if report.done[index] else _UNKNOWN
                elif steps[index].kind == RUN and report.done[index]:
                    done[task := steps[index].subject] = True
                    self._write(versions, task, serials[task])
            dropped = self._dropped[worker]
            versions[dropped[self._last_use[worker, dropped] < report.done_before]] = ZERO
        if done.all():
            directory.version = self._version
        else:
            done = self._work.with_ancestors(done)
            for task in np.flatnonzero(done).tolist():
                self._write(directory.version, task, serials[task])
        stale = {}
        directory.held[:] = False
        for worker, versions in has.items():
            directory.held[worker] = (versions == directory.version) & (versions != ZERO)
            stale[worker] = directory.spans((versions != directory.version) & (versions != ZERO))
        return done, stale

    def _write(self, versions: np.ndarray, task: int, serial: int) -> None:
        for first, last, is_written in self._regions[task]:
            if is_written:
                versions[first:last] = serial

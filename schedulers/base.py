"""The interface of a scheduler, and all that its backends have in common."""

import contextlib
import dataclasses
import numbers
import os
import threading
import weakref
from collections.abc import Collection, Iterator
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from schedulers.authoring.sending import PortableKernel
from schedulers.compiled.entry import Kernel
from schedulers.compiled.native import load
from schedulers.environment import check_choice, without_binding
from schedulers.machine.blas import single_blas_thread
from schedulers.machine.memory import HUGE_PAGE, PAGE, mapped_zeros, round_up, used_spans, zeros
from schedulers.machine.topology import allowed_cpus, usable_cores
from schedulers.placement import Placement, find_pages
from schedulers.policies.definition import Model
from schedulers.policies.mirrors import KERNEL as MIRRORING
from schedulers.policies.mirrors import MirroredJob
from schedulers.policies.models import model_of
from schedulers.policies.pages import checked_groups
from schedulers.tasks.graph import Graph
from schedulers.tasks.interrupt import interrupt_handler, set_on_interrupt
from schedulers.tasks.job import Job, Ledger, run_task, task_function
from schedulers.tasks.policy import Policy
from schedulers.tasks.priorities import accumulate_backwards
from schedulers.tasks.trace import Extent, GraphTrace, Trace, Transfer, now

PRIORITIES = ("none", "critical-path")
_environment_lock = threading.RLock()


def check_threads(threads: Any) -> int:
    """Return a number of workers, by default one for each usable core."""
    if threads is None:
        return usable_cores()
    if isinstance(threads, bool) or not isinstance(threads, numbers.Integral) or int(threads) < 1:
        raise ValueError(f"threads must be a whole number of at least 1, not {threads!r}")
    return int(threads)


class Scheduler:
    """Runs task graphs on `threads` workers.

    A backend sets `name` and implements `execute`; one with lasting workers also `launch` and
    `shut_down`. Its options are the keywords of its constructor. Graphs that several threads
    hand to one scheduler run one after another.
    """

    name: ClassVar[str]
    shared_memory: ClassVar[bool] = True  # running tasks see each other's writes
    in_process: ClassVar[bool] = True  # tasks run in the caller's process
    compiled_functions: ClassVar[tuple[Any, ...]] = ()  # loaded before the first graph's clock
    runtimes: ClassVar[tuple[dict[str, str], ...]] = ({},)  # options that choose among libraries

    def __init__(
        self, threads: int | None = None, *, pinning: str = "none", placement: str = "first-touch"
    ) -> None:
        self.threads = check_threads(threads)
        self.placement = Placement(self.threads, pinning, placement)
        self.compile_seconds = 0.0  # spent within `run` on compiling or loading kernels
        self.graph_seconds = 0.0  # spent within `run` on all else
        self.time_tasks = False  # whether to add to `task_seconds` without a trace
        self.task_seconds = 0.0  # spent inside tasks, summed over workers, while timed or traced
        self.count_remote = False  # whether to find `remote_share` without a trace
        self.tasks_run = 0  # in all the graphs that have ended
        self._trace: Trace | None = None
        self._thread_traces: dict[int, Trace | None] = {}
        self.memory_limit: int | None = None  # bytes, for each worker with a memory of its own
        self.transfers: list[Transfer] = []  # of the last graph, if the backend moves data
        self._priority_option: str | None = None  # None if the backend has no such option
        self._ledger: Ledger | None = None  # of the graph that is running
        self._turn = threading.RLock()
        self._process = os.getpid()
        self._release: Any = None  # of the limit on BLAS, while started
        self._scratch = np.empty((self.threads, 0), np.uint8)

    # What a backend provides.

    @classmethod
    def unavailable(cls) -> str | None:
        """Return why this backend cannot run on this machine, or None if it can.

        If that depends on some options, take them as keywords with their defaults.
        """
        return None

    def runtime_variables(self) -> dict[str, str | None]:
        """Return the environment variables that the runtime must see, with None for unset.

        They hold during `launch`, and a measuring process has them from its start.
        """
        return {}

    def simulation_policy(self) -> Policy:
        """Return the simple order that this scheduler follows. Overriding it declares a model."""
        return Policy(priorities=self.uses_priorities)

    def simulation_model(self) -> Model | None:
        """Return the model by which this scheduler is simulated, or None if it declares none."""
        declared = type(self).simulation_policy is not Scheduler.simulation_policy
        return model_of(self.simulation_policy()) if declared else None

    def launch(self) -> None:
        """Start the workers."""

    def shut_down(self) -> None:
        """Stop the workers, also after a `launch` that failed."""

    def prepare(self, kernel: Kernel) -> None:
        """Compile or load what `execute` needs, in any process. Called before graphs, untimed."""

    def execute(self, job: Job) -> None:
        """Call `job.run(task, worker)` once for each task, after those that it depends on."""
        raise NotImplementedError

    def reserve(self, size: int) -> np.ndarray:
        """Return zero bytes that the workers can reach, on pages of their own if to be placed."""
        return mapped_zeros(size) if self.placement.places else zeros(size)

    def describe(self) -> dict[str, Any]:
        """Return the options in force and what was observed, flat and fit for JSON."""
        chosen = {"priorities": self._priority_option} if self._priority_option else {}
        return self.placement.describe() | chosen

    def counters(self) -> dict[str, float]:
        """Return totals that only grow. A reduction reports by how much they grew during it."""
        return {}

    def reaches(self, array: np.ndarray) -> bool:
        """Return whether tasks can write to this array, though it may not be from `allocate`."""
        return self.in_process

    # What a backend may use.

    def choose_priorities(self, value: str | bool) -> None:
        """Check and record the option `priorities`: "none" or false, "critical-path" or true."""
        value = {"false": PRIORITIES[0], "true": PRIORITIES[1]}.get(str(value).lower(), value)
        self._priority_option = check_choice("priorities", value, PRIORITIES)

    @property
    def uses_priorities(self) -> bool:
        """Whether the option `priorities` asks that `Graph.priorities` be followed."""
        return self._priority_option == PRIORITIES[1]

    def pin_thread(self, worker: int | None, thread: int = 0) -> None:
        """Place a runtime's thread, given by its native id or 0 for this one, as `worker`.

        If `pinning` is "none", or `worker` is None, the thread may use every CPU that the caller
        of `start` could. That undoes any binding by the runtime itself.
        """
        with contextlib.suppress(AttributeError, OSError):  # `pin` reports what is denied
            os.sched_setaffinity(thread, self._caller_cpus)
        if worker is not None:
            self.placement.pin(worker, thread)

    @contextlib.contextmanager
    def runtime_environment(self) -> Iterator[None]:
        """Set `runtime_variables` within this block, as they are during `launch`.

        The variables by which OpenMP runtimes bind threads are hidden meanwhile.
        """
        wanted = self.runtime_variables()
        with _environment_lock if wanted else contextlib.nullcontext(), without_binding():
            before = {name: os.environ.get(name) for name in wanted}
            try:
                _set_variables(wanted)
                yield
            finally:
                _set_variables(before)

    # What a caller uses.

    @property
    def trace(self) -> Trace | None:
        """The trace to which graphs are added, if any. `tracing` overrides it for one thread."""
        return self._thread_traces.get(threading.get_ident(), self._trace)

    @trace.setter
    def trace(self, trace: Trace | None) -> None:
        if threading.get_ident() in self._thread_traces:
            self._thread_traces[threading.get_ident()] = trace
        else:
            self._trace = trace

    @contextlib.contextmanager
    def tracing(self, trace: Trace | None = None) -> Iterator[Trace]:
        """Trace the graphs that this thread runs within the block, and set the trace's span."""
        trace, thread = Trace() if trace is None else trace, threading.get_ident()
        outer = {thread: self._thread_traces[thread]} if thread in self._thread_traces else {}
        self._thread_traces[thread], trace.began = trace, trace.began or now()
        try:
            yield trace
        finally:
            trace.ended = now()
            del self._thread_traces[thread]
            self._thread_traces.update(outer)

    def start(self) -> None:
        """Start the workers, unless they are running."""
        if self._process != os.getpid():
            raise RuntimeError("a scheduler does not survive fork; create one in the new process")
        with self._turn:
            if self._release is None:
                single_blas_thread.hold()
                self._release = weakref.finalize(self, single_blas_thread.release)
                try:
                    self._caller_cpus = allowed_cpus()
                    with self.runtime_environment():
                        self.launch()
                except BaseException:
                    self.close()
                    raise

    def close(self) -> None:
        """Stop the workers. Arrays from `allocate` stay valid."""
        if self._process != os.getpid():
            return
        with self._turn:
            if self._release is not None:
                release, self._release = self._release, None
                self._scratch = np.empty((self.threads, 0), np.uint8)
                try:
                    self.shut_down()
                finally:
                    release()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def allocate(self, length: int, dtype: DTypeLike) -> np.ndarray:
        """Return a flat array of zeros for tasks, aligned to 64. Untouched pages cost nothing."""
        if length < 0:
            raise ValueError(f"cannot allocate an array of length {length}")
        untouched = self.reserve(int(length) * np.dtype(dtype).itemsize)
        self.placement.place(untouched)
        return untouched.view(dtype)

    def workspace(self, length: int, dtype: DTypeLike) -> np.ndarray:
        """Return zeros as `allocate` does, but for tasks alone: the caller must not touch them.

        Slices of it may be given to graphs, and `fetch` returns its content.
        """
        return self.allocate(length, dtype)

    def fetch(self, array: np.ndarray) -> np.ndarray:
        """Return the content of a `workspace` or of a slice of one, which may be a copy."""
        return array

    def share(self, array: np.ndarray) -> np.ndarray:
        """Return the flat array, or a copy of it, where tasks can read it. It must not change."""
        if self.placement.policy == "replicate":
            return self.placement.keep_copies(np.ascontiguousarray(array))
        if self.placement.policy == "interleave":
            copy = self.allocate(len(array), array.dtype)
            copy[:] = array
            return copy
        return array

    def give_homes(self, array: np.ndarray, first: ArrayLike, groups: Any = None) -> None:
        """Say which pieces of an array belong together, best before anything is written to it.

        Piece k starts at the element first[k], and is in the group groups[k], or else k. Under the
        placement `homes` the groups are dealt over the workers' nodes, and the pages go there.
        """
        self.placement.give_homes(array, checked_groups(array, first, groups))

    def mirror(self, array: np.ndarray) -> None:
        """Say that tasks on all nodes will read a flat array, which the caller will write no more.

        Under the placement `homes` each node gets a copy. What a task writes to it is sent to the
        other copies as the task ends, so graphs that write it must state their regions exactly.
        """
        if array.ndim != 1 or not array.flags.c_contiguous:
            raise ValueError("only a flat, contiguous array can be mirrored")
        self.placement.mirror(array, self.reserve if self.in_process else None)

    def homes(self, array: np.ndarray) -> np.ndarray:
        """Return the homes that were asked for an array, as rows of (first element, group)."""
        return self.placement.wishes.groups(array)

    def run(
        self,
        graph: Graph,
        body: Any,
        arrays: Any,
        written: Collection[str],
        scratch_bytes: int = 0,
    ) -> None:
        """Run every task of `graph` through `body` (see `schedulers.compiled.entry`).

        `arrays` is a named tuple of flat arrays. Those named in `written` come from `allocate`,
        and hold the results on return, or from `workspace`. The others are only read, and may be
        any arrays: one that came from none of these or `share` is shared for this graph alone.
        """
        arrays = _contiguous(arrays, written)
        self.start()
        with self._turn:
            self.start()  # another thread may have closed us meanwhile
            kernel, trace = PortableKernel.of(body, arrays), self.trace
            extents = self._extents(graph, arrays) if trace and trace.keep_regions else None
            began = self._compile(kernel) if len(graph) else now()
            self.transfers = []
            recorded = trace is not None or self.count_remote
            length = Ledger.length(self.threads, len(graph) * recorded)
            ledger = Ledger(self.reserve(8 * length).view(np.int64), self.threads)
            if self.time_tasks:
                ledger.time_tasks()
            if len(graph):
                copies = self.placement.replicate(arrays, written, self.reserve, graph)
                scratch = self._scratch_of(scratch_bytes)
                mirrored = copies.of_cpu is not None and any(
                    getattr(copies.tuples[-1], k) is not getattr(arrays, k) for k in written
                )
                job = (MirroredJob if mirrored else Job)(
                    graph, kernel, copies, written, ledger, scratch
                )
                self._complete(job)
            ended = now()
            if recorded and len(graph) and self.shared_memory and self.placement.may_be_remote:
                self.placement.count_remote(graph, job.copies, ledger.cpus, not self.in_process)
                self._set_aside(ended)
            self.graph_seconds += (ended - began) / 1e9
            self.tasks_run += len(graph)
            if recorded or self.time_tasks:
                self.task_seconds += int(ledger.busy.sum()) / 1e9
            if trace is not None:
                worker, start, end = ledger.times.T.copy()
                # `access` would keep the arrays alive.
                regions = None if extents is None else graph.regions
                kept = dataclasses.replace(graph, access=None, declared=regions)
                run = GraphTrace(kept, worker, start, end, began, ended, self.transfers)
                run.arrays = extents or {}
                trace.graphs.append(run)

    def _extents(self, graph: Graph, arrays: Any) -> dict[str, Extent]:
        """Find a graph's regions and describe their arrays. Like compiling, that is not timed."""
        before, extents = now(), {}
        for name in graph.regions.names if graph.regions else ():
            array = getattr(arrays, name)
            touched = 2 * int(np.diff(used_spans(array)).sum()) >= array.nbytes
            place = self.homes(array), array.ctypes.data, touched
            extents[name] = Extent(array.itemsize, len(array), *place)
        self._set_aside(before)
        return extents

    def load(self, body: Any, arrays: Any) -> None:
        """Compile or load `body` for arrays of these types, as its first graph otherwise would."""
        self.start()
        with self._turn:
            self._compile(PortableKernel.of(body, arrays))

    @contextlib.contextmanager
    def untimed(self) -> Iterator[None]:
        """Count the time in this block as compiling, which measurements of a run leave out."""
        before = now()
        try:
            yield
        finally:
            self._set_aside(before)

    def tasks_done(self) -> int:
        """Return how many tasks of the running graph have ended. Any thread may ask."""
        ledger = self._ledger
        return 0 if ledger is None else int(ledger.rows[:, 0].sum())

    def _compile(self, kernel: Kernel) -> int:
        """Compile or load all that the next graph needs, and return the time when that was done."""
        before = now()
        kernel.address()
        interrupt_handler()
        task_function()
        load(run_task, accumulate_backwards, *self.compiled_functions)
        if self.placement.mirrors:
            MIRRORING.address()
        self.prepare(kernel)
        single_blas_thread.extend()  # loading a kernel may have brought in SciPy's BLAS
        return self._set_aside(before)

    def _set_aside(self, before: int) -> int:
        """Count the time from `before` as compiling, and return the time now."""
        after = now()
        self.compile_seconds += (after - before) / 1e9
        if self.trace is not None:
            self.trace.compile_seconds += (after - before) / 1e9
        return after

    def _scratch_of(self, size: int) -> np.ndarray:
        """Return a row of bytes for each worker, on pages that it will be the first to touch."""
        if self._scratch.shape[1] < size:
            stride = round_up(size, HUGE_PAGE if size * self.threads >= HUGE_PAGE else PAGE)
            self._scratch = zeros(self.threads * stride).reshape(self.threads, stride)
        return self._scratch[:, :size]

    def _complete(self, job: Job) -> None:
        began, self._ledger = now(), job.ledger
        try:
            with set_on_interrupt(job.ledger.words):
                self.execute(job)
            job.check()
        except BaseException as error:
            job.ledger.cancel()
            self._scratch = np.empty((self.threads, 0), np.uint8)  # a task may still be using it
            if isinstance(error, Exception) and job.ledger.failure:
                job.check()  # the cause, rather than what a backend made of it
            raise
        finally:
            self._ledger = None
        rows = job.ledger.rows
        if (count := sum(rows[:, 0].tolist())) != len(job.graph):
            raise RuntimeError(
                f"{type(self).__name__} ran {count} tasks "
                f"of the {len(job.graph)} in graph {job.graph.name!r}"
            )
        self.placement.seen_cpus |= rows[:, 1:]
        if self.shared_memory and now() - began > self.placement.sample_after:
            self.placement.seen_pages += find_pages(job.copies, not self.in_process)


def _set_variables(variables: dict[str, str | None]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def _contiguous(arrays: Any, written: Collection[str]) -> Any:
    """Return the named tuple with every array fit for compiled code, copied if it must be."""
    for name in written:
        flags = getattr(arrays, name).flags if name in arrays._fields else None
        if flags is None or not (flags.c_contiguous and flags.writeable):
            raise ValueError(f"tasks cannot write to {name!r}: it is not an array from `allocate`")
    for name, array in zip(arrays._fields, arrays, strict=True):
        if array.ndim != 1:
            raise ValueError(f"the array {name!r} has shape {array.shape}, and must be flat")
        if not array.flags.c_contiguous:
            arrays = arrays._replace(**{name: np.ascontiguousarray(array)})
    return arrays

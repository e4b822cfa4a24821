"""What every scheduler must do, as a check that a user's own can be run against."""

import contextlib
import gc
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import psutil

from schedulers.base import Scheduler
from schedulers.checks.synthetic import (
    FAIL,
    RAISE,
    SPIN,
    MixArrays,
    mix,
    mix_graph,
    mixed,
    run_spin,
    spin_graph,
    spin_tasks,
)
from schedulers.policies import PolicyError
from schedulers.policies.definition import TaskPolicy
from schedulers.registry import create
from schedulers.tasks.graph import Graph
from schedulers.tasks.job import TaskError
from schedulers.tasks.trace import GraphTrace, Trace

_PROMPT_SECONDS = 10.0  # for an error or Ctrl-C to come through, on a busy machine
_HANG_SECONDS = 120.0  # for anything else, compilation included
_ENDLESS = 2 * _PROMPT_SECONDS  # the length of a task that must be cancelled or never start
_CELLS = 600


class ConformanceError(AssertionError):
    """A scheduler broke its contract."""


def _require(holds: Any, complaint: str) -> None:
    if not holds:
        raise ConformanceError(complaint)


@contextlib.contextmanager
def _interrupted_after(seconds: float) -> Iterator[threading.Event]:
    """Send Ctrl-C if the block lasts so long, and swallow it. The event says if it was sent."""
    sent = threading.Event()

    def send() -> None:
        sent.set()
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)

    timer = threading.Timer(seconds, send)
    try:
        try:
            timer.start()
            yield sent
        finally:
            timer.cancel()
            timer.join()
    except KeyboardInterrupt:
        if not sent.is_set():
            raise


@contextlib.contextmanager
def _within(seconds: float, what: str) -> Iterator[None]:
    with _interrupted_after(seconds) as late:
        yield
    _require(not late.is_set(), f"{what} took more than {seconds:g} s")


def _check_order(run: GraphTrace, threads: int) -> None:
    graph = run.graph
    _require((run.start > 0).all(), f"a task of graph {graph.name!r} never ran")
    for task in range(len(graph)):
        early = graph.before(task)[run.end[graph.before(task)] > run.start[task]]
        _require(not len(early), f"task {task} started before its dependencies {early} had ended")
    _require(((run.worker >= 0) & (run.worker < threads)).all(), "a worker's number is too high")
    order = np.lexsort((run.start, run.worker))
    worker, start, end = run.worker[order], run.start[order], run.end[order]
    clash = (worker[1:] == worker[:-1]) & (start[1:] < end[:-1])
    _require(not clash.any(), "two tasks ran at once under one worker's number")


def _check_graph(scheduler: Scheduler, graph: Graph, seed: int) -> tuple[np.ndarray, list[int]]:
    """Run a `mix_graph` on views of longer arrays; return the cells and what they must hold."""
    random = np.random.default_rng(seed)
    salt = random.integers(0, 2**16, _CELLS + 1, np.uint16)
    salt.flags.writeable = False
    salt = (scheduler.share(salt) if seed % 2 else salt)[1:]
    cells = scheduler.allocate(_CELLS + 3, np.int64)[3:]
    cells[: _CELLS // 2] = random.integers(0, 1000, _CELLS // 2)
    expected = mixed(graph, salt, cells)
    scheduler.trace = trace = Trace()
    with _within(_HANG_SECONDS, f"a graph of {len(graph)} short tasks"):
        scheduler.run(graph, mix, MixArrays(salt, cells), ["cells"], scratch_bytes=4)
    scheduler.trace = None
    _check_order(trace.graphs[0], scheduler.threads)
    _require(cells.tolist() == expected, f"graph {graph.name!r} gave a wrong result")
    return cells, expected


def _check_errors(scheduler: Scheduler) -> None:
    with _within(_HANG_SECONDS, "a graph of empty tasks"):
        run_spin(scheduler, spin_graph(3))
    for kind in (FAIL, RAISE):
        tasks = [(SPIN, 0, []), (SPIN, 0.01, []), (kind, 0.01, [0]), (SPIN, _ENDLESS, [1, 2])]
        message = ""
        with _within(_PROMPT_SECONDS, "reporting a failed task"):
            try:
                run_spin(scheduler, spin_tasks(tasks))
            except TaskError as error:
                message = str(error)
        _require("task 2 " in message, "the failure of a task did not reach the caller")


def _check_interrupt(scheduler: Scheduler) -> None:
    with _within(_HANG_SECONDS, "a graph after a failed one"):
        run_spin(scheduler, spin_graph(3))
    graph, began = spin_graph(2 * scheduler.threads, _ENDLESS), time.monotonic()
    with _interrupted_after(0.3):
        run_spin(scheduler, graph)
        raise ConformanceError("Ctrl-C did not reach the caller")
    _require(time.monotonic() - began < _PROMPT_SECONDS, "Ctrl-C took too long to come through")


def _check_life(scheduler: Scheduler, seed: int, graphs: int) -> None:
    try:
        with _within(_HANG_SECONDS, "starting"):
            scheduler.start()
        for index, tasks in enumerate([0, 1, *[80] * graphs]):
            _check_graph(scheduler, mix_graph(tasks, _CELLS, seed + index), seed + index)
        _check_errors(scheduler)
        _check_interrupt(scheduler)
        cells, expected = _check_graph(scheduler, mix_graph(30, _CELLS, seed), seed)
    finally:
        with _within(_PROMPT_SECONDS, "closing"):
            scheduler.close()
    _require(cells.tolist() == expected, "an array did not outlive its scheduler")


def _resources() -> set[str]:
    """Return this process's Python threads, children and shared segments, each described."""
    found = {f"thread {thread.name} ({thread.ident})" for thread in threading.enumerate()}
    found |= {f"process {child.pid}" for child in psutil.Process().children(recursive=True)}
    files = []
    with contextlib.suppress(OSError):  # no /proc
        lines = Path("/proc/self/maps").read_text().splitlines()
        files += [line.split(maxsplit=5)[-1] for line in lines]
        files += [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
    # Numba's pool keeps a semaphore.
    shared = (file for file in files if file.startswith(("/memfd:", "/dev/shm/")))
    return found | {f"segment {file}" for file in shared if not file.startswith("/dev/shm/sem.")}


def check_conformance(
    scheduler: str | type[TaskPolicy] | Callable[..., Scheduler],
    threads: Sequence[int | None] = (1, None),
    *,
    seed: int = 0,
    graphs: int = 4,
    **options: Any,
) -> None:
    """Raise ConformanceError, an AssertionError, unless a scheduler keeps its contract.

    `scheduler` is a name or a class, made with `options` for each number in `threads` (None is its
    default). On seeded random graphs each task must run once, after its dependencies, and the
    result must be right. A task's failure and Ctrl-C must come through within seconds, and leave
    the scheduler usable. After `close` no thread, process or shared segment may be left, Numba's
    own pool aside. Call this from the main thread, which gets real interrupts.
    """
    if threading.current_thread() is not threading.main_thread():
        raise ValueError("the conformance check must run on the main thread, to test Ctrl-C")
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for count in threads:
            gc.collect()
            before = _resources()
            if isinstance(scheduler, str) or (
                isinstance(scheduler, type) and issubclass(scheduler, TaskPolicy)
            ):
                made = create(scheduler, count, **options)
            else:
                made = cast(Any, scheduler)(count, **options)
            try:
                _check_life(made, seed, graphs)
            except PolicyError as error:
                raise ConformanceError(str(error)) from error
            gc.collect()
            deadline = time.monotonic() + 2
            while (left := _resources() - before) and time.monotonic() < deadline:
                time.sleep(0.05)
            _require(not left, f"left behind after close: {', '.join(sorted(left))}")
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL if handler is None else handler)

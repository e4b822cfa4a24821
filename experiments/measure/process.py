"""A fresh process that holds one object, and whose every way of ending becomes a status."""

import contextlib
import math
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from multiprocessing.connection import Connection, Pipe
from multiprocessing.reduction import send_handle
from pathlib import Path
from typing import IO, Any, Self

import psutil

from experiments.store.schemas import CRASHED, FAILED, OUT_OF_MEMORY, TIMEOUT, TOO_LARGE
from schedulers.environment import child_environment
from schedulers.machine.children import Child, ending, stop

_GRACE = 10.0  # seconds for closing a scheduler
_PRELOAD_SECONDS = 600.0
_UNWATCHED = {"GBLA_PROGRESS": "0"}  # nobody sees a bar, and its thread would take time


class RunError(RuntimeError):
    """A run gave no sample. `refused` says that it was the input or a setting that was bad."""

    def __init__(
        self, status: str, message: str, refused: bool = False, in_users_code: bool = False
    ) -> None:
        super().__init__(message)
        self.status, self.refused, self.in_users_code = status, refused, in_users_code


def _memory_kills() -> int:
    """Return how many processes the kernel has killed for lack of memory."""
    try:
        words = Path("/proc/vmstat").read_text().split()
        return int(words[words.index("oom_kill") + 1])
    except (OSError, ValueError):
        return 0


class Interpreter:
    """A new interpreter that has done the imports, and forks measuring processes.

    A fork costs a small part of the seconds that imports and the loading of kernels do.
    """

    def __init__(self, environment: Mapping[str, str]) -> None:
        self.born = time.monotonic()
        self.loaded: set[Any] = set()  # for its owner's notes on what it has preloaded
        self._variables = {"OPENBLAS_NUM_THREADS": "1", **_UNWATCHED, **environment}
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  (closed by `close`)
        function = "experiments.measure.child:fork_on_request"
        self._child = Child(function, environment=self._variables, log=self._log, leader=True)
        self._answer()
        self.cost = time.monotonic() - self.born  # the seconds that it took to get ready

    @property
    def alive(self) -> bool:
        return self._child.process.poll() is None

    def _answer(self, *request: Any, files: Sequence[Any] = ()) -> Any:
        control = self._child.connection
        try:
            if request:
                control.send(request)
            for file in files:
                send_handle(control, file.fileno(), self._child.process.pid)
            if control.poll(_PRELOAD_SECONDS):
                return control.recv()
        except (EOFError, OSError):
            pass
        except BaseException:  # an answer that nobody waits for would be taken for the next
            self.close()
            raise
        fate = ": ".join([self._child.fate(), *_last_line(self._log)])
        self.close()
        raise RunError(CRASHED, fate)

    def preload(self, *arguments: Any) -> bool:
        """Call `sessions.preload` in it. Return whether it can still fork."""
        began = time.monotonic()
        safe = self._answer("preload", *arguments)
        self.cost += time.monotonic() - began
        return bool(safe)

    def fork(self, environment: Mapping[str, str], log: IO[bytes]) -> tuple[Connection, "_Fork"]:
        """Start a measuring process with these variables added."""
        ours, theirs = Pipe()
        with theirs:
            variables = child_environment(self._variables | dict(environment))
            return ours, _Fork(self, self._answer("fork", variables, files=(theirs, log)))

    def exit_code(self, pid: int) -> int | None:
        """Return a fork's exit code, once; None while it runs."""
        try:
            code: int | None = self._answer("poll", pid)
        except RunError:  # the fork is killed with its parent
            return -signal.SIGKILL
        return code

    def close(self) -> None:
        if self.alive:
            with contextlib.suppress(ProcessLookupError):  # with whatever a workload has started
                os.killpg(self._child.process.pid, signal.SIGKILL)
        stop([self._child])
        self._log.close()


class _Fork:
    """A child of an `Interpreter`, with `pid` and `wait` as `subprocess.Popen` has them."""

    def __init__(self, parent: Interpreter, pid: int) -> None:
        self._parent, self.pid = parent, pid
        self._code: int | None = None

    def wait(self, timeout: float = math.inf) -> int:
        deadline = time.monotonic() + timeout
        while self._code is None:
            if (code := self._parent.exit_code(self.pid)) is not None:
                self._code = code
            elif time.monotonic() > deadline:
                raise subprocess.TimeoutExpired("a measuring process", timeout)
            else:
                time.sleep(0.002)
        return self._code


def _last_line(log: IO[bytes]) -> list[str]:
    if log.closed:
        return []
    log.seek(max(0, log.seek(0, os.SEEK_END) - 300))
    return log.read().decode(errors="replace").strip().splitlines()[-1:]


class Process:
    """Runs `factory(*arguments)`, named as "module:Class", and then that object's methods.

    It is a new interpreter, or a fork of `parent`. It leads its own group, so that its workers
    are paused and ended with it.
    """

    def __init__(
        self, environment: Mapping[str, str] | None = None, parent: Interpreter | None = None
    ) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  (closed by `close`)
        self._busy = False
        self._apart: list[psutil.Process] = []  # paused workers that have left the group
        self._process: _Fork | subprocess.Popen[bytes]
        if parent is None:
            serve = "experiments.measure.child:serve"
            child = Child(
                serve, environment={**_UNWATCHED, **(environment or {})}, log=self._log, leader=True
            )
            self._connection, self._process = child.connection, child.process
        else:
            self._connection, self._process = parent.fork(environment or {}, self._log)
        self.pid = self._process.pid

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def begin(self, name: str, *arguments: Any) -> None:
        """Send a call ahead. The next `call`, which must be the same, only waits for its answer."""
        if not self._busy:
            self._busy = True
            with contextlib.suppress(ConnectionError):  # `call` finds out how it ended
                self._connection.send((name, arguments))

    def call(
        self,
        name: str,
        *arguments: Any,
        timeout: float = math.inf,
        watch: Callable[[], float] = lambda: 1.0,
    ) -> Any:
        """Call the factory (the first time) or a method. Raise RunError if it does not return.

        `watch` is called while waiting, and returns the seconds until it is next due.
        """
        deadline, kills = time.monotonic() + timeout, _memory_kills()
        self.begin(name, *arguments)
        try:
            while not self._connection.poll(max(0.0, min(watch(), deadline - time.monotonic()))):
                if time.monotonic() >= deadline:
                    raise RunError(TIMEOUT, f"stopped after {timeout:g} s")
            outcome, result = self._connection.recv()
        except (EOFError, ConnectionError):
            code = self._process.wait()
            starved = code == -signal.SIGKILL and _memory_kills() > kills
            message = ": ".join([ending(code), *_last_line(self._log)])
            raise RunError(OUT_OF_MEMORY if starved else CRASHED, message) from None
        self._busy = False
        if outcome == "ok":
            return result
        if "TooLargeError" in outcome:
            raise RunError(TOO_LARGE, result)
        if "MemoryError" in outcome or "Cannot allocate memory" in result:
            raise RunError(OUT_OF_MEMORY, result)
        if "WorkloadError" in outcome:
            raise RunError(FAILED, result, "ValueError" in outcome, in_users_code=True)
        if "ValueError" in outcome or "PermissionError" in outcome:
            raise RunError(FAILED, result, refused=True)
        raise RunError(FAILED, f"{outcome[0]}: {result}")

    def _signal(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, number)

    def pause(self, workers: Sequence[psutil.Process] = ()) -> None:
        """Freeze the group, so that spinning threads and workers take no time from a rival.

        Those of `workers` that have made a group of their own are frozen too.
        """
        self._signal(signal.SIGSTOP)
        for worker in workers:
            with contextlib.suppress(psutil.Error, ProcessLookupError):
                if os.getpgid(worker.pid) != self.pid:
                    worker.suspend()
                    self._apart.append(worker)

    def resume(self) -> None:
        while self._apart:
            with contextlib.suppress(psutil.Error):
                self._apart.pop().resume()
        self._signal(signal.SIGCONT)

    def dismiss(self) -> None:
        """Let an idle process begin to end, so that `close` has less to wait for."""
        self._connection.close()
        if not self._busy:
            self.resume()

    def close(self) -> None:
        """End the group: in good order if the process is idle, and else at once."""
        if self._log.closed:
            return
        try:
            self.dismiss()
            if not self._busy:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self._process.wait(_GRACE)
        finally:
            self._signal(signal.SIGKILL)
            self._process.wait()
            self._log.close()

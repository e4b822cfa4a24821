"""A fresh process that holds one object, and whose every way of ending becomes a status."""

import contextlib
import math
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection, Pipe
from multiprocessing.reduction import send_handle
from pathlib import Path
from typing import IO, Any, Self

from experiments.store.schemas import CRASHED, FAILED, OUT_OF_MEMORY, TIMEOUT, TOO_LARGE
from schedulers.environment import child_environment
from schedulers.machine.children import Child, ending, stop

_GRACE = 10.0  # seconds for closing a scheduler


class RunError(RuntimeError):
    """A run gave no sample. `refused` says that it was the input or a setting that was bad."""

    def __init__(self, status: str, message: str, refused: bool = False) -> None:
        super().__init__(message)
        self.status, self.refused = status, refused


def _memory_kills() -> int:
    """Return how many processes the kernel has killed for lack of memory."""
    try:
        words = Path("/proc/vmstat").read_text().split()
        return int(words[words.index("oom_kill") + 1])
    except (OSError, ValueError):
        return 0


class Interpreter:
    """A new interpreter that has imported gbla, and forks measuring processes one at a time.

    A fork costs a small part of the seconds that the imports do. `pid` and `wait` are those of
    the latest fork.
    """

    def __init__(self, environment: Mapping[str, str]) -> None:
        function = "experiments.measure.child:fork_on_request"
        self._child = Child(function, environment=environment, leader=True)
        self._variables = {"OPENBLAS_NUM_THREADS": "1", **environment}
        self._code: int | None = 0
        self.pid = 0

    @property
    def alive(self) -> bool:
        return self._child.process.poll() is None

    def fork(self, environment: Mapping[str, str], log: IO[bytes]) -> Connection:
        """Start a measuring process with these variables added, and return its connection."""
        control, (ours, theirs) = self._child.connection, Pipe()
        try:
            with theirs:
                control.send(child_environment(self._variables | dict(environment)))
                for file in (theirs, log):
                    send_handle(control, file.fileno(), self._child.process.pid)
            self.pid, self._code = control.recv(), None
        except (EOFError, ConnectionError):
            raise RunError(CRASHED, self._child.fate()) from None
        return ours

    def wait(self, timeout: float | None = None) -> int:
        """Return the fork's exit code when it has ended, as `subprocess.Popen.wait` does."""
        if self._code is None:
            try:
                if not self._child.connection.poll(timeout):
                    raise subprocess.TimeoutExpired("a measuring process", timeout or 0)
                self._code = self._child.connection.recv()
            except (EOFError, ConnectionError):  # the fork is killed with its parent
                self._code = -signal.SIGKILL
        return self._code

    def close(self) -> None:
        stop([self._child])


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
        self._process: Interpreter | subprocess.Popen[bytes]
        if parent is None:
            serve = "experiments.measure.child:serve"
            child = Child(serve, environment=environment, log=self._log, leader=True)
            self._connection, self._process = child.connection, child.process
        else:
            self._connection, self._process = parent.fork(environment or {}, self._log), parent
        self.pid = self._process.pid

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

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
        self._busy = True
        try:
            self._connection.send((name, arguments))
            while not self._connection.poll(max(0.0, min(watch(), deadline - time.monotonic()))):
                if time.monotonic() >= deadline:
                    raise RunError(TIMEOUT, f"stopped after {timeout:g} s")
            outcome, result = self._connection.recv()
        except (EOFError, ConnectionError):
            code = self._process.wait()
            starved = code == -signal.SIGKILL and _memory_kills() > kills
            self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - 300))
            last = self._log.read().decode(errors="replace").strip().splitlines()[-1:]
            message = ": ".join([ending(code), *last])
            raise RunError(OUT_OF_MEMORY if starved else CRASHED, message) from None
        self._busy = False
        if outcome == "ok":
            return result
        if "TooLargeError" in outcome:
            raise RunError(TOO_LARGE, result)
        if "MemoryError" in outcome or "Cannot allocate memory" in result:
            raise RunError(OUT_OF_MEMORY, result)
        if "ValueError" in outcome or "PermissionError" in outcome:
            raise RunError(FAILED, result, refused=True)
        raise RunError(FAILED, f"{outcome[0]}: {result}")

    def _signal(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, number)

    def pause(self) -> None:
        """Freeze the group, so that an idle pool takes no time from a rival."""
        self._signal(signal.SIGSTOP)

    def resume(self) -> None:
        self._signal(signal.SIGCONT)

    def close(self) -> None:
        """End the group: in good order if the process is idle, and else at once."""
        if self._connection.closed:
            return
        try:
            self._connection.close()
            if not self._busy:
                self.resume()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self._process.wait(_GRACE)
        finally:
            self._signal(signal.SIGKILL)
            self._process.wait()
            self._log.close()

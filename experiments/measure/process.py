"""A fresh process that holds one object, and whose every way of ending becomes a status."""

import contextlib
import math
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

from experiments.store.schemas import CRASHED, FAILED, OUT_OF_MEMORY, TIMEOUT, TOO_LARGE
from schedulers.machine.children import Child, ending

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


class Process:
    """Runs `factory(*arguments)`, named as "module:Class", and then that object's methods.

    The process leads its own group, so that its workers are paused and ended with it.
    """

    def __init__(self, environment: Mapping[str, str] | None = None) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  (closed by `close`)
        self._busy = False
        serve = "experiments.measure.child:serve"
        child = Child(serve, environment=environment, log=self._log, leader=True)
        self._connection, self._process = child.connection, child.process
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

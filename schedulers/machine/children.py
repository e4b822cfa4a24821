"""Child processes that are safe to start from any script, and that never outlive their parent.

A child is a new interpreter that runs one function of ours. It does not import the user's main
module, so a script needs no `__main__` guard; nor is it forked, which OpenMP would not survive.

There are two kinds. A worker of a pool or a cluster runs on one thread, in its parent's process
group. A group leader, such as a process that takes measurements, may have threads and workers of
its own, and a signal to its group pauses or ends them all.
"""

import contextlib
import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import IO, Any

from threadpoolctl import threadpool_limits

from schedulers.environment import child_environment

# Ctrl-C reaches the whole process group, and it is the parent's to act on.
_START = """\
import json, pkgutil, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:], function, arguments = json.loads(sys.argv[1])
from schedulers.machine.children import live
live(pkgutil.resolve_name(function), *arguments)
"""
_WATCH_SECONDS = 0.2
_GRACE_SECONDS = 1.0
_PR_SET_PDEATHSIG = 1


def _search_path() -> list[str]:
    """Return the parent's module path, with the working directory behind this package's own."""
    here = os.path.realpath("")
    elsewhere = [entry for entry in map(os.fspath, sys.path) if os.path.realpath(entry) != here]
    home = str(Path(__file__).parents[2])
    return [*elsewhere, home, *([here] if len(elsewhere) < len(sys.path) else [])]


def ending(code: int) -> str:
    """Describe a process's return code."""
    return f"killed by {signal.Signals(-code).name}" if -32 < code < 0 else f"exit code {code}"


class Child:
    """A process that runs `function(connection, *arguments)`, named as "module:function".

    The arguments travel as JSON. The child inherits `descriptors`, has `environment` added to its
    variables, and writes its output to `log` if there is one. `leader` makes it a group leader.
    """

    def __init__(
        self,
        function: str,
        *arguments: Any,
        descriptors: Iterable[int] = (),
        environment: Mapping[str, str] | None = None,
        log: IO[bytes] | None = None,
        leader: bool = False,
    ) -> None:
        self.connection, theirs = Pipe()
        self._parent = os.getpid()
        limits = {"OPENBLAS_NUM_THREADS": "1"} | ({} if leader else {"OMP_NUM_THREADS": "1"})
        with theirs:
            order = [_search_path(), function, [self._parent, theirs.fileno(), leader, *arguments]]
            self.process = subprocess.Popen(
                # -P: the user's directory may have a folder named like one of our packages.
                [sys.executable, "-P", "-c", _START, json.dumps(order)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=(theirs.fileno(), *descriptors),
                env=child_environment({**limits, **(environment or {})}),
                process_group=0 if leader else None,
            )

    def fate(self) -> str:
        """Say how a child ended whose connection is broken."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(_GRACE_SECONDS)
        code = self.process.returncode
        if code is None:
            return f"process {self.process.pid} stopped answering"
        hint = ", perhaps for lack of memory" if code == -signal.SIGKILL else ""
        return f"process {self.process.pid} died ({ending(code)}{hint})"


def stop(children: list[Child]) -> None:
    """End the children, wait for them and empty the list. They hold nothing that needs saving."""
    ours = [child for child in children if child._parent == os.getpid()]
    for child in ours:
        child.process.kill()
    for child in ours:
        child.process.wait()
        child.connection.close()
    children.clear()


def _watch(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_WATCH_SECONDS)
    os._exit(1)


def _killed_with(parent: int) -> bool:
    """Ask Linux to kill this process when the thread that started it ends. Say if it will."""
    prctl = getattr(ctypes.CDLL(None), "prctl", None)
    granted = prctl is not None and prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL)) == 0
    return granted and os.getppid() == parent


def live(
    function: Callable[..., None], parent: int, descriptor: int, leader: bool, *arguments: Any
) -> None:
    """Run a child's function, and end with it or with the parent, even in the middle of a task."""
    # A paused leader could not watch its parent, so the kernel does. That would not suit a worker,
    # whose pool may outlive the thread that started it.
    if not (leader and _killed_with(parent)):
        threading.Thread(target=_watch, args=(parent,), daemon=True).start()
    if leader:
        signal.signal(signal.SIGINT, signal.default_int_handler)  # as in a user's own process
    else:
        threadpool_limits(1)
    os.set_inheritable(descriptor, False)
    with contextlib.suppress(EOFError, ConnectionError):  # the parent has gone
        function(Connection(descriptor), *arguments)
    if not leader:  # a leader ends in good order, so that its libraries clean up
        os._exit(0)

"""Child processes that are safe to start from any script, and that never outlive their parent.

A child is a new interpreter that runs one function of ours. It does not import the user's main
module, so a script needs no `__main__` guard; nor is it forked, which OpenMP would not survive.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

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


def _search_path() -> list[str]:
    """Return the parent's module path, with the working directory behind this package's own."""
    here = os.path.realpath("")
    elsewhere = [entry for entry in map(os.fspath, sys.path) if os.path.realpath(entry) != here]
    home = str(Path(__file__).parents[2])
    return [*elsewhere, home, *([here] if len(elsewhere) < len(sys.path) else [])]


class Child:
    """A process that runs `function(connection, *arguments)`. The arguments travel as JSON."""

    def __init__(self, function: str, *arguments: Any, descriptors: Iterable[int] = ()) -> None:
        self.connection, theirs = Pipe()
        self._parent = os.getpid()
        with theirs:
            order = [_search_path(), function, [self._parent, theirs.fileno(), *arguments]]
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, json.dumps(order)],
                stdin=subprocess.DEVNULL,
                pass_fds=(theirs.fileno(), *descriptors),
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
            )

    def fate(self) -> str:
        """Say how a child ended whose connection is broken."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(_GRACE_SECONDS)
        code = self.process.returncode
        if code is not None and code < 0:
            hint = ", perhaps for lack of memory" if code == -signal.SIGKILL else ""
            return f"process {self.process.pid} died ({signal.strsignal(-code)}{hint})"
        return f"process {self.process.pid} ended with status {code}"


def stop(children: list[Child]) -> None:
    """End the children, wait for them and empty the list. They hold nothing that needs saving."""
    ours = [child for child in children if child._parent == os.getpid()]
    for child in ours:
        child.process.kill()
    for child in ours:
        child.process.wait()
        child.connection.close()
    children.clear()


def live(function: Callable[..., None], parent: int, descriptor: int, *arguments: Any) -> None:
    """Run a child's function, and end with it or with the parent, even in the middle of a task."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    threadpool_limits(1)
    with contextlib.suppress(EOFError, ConnectionError):  # the parent has gone
        function(Connection(descriptor), *arguments)
    os._exit(0)

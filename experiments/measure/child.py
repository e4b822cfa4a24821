"""What a measuring process runs: it makes one object, and calls its methods on request.

`process.Process` starts it and sends the requests. It is a new interpreter, or a fork of one that
has imported what every measurement needs, and may have loaded a workload's kernels.
"""

import atexit
import contextlib
import gc
import os
import pkgutil
import sys
import traceback
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle
from pathlib import Path
from typing import Any, NoReturn

from schedulers.machine.children import live


def serve(connection: Connection) -> None:
    """Answer (name, arguments) with ("ok", result), or with the error's class names and text."""
    with contextlib.suppress(OSError):  # if memory runs out, Linux is to kill this process first
        Path("/proc/self/oom_score_adj").write_bytes(b"1000")
    session: Any = None
    with contextlib.ExitStack() as cleanup:
        while True:
            name, arguments = connection.recv()
            try:
                if session is None:
                    session, result = pkgutil.resolve_name(name)(*arguments), None
                    cleanup.callback(getattr(session, "close", lambda: None))
                else:
                    result = getattr(session, name)(*arguments)
            except Exception as error:
                connection.send(([kind.__name__ for kind in type(error).__mro__], str(error)))
            else:
                connection.send(("ok", result))


def _forked(parent: int, descriptor: int, log: int, environment: dict[str, str]) -> NoReturn:
    code = 1
    try:
        os.setpgid(0, 0)
        os.dup2(log, 1)
        os.dup2(log, 2)
        os.environ.clear()
        os.environ.update(environment)
        live(serve, parent, descriptor, True)
        atexit._run_exitfuncs()
        code = 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stderr.flush()
        os._exit(code)


def _fork(connection: Connection, environment: dict[str, str]) -> int:
    descriptor, log, parent = recv_handle(connection), recv_handle(connection), os.getpid()
    if not (pid := os.fork()):
        connection.close()
        _forked(parent, descriptor, log, environment)
    with contextlib.suppress(OSError):  # the child may have got there first
        os.setpgid(pid, pid)
    os.close(descriptor)
    os.close(log)
    return pid


def fork_on_request(connection: Connection) -> None:
    """Start measuring processes and report how they end, or load kernels for them, on request.

    Nothing here may start a thread or load an OpenMP runtime, since neither survives a fork.
    """
    from numba.core.registry import cpu_target

    from experiments.measure.sessions import preload

    cpu_target.target_context.refresh()  # or else each process does it, for its first kernel
    answer: Any = "ready"
    while True:
        gc.freeze()  # or else each process copies these objects' pages when it collects garbage
        connection.send(answer)
        request, *arguments = connection.recv()
        if request == "fork":
            answer = _fork(connection, *arguments)
        elif request == "preload":
            answer = preload(*arguments)
            sys.stdout.flush()
        else:
            pid, status = os.waitpid(arguments[0], os.WNOHANG)
            answer = os.waitstatus_to_exitcode(status) if pid else None

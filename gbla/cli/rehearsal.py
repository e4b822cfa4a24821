"""Compiling the later kernels of a reduction on a second core, while the first one is compiled.

Numba compiles on one core, and the packed path's first kernel takes longer than all the others
together. So a second process reduces a tiny matrix with the same settings, and leaves out the
graphs of that kernel. Its result is meaningless, but the code that it compiles goes to the cache.
"""

import contextlib
import os
from collections.abc import Iterator, Mapping
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from numba.core import event

from gbla.api import choose_scheduler, echelon
from gbla.matrix.matrix import Matrix
from schedulers.compiled.code_cache import code_cache, is_writable
from schedulers.compiled.linking import COMPILING
from schedulers.machine.children import Child, stop
from schedulers.machine.topology import usable_cpus
from schedulers.registry import BUILT_IN
from schedulers.support.memory import available_memory

_FIRST_KERNELS = "gbla.kernels.packed."
_ROOM = 2 << 30  # bytes that must be free, for two compilers and the reduction


def rehearse(connection: Connection, prime: int, left_out: str, keywords: dict[str, Any]) -> None:
    """Reduce a tiny matrix without the graphs of one module's kernel, and then say so."""
    asked = (keywords.pop(key, None) for key in ("scheduler", "threads", "scheduler_options"))
    name, threads, options = asked
    with choose_scheduler(name, threads, options, None) as scheduler:
        run = scheduler.run

        def run_unless_left_out(graph: Any, body: Any, *rest: Any) -> None:
            if body.__module__ != left_out:
                run(graph, body, *rest)

        scheduler.run = run_unless_left_out  # type: ignore[method-assign, assignment]
        tiny = Matrix.from_scipy(np.ones((2, 2), np.int64), prime)
        keywords |= {"path": "packed", "verify": False}
        echelon(tiny, scheduler=scheduler, **keywords)
    connection.send(None)


class _Starter(event.Listener):
    """Starts the rehearsal when the first kernel proves not to be cached."""

    def __init__(self, prime: int, keywords: Mapping[str, Any]) -> None:
        self._prime, self._keywords, self._tried = prime, dict(keywords), False
        self.children: list[Child] = []

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if self._tried or not module.startswith(_FIRST_KERNELS):
            return
        self._tried = True
        if usable_cpus() > 1 and is_writable(code_cache()) and available_memory() > _ROOM:
            with open(os.devnull, "wb") as log, contextlib.suppress(OSError):
                arguments = self._prime, module, self._keywords
                self.children.append(Child(f"{__name__}:rehearse", *arguments, log=log))

    def on_end(self, ended: event.Event) -> None:
        pass


class _Waiter(event.Listener):
    """Lets the rehearsal end before any task runs, so that it takes no core from the reduction."""

    def __init__(self, children: list[Child]) -> None:
        self._children = children

    def on_start(self, started: event.Event) -> None:
        pass

    def on_end(self, ended: event.Event) -> None:
        for child in self._children if not ended.is_failed else ():
            child.connection.poll(None)  # if it failed, this process compiles the rest itself
        stop(self._children)


@contextlib.contextmanager
def compiling_side_by_side(prime: int, keywords: Mapping[str, Any]) -> Iterator[None]:
    """Share the compiling for `echelon(matrix, **keywords)` within this block, if it needs any."""
    name = keywords.get("scheduler", "serial")
    if name not in BUILT_IN or name == "distributed" or {"memory", "address"} & keywords.keys():
        yield
        return
    starter = _Starter(prime, keywords)
    with (
        event.install_listener("numba:compile", starter),
        event.install_listener(COMPILING, _Waiter(starter.children)),
    ):
        try:
            yield
        finally:
            stop(starter.children)

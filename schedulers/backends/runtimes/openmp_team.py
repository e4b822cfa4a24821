"""An OpenMP team, and the primary thread that opens its parallel regions.

A runtime keeps a team for each thread that opens regions, with lasting thread numbers. The caller
is the best primary thread, as it is in a C program, since handing a graph over takes time. But the
team can also have a thread of its own, while the caller sleeps. Then the workers can be pinned once
and for all, whoever calls, and they are not those that Numba's layer may have.

libgomp ends a team with its primary thread. In LLVM's runtime a primary thread must never end: the
other threads keep memory that it allocated, and abort when they free it (seen in version 14). Such
a thread waits for the next team. Like the runtime's own threads, it is unknown to `threading`.
"""

import _thread
import ctypes
import os
import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any

from schedulers import ffi
from schedulers.backends.runtimes.openmp_runtimes import is_llvm

_PAUSE_SOFT = 1

_Inbox = queue.SimpleQueue[tuple[Callable[[], Any], queue.SimpleQueue[Any]] | None]
_waiting: queue.SimpleQueue[_Inbox] = queue.SimpleQueue()  # the threads that must never end


def _forget_threads() -> None:
    global _waiting
    _waiting = queue.SimpleQueue()


os.register_at_fork(after_in_child=_forget_threads)


def _serve(inbox: _Inbox) -> None:
    while errand := inbox.get():
        try:
            errand[1].put((errand[0](), None))
        except BaseException as error:
            errand[1].put((None, error))
        del errand  # or an idle thread would keep the last graph's arrays alive


def _release(inbox: _Inbox, lasting: bool, process: int) -> None:
    if not lasting:
        inbox.put(None)
    elif process == os.getpid():
        _waiting.put(inbox)


class _PrimaryThread:
    """A thread that ends when this is released or is garbage, or if `lasting` is kept for reuse."""

    def __init__(self, lasting: bool) -> None:
        try:
            self._inbox = (_waiting if lasting else queue.SimpleQueue()).get_nowait()
        except queue.Empty:
            self._inbox = queue.SimpleQueue()
            _thread.start_new_thread(_serve, (self._inbox,))
        self.release = weakref.finalize(self, _release, self._inbox, lasting, os.getpid())
        self.release.atexit = False

    def call(self, function: Callable[[], Any]) -> Any:
        """Return what `function` returns on the thread, once all earlier calls have ended."""
        answer: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._inbox.put((function, answer))
        result, error = answer.get()
        if error is not None:
            raise error
        return result


class Team:
    """The threads that a runtime gave when asked for `size`: their native ids, by their numbers."""

    def __init__(self, library: ctypes.CDLL, size: int, own_primary: bool) -> None:
        self._library, self._size = library, size
        self._primary = _PrimaryThread(lasting=is_llvm(library)) if own_primary else None
        self.threads: dict[int, int] = {}
        threads = self.threads

        @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
        def enrol(unused: None) -> None:
            threads[library.omp_get_thread_num()] = threading.get_native_id()

        self._call(lambda: library.omp_set_dynamic(0))
        if is_llvm(library):  # in case it was loaded before, with other variables
            self._call(lambda: library.kmp_set_blocktime(1))
        self.parallel(ffi.address_of(enrol), 0, enrol)

    def _call(self, function: Callable[[], Any]) -> Any:
        return self._primary.call(function) if self._primary else function()

    def ask(self, function: str) -> int:
        """Return what a function of the runtime says, or 0 if the runtime lacks it."""
        return int(self._call(getattr(self._library, function, int)))

    def parallel(self, function: int, argument: int, needed: object) -> None:
        """Have every thread call a C function, which `needed` outlives, interrupted or not."""

        def region(needed: object = needed) -> None:
            self._library.GOMP_parallel(function, argument, self._size, 0)

        self._call(region)

    def wait(self) -> None:
        """Return when the team has left a region whose caller was interrupted."""
        self._call(lambda: None)

    def close(self) -> None:
        if self._primary:
            self._primary.release()
        elif not is_llvm(self._library) and hasattr(self._library, "omp_pause_resource_all"):
            self._library.omp_pause_resource_all(_PAUSE_SOFT)  # which ends this thread's team

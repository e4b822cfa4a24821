"""The thread from which a scheduler opens OpenMP's parallel regions, while the caller sleeps.

OpenMP keeps a team for each such thread, with lasting thread numbers. So the workers are pinned
once, whichever thread calls the scheduler, and they are not shared with Numba's.

libgomp ends a team with its primary thread. In LLVM's runtime a primary thread must never end: the
other threads keep memory that it allocated, and abort when they free it (seen in version 14). Such
a thread waits for the next scheduler. Like the runtime's own, it is unknown to `threading`.
"""

import _thread
import os
import queue
import weakref
from collections.abc import Callable
from typing import Any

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


class PrimaryThread:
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

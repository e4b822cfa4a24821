"""A base for schedulers whose workers are the calling thread and lasting helper threads."""

import queue
import threading
import weakref
from collections.abc import Callable, Sequence

from schedulers.base import Scheduler
from schedulers.tasks.job import Job

_Inbox = queue.SimpleQueue[Callable[[int], None] | None]


def _serve(inbox: _Inbox, worker: int) -> None:
    while (errand := inbox.get()) is not None:
        errand(worker)
        del errand  # or an idle helper would keep the last graph's arrays alive


def _dismiss(inboxes: Sequence[_Inbox]) -> None:
    for inbox in inboxes:
        inbox.put(None)


class ThreadTeam(Scheduler):
    """Its `execute` hands `together` the loop that each worker runs."""

    def launch(self) -> None:
        self._inboxes: list[_Inbox] = [queue.SimpleQueue() for _ in range(1, self.threads)]
        self._helpers: list[threading.Thread] = []
        self._dismiss = weakref.finalize(self, _dismiss, self._inboxes)
        for worker, inbox in enumerate(self._inboxes, 1):
            name = f"{type(self).__name__}-{worker}"
            helper = threading.Thread(target=_serve, args=(inbox, worker), name=name, daemon=True)
            helper.start()
            self._helpers.append(helper)
            self.placement.pin(worker, helper.native_id or 0)

    def shut_down(self) -> None:
        self._dismiss()
        for helper in self._helpers:
            helper.join()

    def together(self, job: Job, loop: Callable[[int], object], workers: int) -> None:
        """Call `loop(worker)` on the first `workers` at once, and return when all have returned.

        If one raises, the job is cancelled, which must end the other loops.
        """
        inboxes = self._inboxes[: workers - 1]
        outcomes: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

        def errand(worker: int) -> None:
            try:
                loop(worker)
                outcomes.put(None)
            except BaseException as error:
                outcomes.put(error)
                job.ledger.cancel()

        try:
            for inbox in inboxes:
                inbox.put(errand)
            if self.placement.pinning == "none":
                loop(0)
            else:
                with self.placement.pinned(0):
                    loop(0)
            for _ in inboxes:
                if error := outcomes.get():
                    raise error
        except BaseException:
            job.ledger.cancel()
            # Ctrl-C may have come anywhere above, so count afresh who is idle.
            idle: queue.SimpleQueue[int] = queue.SimpleQueue()
            for inbox in inboxes:
                inbox.put(idle.put)
            for _ in inboxes:
                idle.get()
            raise

"""Touching memory just before a run, so that a virtual machine does not slow that run down.

A hypervisor may take free pages back from its guest within seconds. Touching such a page again
costs up to a hundred times more, and that cost would fall on whichever run comes after a pause.
Linux hands out first the pages that were freed last, so the run gets those that are touched and
freed here. It still pays for its own page faults and for clearing the pages.
"""

import contextlib

from schedulers.machine.memory import PAGE, mapped_zeros
from schedulers.support.memory import available_memory


def touch_and_free(size: int) -> None:
    """Touch and free so many bytes, or half of the available ones if that is less."""
    with contextlib.suppress(MemoryError):  # under `ulimit -v`; the run itself may still fit
        mapped_zeros(int(min(size, available_memory() / 2)))[::PAGE] = 1

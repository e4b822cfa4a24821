"""Making the free memory that a run is about to get as quick to touch as on a real machine.

A hypervisor may take free pages back from its guest within seconds. Their next touch then costs up
to a hundred times more, and falls on whichever run comes after a pause. Linux hands out the pages
that were freed last, so the run gets those that are touched here. It still pays for its own page
faults and for clearing the pages.
"""

import contextlib

from gbla.support.memory import available_memory
from schedulers.machine.memory import PAGE, mapped_zeros


def wake_memory(size: int) -> None:
    """Touch and free so many bytes, or half of the available ones if that is less."""
    with contextlib.suppress(MemoryError):  # under `ulimit -v`; the run itself may still fit
        mapped_zeros(int(min(size, available_memory() / 2)))[::PAGE] = 1

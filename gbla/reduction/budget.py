"""The memory that the steps of one reduction may take.

Everything that an exact reduction needs is checked before its arithmetic starts, so that a refusal
costs no time and can name a bound that will do. Later steps that could be quicker with more memory
ask `has_room`, and otherwise go through a temporary file.
"""

import math

from gbla.matrix.store import HELD_SHARE
from schedulers.base import Scheduler
from schedulers.support.memory import (
    TooLargeError,
    available_memory,
    current_bound,
    surely_fits,
    too_large,
)

_KERNEL_BYTES = 64 << 20  # left for loading kernels, for stacks, and for rounding to huge pages
_WORKER_BYTES = 192 << 20  # of a worker's own process, before it has any array


class Budget:
    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self.started = False  # whether arithmetic has begun
        self.ahead = 0  # the bytes that later phases will need
        self.owed = 0  # the bytes of copies of the input that the scheduler has yet to make
        self.in_file = 0  # the bytes of an input that a larger bound might have read into memory

    @property
    def replicas(self) -> int:
        """The copies that are made, one for each NUMA node, of any array that a graph reads."""
        return self.scheduler.placement.replicas

    @property
    def input_copies(self) -> int:
        """The copies that the scheduler makes on this machine of the rows that tasks read."""
        scheduler = self.scheduler
        moves = not scheduler.in_process or scheduler.placement.policy == "interleave"
        return self.replicas or int(scheduler.shared_memory and moves)

    def _reserved(self) -> int:
        scheduler = self.scheduler
        apart = current_bound() and scheduler.shared_memory and not scheduler.in_process
        kernels = _KERNEL_BYTES // 4 if self.started else _KERNEL_BYTES  # some has been spent
        return kernels + (_WORKER_BYTES * scheduler.threads if apart else 0) + self.owed

    def room(self) -> float:
        """Return the bytes that new arrays may take now."""
        return (available_memory() - self._reserved()) / (1 + self.replicas)

    def plan_ahead(self, size: int) -> None:
        """Say what later phases will need. Arithmetic does not start unless that fits too."""
        if not self.started:
            self.ahead = size

    def budget(self, wanted: float) -> float:
        """Return the bytes that this phase's arrays may take, or infinity if `wanted` plainly fit.

        It is negative if the arithmetic must not start, since later phases would not fit.
        """
        ahead = 0 if self.started else self.ahead
        if current_bound() is None and surely_fits(max(wanted, ahead) * (1 + self.replicas)):
            return math.inf
        return room if (room := self.room()) >= ahead else -1

    def require(self, size: float, purpose: str) -> None:
        """Raise the `refusal` unless so many bytes are within the budget."""
        if size > self.budget(size):
            raise self.refusal(size, purpose)

    def has_room(self, size: float) -> bool:
        """Tell whether rows of so many bytes can be held, with enough left for later phases."""
        size *= 1 + self.input_copies
        if current_bound() is None and surely_fits(size):
            return True
        return size + self.ahead * (1 + self.replicas) <= available_memory() - self._reserved()

    def with_overheads(self, size: float) -> float:
        """Return what the process takes for arrays of so many bytes."""
        return size * (1 + self.replicas) + self._reserved()

    def refusal(self, least: float, purpose: str) -> TooLargeError:
        """Return the error for work whose arrays need `least` more bytes, over the budget."""
        least = max(least, 0 if self.started else self.ahead)
        error = too_large(self.with_overheads(least), purpose, available_memory())
        self.allow_for_reading(error)
        return error

    def allow_for_reading(self, error: TooLargeError) -> None:
        """Raise the advised bound, if under it the input would no longer stay in its file."""
        more = self.in_file * (1 + self.input_copies)
        if error.least is not None and self.in_file <= HELD_SHARE * (error.least + more):
            error.least += more

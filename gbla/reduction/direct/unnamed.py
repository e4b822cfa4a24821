"""The scheduler of a caller who names none, for whom a small task need not be made a graph.

Building a graph and handing it to a scheduler takes longer than reducing a small matrix, and F4
reduces dozens of those. A scheduler that was asked for, `serial` included, always gets its graphs,
so that comparisons stay fair.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from schedulers.backends.serial import Serial
from schedulers.compiled.entry import Kernel

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4)
_entries: dict[Kernel, Any] = {}


def _address(array: Any) -> int:
    """Return where an array's data is, by the quickest way that it allows."""
    if not len(array):
        return 0
    if array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return int(array.ctypes.data)


class Unnamed(Serial):
    """The serial scheduler, which can also run one short task without a graph."""

    @property
    def is_watched(self) -> bool:
        """Whether tasks are being recorded, and so must all belong to graphs."""
        return self.trace is not None or self.time_tasks

    def call(self, body: Any, arrays: Any, task: Sequence[int], scratch_bytes: int) -> None:
        """Run a task as `run` would. It cannot be interrupted, and must not be able to fail."""
        if (kernel := Kernel.of(body, arrays)) not in _entries:
            with self.untimed():
                _entries[kernel] = _ENTRY(kernel.address())
        flat = [np.ascontiguousarray(array) for array in arrays]
        places = [word for array in flat for word in (_address(array), len(array))]
        # One block holds the flag that would cancel the task, its arguments and the entry's table.
        block = np.array([0, *task, len(task), scratch_bytes, *places], np.int64)
        scratch = np.empty(scratch_bytes + 64, np.uint8)
        start, aligned = _address(block), -(-_address(scratch) // 64) * 64
        status = _entries[kernel](start + 8 * (1 + len(task)), start + 8, aligned, start)
        if status:
            raise RuntimeError(f"a task of {body.__name__} failed, with the status {status}")
        self.tasks_run += 1

"""Linux's calls for placing pages on nodes and for finding them. A refusal is an OSError."""

import ctypes
import errno
import os
import platform
import sys
from collections import Counter
from collections.abc import Iterable

import numpy as np

from schedulers.compiled.native import CPU_LIMIT, bit_set
from schedulers.machine.memory import PAGE

PREFERRED, INTERLEAVE = 1, 3  # the policies of mbind(2)
_SAMPLES = 256
_NUMBERS = {
    "x86_64": {"mbind": 237, "move_pages": 279},
    "aarch64": {"mbind": 235, "move_pages": 239},
    "ppc64le": {"mbind": 259, "move_pages": 301},
}

libc = ctypes.CDLL(None, use_errno=True)


def _call(name: str, *arguments: int) -> None:
    if sys.platform != "linux" or platform.machine() not in _NUMBERS:
        raise OSError(errno.ENOSYS, f"{name}: not on this system")
    if libc.syscall(*map(ctypes.c_long, (_NUMBERS[platform.machine()][name], *arguments))) < 0:
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")


def bind(array: np.ndarray, policy: int, nodes: Iterable[int]) -> None:
    """Set where the pages of an untouched array will go. It must start on a page."""
    mask = bit_set(nodes)
    _call("mbind", array.ctypes.data, array.nbytes, policy, mask.ctypes.data, CPU_LIMIT, 0)


def census(arrays: Iterable[np.ndarray]) -> Counter[int]:
    """Estimate from a sample how many pages of the arrays this process has on each node."""
    found: Counter[int] = Counter()
    for array in arrays:
        if not array.nbytes:
            continue
        # An odd step, so that the sample does not fall in time with interleaving.
        first, step = array.ctypes.data, array.nbytes // PAGE // _SAMPLES | 1
        pages = np.arange(first - first % PAGE, first + array.nbytes, step * PAGE)
        nodes = np.empty(len(pages), np.int32)
        _call("move_pages", 0, len(pages), pages.ctypes.data, 0, nodes.ctypes.data, 0)
        for node, count in enumerate(np.bincount(nodes[nodes >= 0]).tolist()):
            found[node] += count * step
    return +found

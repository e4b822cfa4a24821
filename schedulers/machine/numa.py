"""Linux's calls for placing pages on nodes, finding them and sharing them.

The C library has no wrapper for some of them. A refusal is an OSError.
"""

import ctypes
import errno
import os
import platform
import sys
from collections import Counter
from collections.abc import Iterable

import numpy as np

from schedulers.compiled.native import CPU_LIMIT, bit_set
from schedulers.machine.memory import PAGE, pages_of

DEFAULT, PREFERRED, INTERLEAVE = 0, 1, 3  # the policies of mbind(2)
_MOVE, _COLD = 2, 20  # MPOL_MF_MOVE and MADV_COLD
_SAMPLES = 256
_CLOSE_ON_EXEC = 1  # MFD_CLOEXEC
_NUMBERS = {
    "x86_64": {"mbind": 237, "move_pages": 279, "memfd_create": 319},
    "aarch64": {"mbind": 235, "move_pages": 239, "memfd_create": 279},
    "ppc64le": {"mbind": 259, "move_pages": 301, "memfd_create": 360},
}

libc = ctypes.CDLL(None, use_errno=True)


def _call(name: str, *arguments: int) -> int:
    if sys.platform != "linux" or platform.machine() not in _NUMBERS:
        raise OSError(errno.ENOSYS, f"{name}: not on this system")
    result = libc.syscall(*map(ctypes.c_long, (_NUMBERS[platform.machine()][name], *arguments)))
    if result < 0:
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")
    return int(result)


def memory_file(name: str) -> int:
    """Return the descriptor of a new file in memory. Unlike one on a disk, it obeys `bind`.

    A Python built against an old C library, as conda-forge's is, lacks `os.memfd_create`.
    """
    if hasattr(os, "memfd_create"):
        return os.memfd_create(name)
    text = ctypes.create_string_buffer(name.encode())
    return _call("memfd_create", ctypes.addressof(text), _CLOSE_ON_EXEC)


def bind(array: np.ndarray, policy: int, nodes: Iterable[int]) -> None:
    """Set where the pages of an array will go, and move those that exist. It starts on a page."""
    bind_span(array.ctypes.data, array.nbytes, policy, nodes)


def bind_span(address: int, size: int, policy: int, nodes: Iterable[int]) -> None:
    """Do as `bind` does, for the bytes at an address."""
    mask = bit_set(nodes)
    _call("mbind", address, size, policy, mask.ctypes.data, CPU_LIMIT, _MOVE * (policy != DEFAULT))


def split_huge_page(address: int) -> None:
    """Break up the huge page, if any, that holds this page, since `bind` would move it whole.

    Since Linux 5.4 that is a side effect of MADV_COLD on a part of it. No content changes.
    """
    if sys.platform == "linux":
        libc.madvise(ctypes.c_void_p(address), ctypes.c_size_t(PAGE), _COLD)


def nodes_of(pages: np.ndarray) -> np.ndarray:
    """Return the node of the page at each address, or -1 where this process has none."""
    nodes = np.empty(len(pages), np.int32)
    _call("move_pages", 0, len(pages), pages.ctypes.data, 0, nodes.ctypes.data, 0)
    return nodes.clip(-1)


def sample(array: np.ndarray, most: int, of_others: bool = False) -> tuple[np.ndarray, int]:
    """Return the addresses of about `most` of an array's pages, or all, and the pages between.

    With `of_others`, other processes may have made the pages. Linux reports only those that this
    process has touched, so we read a byte of each that exists.
    """
    # An odd step, so that the sample does not fall in time with interleaving.
    first, step = array.ctypes.data, array.nbytes // PAGE // most | 1
    pages = np.arange(first - first % PAGE, first + array.nbytes, step * PAGE)
    if of_others and (mapping := pages_of(array)) is not None:
        skip, offsets = first - mapping.address, (pages - first).clip(0)
        edges = mapping.used(skip, skip + array.nbytes).ravel() - skip
        array.view(np.uint8)[offsets[np.searchsorted(edges, offsets, "right") % 2 == 1]].sum()
    return pages, step


def census(arrays: Iterable[np.ndarray], of_others: bool = False) -> Counter[int]:
    """Estimate from a `sample` how many pages of the arrays are on each node."""
    found: Counter[int] = Counter()
    for array in arrays:
        if not array.nbytes:
            continue
        pages, step = sample(array, _SAMPLES, of_others)
        nodes = nodes_of(pages)
        for node, count in enumerate(np.bincount(nodes[nodes >= 0]).tolist()):
            found[node] += count * step
    return +found

"""The homes of real arrays: those that were asked for, and those that the kernel reports."""

import contextlib
import weakref
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from schedulers.machine import numa
from schedulers.machine.memory import PAGE, pages_of, round_up
from schedulers.policies.homes import EVERYWHERE, NOWHERE

NO_HOMES = np.empty((0, 2), np.int64)
_MOST_SPANS = 4096  # of one array: each is a mapping, of which Linux allows a process 65,530


@dataclass
class Wish:
    """The homes that were asked for the bytes from `address` on."""

    address: int
    size: int
    rows: np.ndarray  # (first byte, group)
    mirrors: list[np.ndarray] = field(default_factory=list)  # its bytes, for the other nodes

    @property
    def everywhere(self) -> bool:
        return self.rows[0, 1] == EVERYWHERE


def _owner(array: np.ndarray) -> np.ndarray:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


class Wishes:
    """The wishes for arrays that still exist. One holds for every view of its array's memory."""

    def __init__(self) -> None:
        self._by_owner: dict[int, list[Wish]] = {}

    def __bool__(self) -> bool:
        return bool(self._by_owner)

    def add(self, array: np.ndarray, rows: np.ndarray) -> Wish:
        """Record rows of (first element, group), in the place of wishes for the same memory."""
        owner = _owner(array)
        if id(owner) not in self._by_owner:
            weakref.finalize(owner, self._by_owner.pop, id(owner), None)
        wish = Wish(array.ctypes.data, array.nbytes, rows * (array.itemsize, 1))
        others = self._by_owner.get(id(owner), [])
        self._by_owner[id(owner)] = [old for old in others if not _meets(old, array)] + [wish]
        return wish

    def of(self, array: np.ndarray) -> Wish | None:
        """Return the wish that concerns an array, if there is one."""
        wishes = self._by_owner.get(id(_owner(array)), ())
        return next((wish for wish in wishes if _meets(wish, array)), None)

    def groups(self, array: np.ndarray) -> np.ndarray:
        """Return an array's rows of (first element, group)."""
        if (wish := self.of(array)) is None:
            return NO_HOMES
        rows = np.vstack([wish.rows, [wish.size, NOWHERE]])
        rows[:, 0] = (rows[:, 0] + wish.address - array.ctypes.data).clip(0) // array.itemsize
        return rows[(rows[:, 0] < array.size) & (np.diff(rows[:, 0], append=array.size) > 0)]


def _meets(wish: Wish, array: np.ndarray) -> bool:
    return -array.nbytes < array.ctypes.data - wish.address < wish.size


def checked_groups(array: np.ndarray, first: Any, groups: Any) -> np.ndarray:
    """Return the arguments of `Scheduler.give_homes` as rows, or raise ValueError."""
    first = np.asarray(first)
    groups = np.arange(first.size) if groups is None else np.asarray(groups)
    if not array.flags.c_contiguous:
        raise ValueError("only a contiguous array can be given homes")
    if first.ndim != 1 or groups.shape != first.shape:
        raise ValueError("homes need a list of first elements, and as many groups")
    if first.size and not {first.dtype.kind, groups.dtype.kind} <= {"i", "u"}:
        raise ValueError("the first elements and the groups of homes must be whole numbers")
    rows = np.stack([first, groups], axis=1).astype(np.int64)
    if (rows < 0).any() or (np.diff(rows[:, 0], append=array.size) < 0).any():
        raise ValueError(
            f"the first elements of homes must ascend from 0 to at most {array.size}, "
            "and no group may be negative"
        )
    return rows


def bind_homes(array: np.ndarray, homes: np.ndarray) -> None:
    """Put an array's pages on the nodes in rows of (first element, node). Raises OSError.

    A page goes with the element in its middle. Of an array that shares its first and last page with
    other data, those two stay where they are.
    """
    address, ours = array.ctypes.data, pages_of(array) is not None
    low = round_up(address, PAGE)
    high = (address + array.nbytes + (PAGE - 1) * ours) // PAGE * PAGE
    starts = ((address + homes[:, 0] * array.itemsize + PAGE // 2) // PAGE * PAGE).clip(low, high)
    nodes = homes[:, 1]
    kept = np.diff(starts, append=high) > 0
    starts, nodes = starts[kept], nodes[kept]
    kept = np.flatnonzero(np.diff(nodes, prepend=-1))
    if len(kept) > _MOST_SPANS:  # then whole runs of pieces share a home
        kept = kept[:: -(-len(kept) // _MOST_SPANS) | 1]
    starts, nodes = starts[kept], nodes[kept]
    if len(starts) and not ours:  # the C library will hand this memory out again
        weakref.finalize(_owner(array), _unbind, low, high - low).atexit = False
    for start in starts.tolist():
        numa.split_huge_page(start)
    sizes = np.diff(starts, append=high)
    for start, size, node in zip(starts.tolist(), sizes.tolist(), nodes.tolist(), strict=True):
        numa.bind_span(start, size, numa.PREFERRED, [node])


def _unbind(address: int, size: int) -> None:
    with contextlib.suppress(OSError):
        numa.bind_span(address, size, numa.DEFAULT, [])


def found_homes(array: np.ndarray, most: int, of_others: bool = False) -> np.ndarray:
    """Return rows of (first element, node) from the kernel's record of about `most` pages.

    With `of_others`, other processes may have made the pages. Raises OSError.
    """
    if not array.nbytes:
        return NO_HOMES
    pages = numa.sample(array, most, of_others)[0]
    offsets = (pages - array.ctypes.data).clip(0)
    nodes = numa.nodes_of(pages)
    changes = np.flatnonzero(np.diff(nodes, prepend=NOWHERE))
    return np.stack([offsets[changes] // array.itemsize, nodes[changes]], axis=1)

"""Packed monomials, and a hash table that numbers them.

A packed monomial is a row of uint64: a hash, then the exponents, 16 bits each.

    | hash | x4 x3 x2 x1 | x8 x7 x6 x5 | ...

The hash is linear in the exponents, so adding two rows word by word multiplies the monomials, hash
included. No field overflows as long as degrees stay within `MAXIMUM_DEGREE`.
"""

import functools

import numpy as np

from gbla.support.memory import require_memory
from schedulers.compiled.jit import compiled, internal

MAXIMUM_DEGREE = 2**16 - 1
_FIELDS = 4  # exponents in a word


@functools.cache
def _weights(variables: int) -> np.ndarray:
    return np.random.PCG64(0).random_raw(variables)


def pack(exponents: np.ndarray) -> np.ndarray:
    """Pack each row of exponents."""
    count, variables = exponents.shape
    packed = np.zeros((count, 1 + -(-variables // _FIELDS)), np.uint64)
    packed[:, 0] = exponents.astype(np.uint64) @ _weights(variables)
    packed.view(np.uint16)[:, _FIELDS : _FIELDS + variables] = exponents
    return packed


def unpack(packed: np.ndarray, variables: int) -> np.ndarray:
    """Return the exponents of packed monomials, as int32."""
    return packed.view(np.uint16)[:, _FIELDS : _FIELDS + variables].astype(np.int32, order="C")


def descending(exponents: np.ndarray) -> np.ndarray:
    """Return the stable permutation that sorts monomials in grevlex, the largest first."""
    return np.lexsort((*pack(exponents).T[1:], -exponents.sum(axis=1)))


@internal(inline="always")
def intern(slots: np.ndarray, packed: np.ndarray, count: int) -> int:
    """Return the number of the monomial `packed[count]`, which is `count` if it is new.

    `slots` is open-addressed, has a power of two for its length, and holds numbers or -1.
    """
    last = len(slots) - 1
    slot = np.int64(packed[count, 0] >> np.uint64(32)) & last
    while slots[slot] >= 0:
        number = slots[slot]
        difference = np.uint64(0)
        for word in range(packed.shape[1]):
            difference |= packed[number, word] ^ packed[count, word]
        if difference == 0:
            return number
        slot = (slot + 1) & last
    slots[slot] = count
    return count


@compiled
def _insert(
    slots: np.ndarray, packed: np.ndarray, count: int, monomials: np.ndarray, numbers: np.ndarray
) -> int:
    for index in range(len(monomials)):
        for word in range(packed.shape[1]):
            packed[count, word] = monomials[index, word]
        numbers[index] = intern(slots, packed, count)
        count += numbers[index] == count
    return count


class MonomialTable:
    """Numbers distinct monomials 0, 1, 2, ... in the order in which they arrive."""

    def __init__(self, variables: int) -> None:
        self.variables = variables
        self.count = 0
        self.packed = pack(np.zeros((0, variables), np.int32))  # the first `count` rows are in use
        self.slots = np.zeros(0, np.int32)

    def reserve(self, more: int) -> None:
        """Make room for `more` new monomials."""
        if self.count + more < len(self.packed):
            return
        capacity = 2 << (self.count + more).bit_length()
        words = self.packed.shape[1]
        require_memory(capacity * (8 * words + 8), f"a table of {self.count + more} monomials")
        old, self.count = self.packed[: self.count], 0
        self.packed = np.empty((capacity, words), np.uint64)
        self.slots = np.full(2 * capacity, -1, np.int32)
        self.insert(old)

    def insert(self, monomials: np.ndarray) -> np.ndarray:
        """Return the numbers (uint32) of packed monomials, adding those that are new."""
        self.reserve(len(monomials))
        numbers = np.empty(len(monomials), np.uint32)
        self.count = _insert(self.slots, self.packed, self.count, monomials, numbers)
        return numbers

    def exponents(self, first: int = 0) -> np.ndarray:
        """Return the exponents of the monomials from number `first` on."""
        return unpack(self.packed[first : self.count], self.variables)

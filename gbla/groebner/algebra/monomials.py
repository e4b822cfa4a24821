"""Packed monomials, and a hash table that numbers them.

A packed monomial is a row of uint64: a hash, then the exponents, 16 bits each.

    | hash | x4 x3 x2 x1 | x8 x7 x6 x5 | ...

The hash is linear in the exponents, so adding two rows word by word multiplies the monomials, hash
included. No field overflows as long as degrees stay within `MAXIMUM_DEGREE`.
"""

import functools

import numpy as np

from schedulers.compiled.jit import compiled, internal
from schedulers.support.memory import TooLargeError, require_memory

MAXIMUM_DEGREE = 2**16 - 1
_FIELDS = 4  # exponents in a word
_MOST_MONOMIALS = 2**31  # their numbers are int32
_PER_CALL = 2**20  # monomials for one call of compiled code, which no signal interrupts


@functools.cache
def _weights(variables: int) -> np.ndarray:
    return np.random.PCG64(0).random_raw(variables)


@compiled
def _pack(exponents: np.ndarray, weights: np.ndarray, packed: np.ndarray) -> None:
    for index in range(len(exponents)):
        for variable in range(len(weights)):
            exponent = np.uint64(exponents[index, variable])
            packed[index, 0] += exponent * weights[variable]
            packed[index, 1 + variable // _FIELDS] |= exponent << np.uint64(variable % _FIELDS * 16)


def pack(exponents: np.ndarray) -> np.ndarray:
    """Pack each row of exponents."""
    count, variables = exponents.shape
    packed = np.zeros((count, 1 + -(-variables // _FIELDS)), np.uint64)
    _pack(np.ascontiguousarray(exponents, np.int32), _weights(variables), packed)
    return packed


def unpack(packed: np.ndarray, variables: int) -> np.ndarray:
    """Return the exponents of packed monomials, as int32."""
    return packed.view(np.uint16)[:, _FIELDS : _FIELDS + variables].astype(np.int32, order="C")


@compiled
def _sorting_keys(exponents: np.ndarray) -> np.ndarray:
    """Return uint64 keys [word, monomial] that ascend as grevlex descends, the last word first.

    The fields are as narrow as the highest degree allows, so one or two words usually suffice.
    """
    count, variables = exponents.shape
    degrees = np.zeros(count, np.int64)
    highest, bits = 0, 1
    for index in range(count):
        for variable in range(variables):
            degrees[index] += exponents[index, variable]
        highest = max(highest, degrees[index])
    while highest >> bits:
        bits += 1
    fields = 64 // bits
    keys = np.zeros(((variables - 1) // fields + 1, count), np.uint64)
    for index in range(count):
        word, place = 0, 0
        for variable in range(1, variables + 1):  # the first exponent follows from the degree
            value = exponents[index, variable] if variable < variables else highest - degrees[index]
            keys[word, index] |= np.uint64(value) << np.uint64(place * bits)
            word, place = (word, place + 1) if place + 1 < fields else (word + 1, 0)
    return keys


def descending(exponents: np.ndarray) -> np.ndarray:
    """Return the stable permutation that sorts monomials in grevlex, the largest first."""
    order = np.arange(len(exponents))
    shift = np.uint64(len(exponents).bit_length())
    places = np.arange(len(exponents), dtype=np.uint64)
    # A radix sort, with each digit's place below it: NumPy sorts plain integers several times as
    # fast as it sorts stably, and a signal is acted on between the passes.
    for key in _sorting_keys(np.ascontiguousarray(exponents, np.int32)):
        while key.any():
            digits = np.sort(key[order] << shift | places)
            order = order[(digits & np.uint64(2 ** int(shift) - 1)).view(np.int64)]
            key >>= np.uint64(64) - shift
    return order


@internal(inline="always")
def _slot_of(slots: np.ndarray, packed: np.ndarray, monomials: np.ndarray, index: int) -> int:
    """Return the slot that holds the number of `monomials[index]`, or else the one that should.

    `slots` is open-addressed, has a power of two for its length, and holds numbers or -1.
    """
    last = len(slots) - 1
    slot = np.int64(monomials[index, 0] >> np.uint64(32)) & last
    while slots[slot] >= 0:
        number = slots[slot]
        difference = np.uint64(0)
        for word in range(packed.shape[1]):
            difference |= packed[number, word] ^ monomials[index, word]
        if difference == 0:
            break
        slot = (slot + 1) & last
    return int(slot)


@internal(inline="always")
def look_up(slots: np.ndarray, packed: np.ndarray, monomials: np.ndarray, index: int) -> int:
    """Return the number of `monomials[index]` in a table, or -1."""
    return slots[_slot_of(slots, packed, monomials, index)]


@compiled
def _number(
    slots: np.ndarray,
    packed: np.ndarray,
    count: int,
    monomials: np.ndarray,
    numbers: np.ndarray,
    adding: bool,
) -> int:
    """Write the monomials' numbers, and return the table's count. One not added gets -1."""
    for index in range(len(monomials)):
        slot = _slot_of(slots, packed, monomials, index)
        if adding and slots[slot] < 0:
            for word in range(packed.shape[1]):
                packed[count, word] = monomials[index, word]
            slots[slot] = count
            count += 1
        numbers[index] = slots[slot]
    return count


class MonomialTable:
    """Numbers distinct monomials 0, 1, 2, ... in the order in which they arrive."""

    def __init__(self, variables: int) -> None:
        self.variables = variables
        self.count = 0
        self.packed = pack(np.zeros((0, variables), np.int32))  # the first `count` rows are in use
        self.slots = np.full(1, -1, np.int32)

    @classmethod
    def of(cls, exponents: np.ndarray) -> "MonomialTable":
        """Return the table of these monomials."""
        table = cls(exponents.shape[1])
        table.insert(pack(exponents))
        return table

    def _reserve(self, more: int) -> None:
        """Make room for `more` new monomials."""
        if self.count + more <= len(self.packed):
            return
        capacity = 1 << (self.count + more).bit_length()
        if capacity > _MOST_MONOMIALS:
            raise TooLargeError(f"a table holds fewer than {_MOST_MONOMIALS} monomials")
        words = self.packed.shape[1]
        require_memory(capacity * (8 * words + 8), f"a table of {self.count + more} monomials")
        old, self.count = self.packed[: self.count], 0
        self.packed = np.empty((capacity, words), np.uint64)
        self.slots = np.full(2 * capacity, -1, np.int32)
        self._numbers(old, adding=True)

    def _numbers(self, monomials: np.ndarray, adding: bool) -> np.ndarray:
        numbers = np.empty(len(monomials), np.int32)
        for first in range(0, len(monomials), _PER_CALL):
            part = monomials[first : first + _PER_CALL], numbers[first : first + _PER_CALL]
            self.count = _number(self.slots, self.packed, self.count, *part, adding)
        return numbers

    def insert(self, monomials: np.ndarray) -> np.ndarray:
        """Return the numbers (uint32) of packed monomials, adding those that are new."""
        self._reserve(len(monomials))
        return self._numbers(monomials, adding=True).view(np.uint32)

    def find(self, monomials: np.ndarray) -> np.ndarray:
        """Return the numbers (int32) of packed monomials, with -1 for those not in the table."""
        return self._numbers(monomials, adding=False)

    def exponents(self, first: int = 0) -> np.ndarray:
        """Return the exponents of the monomials from number `first` on."""
        return unpack(self.packed[first : self.count], self.variables)

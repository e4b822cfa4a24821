"""Divisibility among monomials, each a row of int32 exponents.

A monomial's mask has a bit for each of "x1 ≥ 1", "x1 ≥ 2", ..., as many as fit in 64. A divisor's
mask is a subset of its multiple's, which settles most questions in one instruction, and the mask of
a least common multiple is the union of the masks.
"""

import numpy as np

from schedulers.compiled.jit import compiled, internal


@compiled
def masks_of(monomials: np.ndarray) -> np.ndarray:
    """Return the mask of each monomial, as int64."""
    count, variables = monomials.shape
    bits = max(1, min(32, 64 // variables))
    masks = np.empty(count, np.int64)
    for index in range(count):
        mask = 0
        for variable in range(variables):
            mask |= ((1 << min(monomials[index, variable], bits)) - 1) << (variable * bits & 63)
        masks[index] = mask
    return masks


@internal(inline="always")
def divides(divisors: np.ndarray, divisor: int, multiples: np.ndarray, multiple: int) -> bool:
    """Return whether row `divisor` of `divisors` divides row `multiple` of `multiples`."""
    signs = 0
    for variable in range(divisors.shape[1]):
        signs |= multiples[multiple, variable] - divisors[divisor, variable]
    return signs >= 0


@compiled
def _first_divisors(
    divisors: np.ndarray, divisor_masks: np.ndarray, monomials: np.ndarray, masks: np.ndarray
) -> np.ndarray:
    found = np.empty(len(monomials), np.int64)
    for index in range(len(monomials)):
        absent = ~masks[index]
        found[index] = -1
        for divisor in range(len(divisors)):
            if divisor_masks[divisor] & absent == 0:  # noqa: SIM102 (`and` compiles to slower code)
                if divides(divisors, divisor, monomials, index):
                    found[index] = divisor
                    break
    return found


class Divisors:
    """A list of monomials, each with a label, to be searched in order."""

    def __init__(self, monomials: np.ndarray, labels: np.ndarray) -> None:
        self._monomials = np.ascontiguousarray(monomials, np.int32)
        self._masks = masks_of(self._monomials)
        self._labels = np.append(labels, -1)

    def first(self, monomials: np.ndarray) -> np.ndarray:
        """Return for each monomial the label of its first divisor, or -1."""
        monomials = np.ascontiguousarray(monomials, np.int32)
        found = _first_divisors(self._monomials, self._masks, monomials, masks_of(monomials))
        return self._labels[found]


@compiled
def minimal_quotients(others: np.ndarray, monomial: np.ndarray) -> np.ndarray:
    """Return which `others` give the minimal generators of the ideal quotient others : monomial.

    Those are the `other` whose lcm(other, monomial) is a multiple of no other such lcm. Among equal
    ones the first is taken.
    """
    count, variables = others.shape
    quotients = np.empty((count, variables), np.int32)
    degrees = np.empty(count, np.int64)
    waiting = np.empty(count, np.int64)
    for index in range(count):
        degree = 0
        for variable in range(variables):
            quotients[index, variable] = max(others[index, variable] - monomial[variable], 0)
            degree += quotients[index, variable]
        degrees[index], waiting[index] = degree, index
    masks = masks_of(quotients)
    minimal = np.empty(count, np.int64)
    found = 0
    while count:
        best = waiting[0]
        for place in range(count):
            if degrees[waiting[place]] < degrees[best]:
                best = waiting[place]
        minimal[found] = best
        found += 1
        left = 0
        for place in range(count):
            index = waiting[place]
            if masks[best] & ~masks[index] == 0:  # noqa: SIM102
                if divides(quotients, best, quotients, index):
                    continue
            waiting[left] = index
            left += 1
        count = left
    return minimal[:found]

"""The critical pairs of F4, kept few by the criteria of Gebauer and Möller."""

import numpy as np

from gbla.groebner.algebra.divisibility import divides, masks_of, minimal_quotients
from gbla.groebner.algebra.step import Multiples
from schedulers.compiled.jit import compiled


@compiled
def _drop_chained(pairs: np.ndarray, leads: np.ndarray, masks: np.ndarray, new: int) -> int:
    """Move to the front the pairs that `new` does not make needless, and return their number.

    A pair is needless if the new lead divides its lcm, and has a smaller lcm with both its members.
    """
    kept = 0
    for index in range(len(pairs)):
        left, right = pairs[index, 0], pairs[index, 1]
        if masks[new] & ~(masks[left] | masks[right]) == 0:
            divisible, left_smaller, right_smaller = True, False, False
            for variable in range(leads.shape[1]):
                common = max(leads[left, variable], leads[right, variable])
                divisible &= leads[new, variable] <= common
                left_smaller |= max(leads[left, variable], leads[new, variable]) < common
                right_smaller |= max(leads[right, variable], leads[new, variable]) < common
            if divisible and left_smaller and right_smaller:
                continue
        pairs[kept, 0], pairs[kept, 1] = left, right
        kept += 1
    return kept


@compiled
def _replace_multiples(minimal: np.ndarray, leads: np.ndarray, masks: np.ndarray, new: int) -> int:
    """Move to the front the elements whose lead `new` does not divide, and return their number."""
    kept = 0
    for element in minimal:
        if masks[new] & ~masks[element] == 0:  # noqa: SIM102
            if divides(leads, new, leads, element):
                continue
        minimal[kept] = element
        kept += 1
    return kept


class Pairs:
    """The pairs still to be reduced, and the `minimal` elements: no other lead divides theirs."""

    def __init__(self) -> None:
        self.minimal = np.empty(0, np.int64)
        self.waiting = np.empty((0, 2), np.int64)

    def __len__(self) -> int:
        return len(self.waiting)

    def update(self, leads: np.ndarray, elements: np.ndarray) -> None:
        """Take in new elements, by descending leads, of which no older lead divides any."""
        masks = masks_of(leads)
        for new in elements.tolist():
            kept = _drop_chained(self.waiting, leads, masks, new)
            partners = self.minimal[minimal_quotients(leads.take(self.minimal, 0), leads[new])]
            partners = partners[np.minimum(leads[partners], leads[new]).any(axis=1)]  # not coprime
            fresh = np.column_stack((partners, np.full_like(partners, new)))
            self.waiting = np.concatenate((self.waiting[:kept], fresh))
            kept = _replace_multiples(self.minimal, leads, masks, new)
            self.minimal = np.append(self.minimal[:kept], new)
        if not leads[elements].any(axis=1).all():  # the basis holds 1
            self.waiting = self.waiting[:0]

    def select(self, leads: np.ndarray) -> Multiples:
        """Remove the pairs of the lowest degree, and return their halves, each once."""
        common = leads[self.waiting].max(axis=1)
        degrees = common.sum(axis=1)
        lowest = degrees == degrees.min()
        halves = np.column_stack((common[lowest].repeat(2, axis=0), self.waiting[lowest].ravel()))
        halves = np.unique(halves, axis=0)
        self.waiting = self.waiting[~lowest]
        return Multiples(halves[:, -1], halves[:, :-1].astype(np.int32))

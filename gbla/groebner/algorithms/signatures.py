"""The signatures of F5, and its criteria.

A polynomial a·f_i + (multiples of f_1, ..., f_{i-1}) has the signature (i, leading monomial of a).
Signatures are ordered by i first. A matrix needs at most one row of each signature, and none if

- the monomial is a leading monomial of the ideal of f_1, ..., f_{i-1} (the F5 criterion), or
- the signature is a multiple of one whose row has reduced to zero (the syzygy criterion).

Of the multiples of basis elements that have a signature, the row is the one with the smallest
leading monomial: that which the earlier degrees have reduced furthest (the rewriting criterion).

A signature is stored as its exponents followed by i and `LAST_GENERATOR` - i. So plain divisibility
holds only within one generator, while exponents followed by i + 1 and 0 divide the signatures of
all generators after i: one list of divisors serves the three criteria.
"""

import numpy as np

from gbla.groebner.algebra.divisibility import Divisors, minimal_quotients
from gbla.groebner.algebra.step import Multiples

LAST_GENERATOR = 2**30


def generator_signatures(count: int, variables: int) -> np.ndarray:
    """Return the signatures (i, 1) of the generators."""
    signatures = np.zeros((count, variables + 2), np.int32)
    signatures[:, -2] = np.arange(count)
    signatures[:, -1] = LAST_GENERATOR - signatures[:, -2]
    return signatures


def ranks(signatures: np.ndarray) -> np.ndarray:
    """Number signatures of one degree in ascending order, equal ones alike."""
    keys = np.column_stack((signatures[:, -2], -signatures[:, -3::-1]))
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def signatures_of(rows: Multiples, leads: np.ndarray, signatures: np.ndarray) -> np.ndarray:
    """Return the signatures of multiples, given the leads and signatures of their polynomials."""
    products = signatures[rows.polynomials]
    products[:, :-2] += rows.leads - leads[rows.polynomials]
    return products


class Criteria:
    """Which rows the next matrix takes, given the basis so far.

    `leads` and `signatures` cover the whole store, of which `elements` are the basis. Among
    multiples with one lead, that of the element with the smallest ratio signature/lead has the
    smallest signature; among those with one signature, the largest ratio has the smallest lead.
    """

    def __init__(
        self, leads: np.ndarray, signatures: np.ndarray, elements: np.ndarray, syzygies: np.ndarray
    ) -> None:
        self._leads, self._signatures = leads, signatures
        ratios = signatures.copy()
        ratios[:, :-2] -= leads
        self._ratio = ranks(ratios)
        self._elements = elements = elements[np.argsort(self._ratio[elements], kind="stable")]
        self._by_lead = Divisors(leads[elements], elements)
        later = signatures[elements, -2] + 1
        principal = np.column_stack((leads[elements], later, np.zeros_like(later)))
        needless = np.concatenate((principal, syzygies))
        self._by_signature = Divisors(
            np.concatenate((needless, signatures[elements[::-1]])),
            np.concatenate((np.full(len(needless), -1), elements[::-1])),
        )

    def _admits(self, rows: Multiples) -> np.ndarray:
        rewriters = self._by_signature.first(signatures_of(rows, self._leads, self._signatures))
        return (rewriters >= 0) & (self._ratio[rewriters] == self._ratio[rows.polynomials])

    def reducers(self, monomials: np.ndarray) -> np.ndarray:
        """Return for each monomial the element whose multiple has the smallest signature, or -1.

        If the criteria reject that multiple, a row of yet smaller signature will come to have this
        leading monomial during the reduction, and no reducer is needed.
        """
        reducers = self._by_lead.first(monomials)
        found = np.flatnonzero(reducers >= 0)
        reducers[found[~self._admits(Multiples(reducers[found], monomials[found]))]] = -1
        return reducers

    def critical_rows(self) -> Multiples:
        """Return the least multiples that pass the criteria and that a smaller signature reduces.

        They are the larger halves of the critical pairs, of every degree, one for each signature.
        """
        leads, ratios = self._leads[self._elements], self._ratio[self._elements]
        common = [
            np.maximum(leads[minimal_quotients(leads[:smaller], lead)], lead)
            for lead, smaller in zip(leads, np.searchsorted(ratios, ratios), strict=True)
        ]
        owners = self._elements.repeat([len(each) for each in common])
        rows = Multiples(owners, np.concatenate([leads[:0], *common]))
        rows = rows.take(self._admits(rows))
        signatures = signatures_of(rows, self._leads, self._signatures)
        return rows.take(np.unique(signatures, axis=0, return_index=True)[1])

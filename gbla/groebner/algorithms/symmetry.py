"""The independent blocks of a matrix whose system has a symmetry."""

import dataclasses

import numpy as np

from gbla.groebner.algebra.step import Step


def has_weight(monomials: np.ndarray, symmetry: int | None, weight: int) -> np.ndarray:
    """Return which monomials have this weight; without a symmetry, all of them.

    The k-th variable has the weight k, so one that homogenises, the N-th, has the weight 0.
    """
    if symmetry is None:
        return np.ones(len(monomials), bool)
    return monomials @ np.arange(monomials.shape[1]) % symmetry == weight


def block_of(step: Step, symmetry: int | None, weight: int) -> Step:
    """Return the rows and the columns of one weight; without a symmetry, the step itself."""
    if symmetry is None:
        return step
    rows = step.take(np.flatnonzero(has_weight(step.rows.leads, symmetry, weight)))
    monomials = step.monomials[has_weight(step.monomials, symmetry, weight)]
    return dataclasses.replace(rows, monomials=monomials)

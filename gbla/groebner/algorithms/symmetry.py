"""The independent blocks of a matrix whose system has a symmetry."""

from typing import NamedTuple

import numpy as np

from gbla.groebner.algorithms.symbolic import Step
from gbla.matrix.matrix import Matrix


class Block(NamedTuple):
    """Some rows of a step, by index, and the step that they form on their own columns."""

    rows: np.ndarray
    step: Step


def block_of(step: Step, symmetry: int | None, weight: int) -> Block:
    """Return the rows and the columns of one weight; without a symmetry, all of them.

    The k-th variable has the weight k, so one that homogenises, the N-th, has the weight 0.
    """
    matrix, monomials = step
    if symmetry is None:
        return Block(np.arange(matrix.shape[0]), step)
    inside = monomials @ np.arange(monomials.shape[1]) % symmetry == weight
    chosen, lengths = inside[matrix.columns[matrix.row_start[:-1]]], np.diff(matrix.row_start)
    renumbered = (np.cumsum(inside) - 1).astype(np.uint32)
    part = Matrix(
        matrix.prime,
        (int(chosen.sum()), int(inside.sum())),
        np.concatenate(([0], np.cumsum(lengths[chosen]))),
        renumbered[matrix.columns[chosen.repeat(lengths)]],
        matrix.value_start[chosen],
        matrix.values,
    )
    return Block(np.flatnonzero(chosen), Step(part, monomials[inside]))

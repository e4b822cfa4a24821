"""Seeded dense arrays with the structures that a reduction must cope with."""

import numpy as np

# The sparsest rows that start in columns 0 and 2 are the second and the fourth.
SPLICED = [
    [1, 1, 1, 1, 1],
    [2, 0, 3, 0, 0],
    [0, 0, 0, 0, 0],
    [0, 0, 4, 0, 5],
    [0, 0, 6, 6, 6],
]


def sparse(random, prime, rows, columns, density):
    values = random.integers(prime, size=(rows, columns))
    return values * (random.random((rows, columns)) < density)


def low_rank(random, prime, rows, columns, rank, density=1.0):
    """Combinations of `rank` rows."""
    basis = sparse(random, prime, rank, columns, density)
    weights = sparse(random, prime, rows, rank, density)
    array = np.zeros((rows, columns), np.uint64)
    for weight, row in zip(weights.T.astype(np.uint64), basis.astype(np.uint64), strict=True):
        array = (array + np.outer(weight, row) % prime) % prime
    return array.astype(np.int64)


def nearly_triangular(random, prime, pivots, lower, free, density=0.1):
    """Like an F4 matrix, but shuffled and not monic, with empty, repeated and dependent rows."""
    columns = pivots + free
    leads = np.sort(random.permutation(columns)[:pivots])
    leads = np.concatenate([leads, random.choice(leads, lower if pivots else 0)])
    array = sparse(random, prime, len(leads), columns, density)
    array *= np.arange(columns) > leads[:, None]
    array[np.arange(len(leads)), leads] = random.integers(1, prime, len(leads))
    for row in range(pivots, len(leads), 2):
        first, second = random.integers(len(leads), size=2)
        array[row] = (
            array[first] * random.integers(2) + array[second] * random.integers(3)
        ) % prime
    return random.permutation(array)

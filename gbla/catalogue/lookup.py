"""Matrices by name: from the cache, or else generated and put there."""

import contextlib
import os
from pathlib import Path
from typing import Any

from gbla.catalogue import cache
from gbla.catalogue.archives import read_products, write_products
from gbla.catalogue.checksums import check, write_checked
from gbla.catalogue.generation import Generated, generate, warn
from gbla.catalogue.names import COMPACT, MatrixName, parse_name, rows_by_name
from gbla.formats.io import read_matrix
from gbla.matrix.matrix import Matrix
from gbla.support.primes import DEFAULT_PRIME, check_prime
from schedulers.support.memory import TooLargeError, memory_bound
from schedulers.support.streams import naming

COMPACT_NONZEROS = 2**25  # a larger matrix is kept as multiples of polynomials


def _path(name: MatrixName, prime: int | None, suffix: str = cache.WHOLE) -> Path:
    return cache.path_of(str(name), check_prime(DEFAULT_PRIME if prime is None else prime), suffix)


def cached_path(name: str, prime: int | None = None) -> Path | None:
    """Return the cache's file of this matrix, if it has one."""
    paths = (_path(parse_name(name), prime, suffix) for suffix in (cache.WHOLE, COMPACT))
    return next(filter(os.path.isfile, paths), None)


def _cached(name: str, prime: int | None) -> Matrix | None:
    """Return a matrix from the cache, unless its file is absent or damaged."""
    if (path := cached_path(name, prime)) is None:
        return None
    try:
        if path.suffix == COMPACT:
            return read_products(path)
        check(path)
        return read_matrix(path)
    except TooLargeError:
        raise
    except (ValueError, OSError) as error:
        warn(f"{error}; generating it again")
        with contextlib.suppress(OSError):
            path.unlink()
        return None


def keep(generated: Generated) -> None:
    """Put a matrix in the cache, or warn that it cannot be."""
    name, step, prime = generated.name, generated.step, generated.step.store.prime
    try:
        _path(name, prime).parent.mkdir(parents=True, exist_ok=True)
        if step.nonzeros > COMPACT_NONZEROS:
            write_products(_path(name, prime, COMPACT), prime, step.products())
        else:
            write_checked(step.matrix, _path(name, prime))
    except (ValueError, OSError) as error:
        warn(f"{name} is not cached ({error}); {cache.ADVICE}")


def rows_on_the_way(last: MatrixName) -> set[MatrixName]:
    """Return the rows of the paper that the run up to a matrix passes."""
    rows = (row for row in rows_by_name().values() if row.computation == last.computation)
    return {row for row in rows if (row.step, row.algorithm) <= (last.step, last.algorithm)}


def obtain(name: str, prime: int | None = None, **keywords: Any) -> Matrix:
    """Return the matrix of this name, modulo 65521 unless told otherwise.

    Generation takes the keywords of `echelon`, none of which changes the matrix, and shows its
    progress on standard error. It also caches the rows of the paper that it passes. An unwritable
    cache costs only a warning.
    """
    last = parse_name(name)
    with memory_bound(keywords.get("memory")):
        if (matrix := _cached(name, prime)) is not None:
            return matrix
        with cache.locked(_path(last, prime)):
            if (matrix := _cached(name, prime)) is not None:  # another process has made it
                return matrix
            others = [row for row in rows_on_the_way(last) if not cached_path(str(row), prime)]
            with naming(name):
                for generated in generate(last, prime, others, **keywords):
                    keep(generated)
                    if generated.name == last:
                        found = generated.step.matrix
                    del generated  # so that its step is freed before the next is made
            return found

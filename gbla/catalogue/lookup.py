"""Matrices by name: from the cache, or else generated and put there."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Any

from gbla.catalogue.cache import locked, path_of
from gbla.catalogue.generation import generate
from gbla.catalogue.names import parse_name
from gbla.formats.io import read_matrix, write_matrix
from gbla.matrix.matrix import Matrix
from gbla.support.memory import TooLargeError
from gbla.support.primes import DEFAULT_PRIME, check_prime


def _path(name: str, prime: int | None) -> Path:
    return path_of(str(parse_name(name)), check_prime(DEFAULT_PRIME if prime is None else prime))


def cached_path(name: str, prime: int | None = None) -> Path | None:
    """Return the cache's file of this matrix, if it has one."""
    path = _path(name, prime)
    return path if os.path.isfile(path) else None


def _cached(path: Path) -> Matrix | None:
    """Return the matrix in a file of the cache, unless it is absent or damaged."""
    try:
        return read_matrix(path) if os.path.isfile(path) else None
    except TooLargeError:
        raise
    except (ValueError, OSError) as error:
        print(f"warning: {error}; generating it again", file=sys.stderr)
        with contextlib.suppress(OSError):
            path.unlink()
        return None


def obtain(name: str, prime: int | None = None, **keywords: Any) -> Matrix:
    """Return the matrix of this name, modulo 65521 unless told otherwise.

    Generation takes the keywords of `echelon`, none of which changes the matrix, and shows its
    progress on standard error. An unwritable cache costs only a warning.
    """
    path = _path(name, prime)
    if (matrix := _cached(path)) is not None:
        return matrix
    with locked(path):
        if (matrix := _cached(path)) is not None:  # another process has made it meanwhile
            return matrix
        matrix = generate(parse_name(name), prime, **keywords)
        try:
            write_matrix(matrix, path)
        except (ValueError, OSError) as error:
            advice = "set GBLA_CACHE to a folder that can be written and has room"
            print(f"warning: {name} is not cached ({error}); {advice}", file=sys.stderr)
        return matrix

"""Our side of a comparison with peers, and FLINT's. This runs inside a measuring process."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments.store.csv_io import CsvRow
from gbla.api import echelon
from gbla.files import load, save
from gbla.groebner.algebra.polynomials import System
from gbla.groebner.algorithms.basis import groebner_basis
from gbla.groebner.systems.families import is_system_name, system_named
from gbla.groebner.systems.ms_reader import read_system
from gbla.groebner.systems.ms_writer import format_system
from gbla.inspection.verify import verify
from gbla.matrix.matrix import Matrix
from gbla.support.primes import DEFAULT_PRIME


class OurMatrix:
    def __init__(self, source: str, prime: int | None, keywords: dict[str, Any]) -> None:
        self._matrix, self._keywords = self._load(source, prime), keywords

    def _load(self, source: str, prime: int | None) -> Matrix:
        return load(source, prime)

    def expected(self) -> int:
        """Return the rank, verified independently of the kernels, since it judges the peers."""
        result = echelon(self._matrix)
        verify(self._matrix, result.matrix)
        return result.rank

    def export(self, path: Path) -> bool:
        """Write the matrix for the C GBLA. Return False if the prime is too large for it."""
        if self._matrix.prime < 2**16:
            save(self._matrix, path, "f1")
        return self._matrix.prime < 2**16

    def sample(self) -> CsvRow:
        result = echelon(self._matrix, **self._keywords)
        return {"answer": result.rank, "seconds": result.seconds}


def _dense(size: str, prime: int | None) -> np.ndarray:
    return np.random.default_rng(0).integers(0, prime or DEFAULT_PRIME, (int(size), int(size)))


class OurDense(OurMatrix):
    def _load(self, source: str, prime: int | None) -> Matrix:
        return Matrix.from_scipy(_dense(source, prime), prime or DEFAULT_PRIME)


class FlintDense:
    def __init__(self, size: str, prime: int | None, keywords: dict[str, Any]) -> None:
        import flint

        flint.ctx.threads = keywords.get("threads", 1)
        self._matrix = flint.nmod_mat(_dense(size, prime).tolist(), prime or DEFAULT_PRIME)
        self._reduced = keywords.get("reduced", False)

    def sample(self) -> CsvRow:
        began = time.perf_counter()
        rank = self._matrix.rref()[1] if self._reduced else self._matrix.rank()
        return {"answer": int(rank), "seconds": time.perf_counter() - began}


def load_system(source: str, prime: int | None) -> System:
    named = is_system_name(source) and not Path(source).is_file()
    return system_named(source, prime) if named else read_system(source, prime)


class OurSystem:
    def __init__(self, source: str, prime: int | None, keywords: dict[str, Any]) -> None:
        self._system = load_system(source, prime)
        self._keywords = {key: value for key, value in keywords.items() if key != "reduced"}

    def expected(self) -> int:
        return len(groebner_basis(self._system))

    def export(self, path: Path) -> bool:
        path.write_text(format_system(self._system), encoding="utf-8")
        return self._system.prime < 2**31

    def sample(self) -> CsvRow:
        basis = groebner_basis(self._system, **self._keywords)
        times = {"seconds": basis.seconds, "linear_algebra_seconds": basis.linear_algebra_seconds}
        return {"answer": len(basis), **times}

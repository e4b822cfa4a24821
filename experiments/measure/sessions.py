"""What runs inside a measuring process."""

import dataclasses
import gc
import gzip
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments.configuration import Configuration
from gbla.api import echelon
from gbla.files import load, save
from gbla.inspection.info import info
from gbla.inspection.verify import VerificationError, verify
from gbla.matrix.matrix import Matrix
from gbla.settings import Settings
from schedulers import registry
from schedulers.checks.attendance import shortfall
from schedulers.machine.topology import usable_cores

_CORNER = 1200  # rows of the matrix that warms a process up
_GZIP_DEFAULT = 6  # the level of the gzip program, which the paper used


def corner(matrix: Matrix) -> Matrix:
    """Return the rows that start last, and some others: small, yet built like the whole."""
    rows = np.flatnonzero(np.diff(matrix.row_start))
    if len(rows) <= _CORNER:
        return matrix
    rows = rows[np.argsort(matrix.leads[rows], kind="stable")]
    rows = np.concatenate([rows[: -_CORNER : len(rows) // 64], rows[-_CORNER:]])
    part = matrix.take(rows)  # which leaves the other rows of a large matrix unmade
    used, columns = np.unique(part.columns, return_inverse=True)
    return dataclasses.replace(
        part, shape=(len(rows), len(used)), columns=columns.astype(np.uint32)
    )


def _short_digest(result: Any) -> str:
    return "d-" + result.digest()[:16]


class Inspection:
    """Loads or generates a matrix, and finds out what all its runs have in common."""

    def __init__(self, source: str, prime: int | None) -> None:
        self._source, self._prime = source, prime
        self._matrix = load(source, prime)

    def structure(self) -> dict[str, Any]:
        del self._matrix
        began = time.perf_counter()
        self._matrix = load(self._source, self._prime)  # now without generating or compiling
        facts = {"load_seconds": round(time.perf_counter() - began, 3)}
        about = info(self._matrix, usable_cores())
        facts |= {key: about[key] for key in ("rows", "columns", "nonzeros", "prime")}
        facts |= {"known_pivots": about["known_pivots"]}
        return facts | {f"density_{p.lower()}": about["parts"][p]["density"] for p in "ABCD"}

    def reference(self) -> dict[str, Any]:
        """Reduce serially with the default settings: the answer that every run must give."""
        result = echelon(self._matrix)
        return {
            "reference_rank": result.rank,
            "reference_digest": _short_digest(result),
            "reference_seconds": result.seconds,
        }

    def storage(self) -> dict[str, Any]:
        """Write each format that can hold the prime, and time gzip on it."""
        facts: dict[str, Any] = {}
        for number, suffix in ((1, "f1"), (2, "gbm"))[self._matrix.prime >= 2**16 :]:
            with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as packed:
                path = Path(folder, f"matrix.{suffix}")
                save(self._matrix, path)
                facts[f"format{number}_bytes"] = path.stat().st_size
                with path.open("rb") as plain:
                    shutil.rmtree(folder)  # so that nothing stays if this process is killed
                    began = time.perf_counter()
                    with gzip.GzipFile("", "wb", _GZIP_DEFAULT, packed) as compressor:
                        shutil.copyfileobj(plain, compressor, 1 << 20)
                facts[f"format{number}_gzip_seconds"] = time.perf_counter() - began
                facts[f"format{number}_gzip_bytes"] = packed.tell()
        return facts


class Reduction:
    """One configuration: its matrix loaded, its workers started and its kernels run once."""

    def __init__(
        self, source: str, prime: int | None, configuration: Configuration, rehearse: bool
    ) -> None:
        self._matrix = load(source, prime)
        self._settings = dict(configuration.algorithm)
        self._scheduler = registry.create(
            configuration.scheduler, configuration.threads, **dict(configuration.options)
        )
        self._result: Any = None
        try:
            self._scheduler.start()
            self._warm_up(rehearse)
        except BaseException:
            self.close()
            raise

    def _echelon(self, matrix: Matrix, **changes: Any) -> Any:
        return echelon(matrix, scheduler=self._scheduler, **(self._settings | changes))

    def _warm_up(self, rehearse: bool) -> None:
        if rehearse:
            self._echelon(self._matrix)
        else:
            small = corner(self._matrix)
            chosen = Settings(**self._settings).forced_order
            for change in [{}] if chosen else [{"order": "standard"}, {"order": "new"}]:
                self._echelon(small, **change)
        gc.collect()
        gc.freeze()  # the libraries' objects, which a collection in mid-run would walk

    def reduce(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Reduce the matrix once, and return what a row of runs.csv says about the run."""
        self._scheduler.placement.seen_cpus[:] = 0  # where the workers were while warming up
        began, self._scheduler.graph_seconds = time.process_time(), 0.0
        self._result = result = self._echelon(self._matrix, **changes)
        return {
            "cpu_seconds": time.process_time() - began,
            "seconds": result.seconds,
            "graph_seconds": self._scheduler.graph_seconds,
            "rank": result.rank,
            **{f"{phase}_seconds": seconds for phase, seconds in result.timings.items()},
            "compile_seconds": round(result.setup["compile"], 4),
            "details": result.details,
        }

    def attendance(self) -> dict[str, Any]:
        """Compare the last run's workers and CPUs with those that were asked for."""
        shares_cores = self._scheduler.placement.shares_cores()
        missing = shortfall(self._scheduler, self._result.seconds)
        return {"shares_cores": shares_cores, "shortfall": missing}

    def verify(self) -> str:
        """Check the last result without reducing again. Return its fault, if it has one."""
        reduced, threads = self._settings.get("reduced", False), usable_cores()
        try:
            verify(self._matrix, self._result.matrix, reduced=reduced, threads=threads)
        except VerificationError as error:
            return str(error)
        return ""

    def finish(self) -> tuple[str, str | None]:
        """Return the last result's digest and trace."""
        return _short_digest(self._result), self._result.trace and self._result.trace.dumps()

    def close(self) -> None:
        self._scheduler.close()

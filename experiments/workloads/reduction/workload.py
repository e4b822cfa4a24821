"""Bringing a matrix to echelon form, as a workload."""

import dataclasses
import gzip
import shutil
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from experiments.workloads.base import Forecast, Workload
from experiments.workloads.reduction.forecast import forecast
from gbla.api import echelon
from gbla.files import load, save
from gbla.inspection.info import info
from gbla.inspection.verify import VerificationError, verify
from gbla.matrix.matrix import Matrix
from gbla.reduction.pipeline import choices
from gbla.reduction.splicing.splice import splice
from gbla.settings import SETTINGS, Settings
from schedulers.base import Scheduler
from schedulers.machine.topology import usable_cores
from schedulers.support.memory import TooLargeError

_CORNER = 1200  # rows of the matrix that warms a process up
_SMALL_D = 1 << 21  # entries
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


def size_of(source: str, prime: int | None) -> dict[str, Any]:
    """Return the facts that a forecast needs, or nothing if the matrix is too large to read."""
    try:
        matrix = load(source, prime)
    except TooLargeError:
        return {}
    size = dict(zip(("rows", "columns"), matrix.shape, strict=True))
    return size | {"nonzeros": matrix.nonzeros, "known_pivots": len(splice(matrix).pivot_rows)}


class Reduction(Workload):
    """`gbla.echelon` on one matrix. Its further parameters are the settings of the algorithm."""

    def __init__(self, matrix: str, prime: int | None = None, **settings: Any) -> None:
        self._source, self._prime, self._keywords = matrix, prime, settings
        self._settings = Settings(**settings)
        self._result: Any = None
        self._digested: tuple[list[np.ndarray] | None, str] = None, ""

    def load(self) -> None:
        self._matrix = load(self._source, self._prime)

    def prepare(self, scheduler: Scheduler) -> None:
        self._result = None  # or two results would be held at once

    def run(self, scheduler: Scheduler) -> dict[str, Any]:
        self._result = result = echelon(self._matrix, scheduler=scheduler, **self._keywords)
        details = {
            f"used_{key}" if key in SETTINGS and SETTINGS[key].automatic else key: value
            for key, value in result.details.items()
        }
        phases = {f"{phase}_seconds": seconds for phase, seconds in result.timings.items()}
        return details | phases | {"seconds": result.seconds, "rank": result.rank}

    def digest(self) -> str:
        """Return the result's digest, which takes a reduction of its new rows.

        That is spared for a small result whose pivots and new rows are those of the last.
        """
        result, content = self._result, None
        if result.details["d_rank"] * result.details["d_columns"] <= _SMALL_D:
            new = np.flatnonzero(~np.isin(result.pivots, self._matrix.leads))
            rows = result.matrix.take(new)
            content = [result.pivots, rows.row_start, rows.columns, rows.values]
        before, digest = self._digested
        if not (content and before and all(map(np.array_equal, content, before))):
            digest = "d-" + result.digest()[:16]
            self._digested = content, digest
        return digest

    def verify(self) -> str:
        reduced, threads = self._settings.reduced, usable_cores()
        try:
            verify(self._matrix, self._result.matrix, reduced=reduced, threads=threads)
        except VerificationError as error:
            return f"verification failed: {error}"
        return ""

    def warm_up(self, scheduler: Scheduler) -> None:
        small, settings = corner(self._matrix), self._settings
        is_open = not settings.forced_order and settings.path in ("auto", "packed")
        for change in [{"order": "standard"}, {"order": "new"}] if is_open else [{}]:
            echelon(small, scheduler=scheduler, **dict(self._keywords, **change))

    def facts(self) -> dict[str, Any]:
        del self._matrix
        began = time.perf_counter()
        self.load()  # now without generating or compiling
        facts = {"load_seconds": round(time.perf_counter() - began, 3)}
        about = info(self._matrix, usable_cores())
        facts |= {key: about[key] for key in ("rows", "columns", "nonzeros", "prime")}
        facts |= {"known_pivots": about["known_pivots"]}
        return facts | {f"density_{p.lower()}": about["parts"][p]["density"] for p in "ABCD"}

    def forecast(self, facts: Mapping[str, Any], copies: int = 1) -> Forecast:
        return forecast(facts, self._settings, copies)

    def choices(self, threads: int) -> dict[str, Any]:
        """Fix the path, which is the one choice of algorithm that depends on the workers."""
        if self._settings.packs or self._settings.path != "auto" or self._settings.cut_for:
            return {}
        path = self._path_for(threads)
        # A direct path that is asked for is also taken for the reduced form, where it may be slow.
        if self._settings.reduced and path == self._path_for(1):
            return {}
        return {"path": path}

    def _path_for(self, threads: int) -> str:
        return str(choices(self._matrix, self._settings, threads)["path"])

    def as_for(self, workers: int) -> dict[str, Any]:
        return {"cut_for": self._settings.cut_for or workers}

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

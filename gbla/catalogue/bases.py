"""The basis after each step of a computation, cached so that a later run can go on from it.

A file holds the polynomials that have been added since the file before it, and the rest of the
run's state. Steps that take less time than writing a file does get none.
"""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from gbla.catalogue import cache
from gbla.catalogue.archives import read_archive, write_archive
from gbla.catalogue.names import MatrixName
from gbla.groebner.algebra.polynomial_store import Addition
from gbla.groebner.algorithms.computation import Computation
from schedulers.support.memory import TooLargeError

LEAST_NONZEROS = 100_000  # of a step whose basis is kept


class Bases:
    """Saves and restores one run, which has just been created. An `exact` one trusts no chance."""

    def __init__(
        self, run: Computation, name: MatrixName, exact: bool, warn: Callable[[str], None]
    ) -> None:
        self._run, self._name, self._exact, self._warn = run, name.computation, exact, warn
        self.probabilistic = False  # whether some step so far was reduced so
        self._mark = self._size()  # of the store, at the last file
        self._writable = True
        self._since = time.process_time()

    @property
    def seconds(self) -> float:
        """The CPU time of the run so far, with that of the runs that it goes on from."""
        return time.process_time() - self._since

    def _size(self) -> list[int]:
        return [len(self._run.store), self._run.store.table.count]

    def _path(self, step: int) -> Path:
        return cache.path_of(
            str(self._name._replace(step=step)), self._run.store.prime, cache.BASIS
        )

    def resume(self, before: int) -> int:
        """Bring the run to the latest basis from before a step. Return that basis's step, or 0."""
        done = 0
        for step in cache.steps_with_bases(self._name, self._run.store.prime):
            if step >= before or not self.load(step):
                break
            done = step
        return done

    def load(self, step: int) -> bool:
        """Take the basis after a step from its file, if there is one that follows the last."""
        path, run = self._path(step), self._run
        members = ("after", "probabilistic", "seconds", *Addition._fields, *run.state())
        try:
            arrays = read_archive(path, members)
        except TooLargeError:
            raise
        except OSError:
            return False
        except ValueError as error:
            self._warn(f"{error}; computing that step again")
            with contextlib.suppress(OSError):
                path.unlink()
            return False
        if arrays["after"].tolist() != self._size() or (self._exact and arrays["probabilistic"]):
            return False
        run.store.extend(Addition(*(arrays[name] for name in Addition._fields)))
        run.restore(arrays)
        self._mark = self._size()
        self.probabilistic |= bool(arrays["probabilistic"])
        self._since = time.process_time() - float(arrays["seconds"])
        return True

    def save(self, step: int, nonzeros: int) -> None:
        """Keep the basis after the step that has just been reduced, unless that was small."""
        if nonzeros < LEAST_NONZEROS or not self._writable:
            return
        facts = {"after": self._mark, "probabilistic": self.probabilistic, "seconds": self.seconds}
        arrays = self._run.store.since(*self._mark)._asdict() | self._run.state()
        try:
            self._path(step).parent.mkdir(parents=True, exist_ok=True)
            write_archive(self._path(step), arrays | {k: np.array(v) for k, v in facts.items()})
            self._mark = self._size()
        except (ValueError, OSError) as error:
            self._warn(f"the basis after step {step} is not cached ({error}); {cache.ADVICE}")
            self._writable = False

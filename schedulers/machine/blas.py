"""Holding BLAS to one thread while any scheduler is started, so that N workers are N threads."""

import sys
import threading
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """A count of holders: the first sets the limit, and the last puts back what it found."""

    def __init__(self) -> None:
        self._lock = threading.RLock()  # a holder that is garbage may let go at any moment
        self._holders = 0
        self._modules = 0
        self._libraries: list[Any] = []
        self._before: list[tuple[Any, int]] = []

    def hold(self) -> None:
        with self._lock:
            self._holders += 1
            if self._holders == 1:
                self._before = []
                self._limit()

    def extend(self) -> None:
        """While held, also limit the libraries that have been loaded since, such as SciPy's."""
        with self._lock:
            if self._holders and self._modules != len(sys.modules):
                self._limit()

    def _limit(self) -> None:
        # Finding the libraries takes milliseconds, and only an import brings a new one.
        if self._modules != len(sys.modules):
            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            self._modules = len(sys.modules)
        limited = {library.filepath for library, _ in self._before}
        for library in self._libraries:
            if library.filepath not in limited:
                self._before.append((library, library.num_threads))
                library.set_num_threads(1)

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                for library, threads in self._before:
                    library.set_num_threads(threads)


single_blas_thread = _Limit()

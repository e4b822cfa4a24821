"""A matrix whose entries stay in a file, from which rows are read when they are wanted."""

import contextlib
import mmap
import os
import sys
import weakref
from collections.abc import Iterator

import numpy as np

from gbla.kernels.reading import LISTED, RUNS
from gbla.matrix.matrix import Matrix, value_type
from gbla.matrix.source import NO_BYTES, Source, as_bytes, plain_layout, table_of_places


class MappedFile:
    """A regular file, kept open for as long as a matrix needs it, even if it loses its name.

    The descriptor is duplicated, so the caller closes its own. `label` names the file in errors.
    """

    def __init__(self, descriptor: int, label: str) -> None:
        self.descriptor, self.label = os.dup(descriptor), label
        weakref.finalize(self, os.close, self.descriptor)
        self._state = self._current_state()
        self.bytes = NO_BYTES  # touching these adds to the resident size: prefer os.pread
        if self._state[0]:
            mapping = mmap.mmap(self.descriptor, 0, access=mmap.ACCESS_READ)
            self.bytes = as_bytes(np.frombuffer(mapping, np.uint8))

    def _current_state(self) -> tuple[int, int]:
        status = os.fstat(self.descriptor)
        return status.st_size, status.st_mtime_ns

    def check_unchanged(self) -> None:
        """Raise ValueError if the file has been written to since it was opened."""
        if self._current_state() != self._state:
            raise ValueError(
                f"{self.label} has changed since it was opened, and a large matrix is read from "
                "its file for as long as it is in use; load it again"
            )

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """Check the file after this block. A change is the cause of whatever went wrong within."""
        try:
            yield
        except Exception:
            self.check_unchanged()
            raise
        self.check_unchanged()

    def name(self) -> np.ndarray:
        """Return the C string by which tasks on this machine open the file, or no bytes."""
        path = f"/proc/{os.getpid()}/fd/{self.descriptor}"
        if sys.platform != "linux" or not os.access(path, os.R_OK):
            return NO_BYTES
        return np.frombuffer(bytearray(path.encode() + b"\0"), np.uint8)


def from_file(
    file: MappedFile,
    prime: int,
    width: int,
    row_start: np.ndarray,
    leads: np.ndarray,
    columns_at: np.ndarray,
    values_at: np.ndarray,
    values: np.ndarray | None = None,
    runs: tuple[np.ndarray, np.ndarray] | None = None,
) -> Matrix:
    """Return the matrix in a file that the caller has found to keep the promises of `Matrix`.

    row_start:  as in a Matrix
    leads:      each row's first column, and anything for an empty row
    columns_at: the byte at which each row's uint32 columns start, or its first code
    values_at:  the byte at which its values start. They are of `value_type(prime)`.
    values:     the values, if they are in memory. `values_at` then counts bytes of this array.
    runs:       for the codes of Format 2, how many codes each row has a part in, and how many
                columns of its first run belong to earlier rows
    """
    lengths = np.diff(row_start)
    coding, details, longest = LISTED, np.zeros(1, np.int64), lengths.max(initial=0)
    if runs is not None:
        codes, skipped = (np.asarray(part, np.int64) for part in runs)
        coding, details, longest = RUNS, skipped << 32 | codes, max(longest, codes.max(initial=0))
    layout = plain_layout(prime, width, coding, longest, np.dtype(value_type(prime)).itemsize)
    source = Source(
        layout._replace(values_in_file=int(values is None)),
        table_of_places(lengths, columns_at, values_at, details),
        np.where(lengths > 0, np.asarray(leads, np.int64), -1),
        file.bytes,
        file.bytes if values is None else as_bytes(values),
        file=file,
    )
    return Matrix.of_source(source)

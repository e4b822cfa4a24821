"""Loading and saving matrices."""

import os
import zipfile
from pathlib import Path

from gbla.catalogue.checksums import check
from gbla.catalogue.names import COMPACT, is_name
from gbla.formats.io import read_input, write_matrix
from gbla.formats.recognise import Reading
from gbla.matrix.matrix import Matrix
from schedulers.support.memory import memory_bound
from schedulers.support.streams import PathLike


def obtain_input(
    path: PathLike,
    prime: int | None = None,
    format: str | None = None,
    hint: str | None = None,
    threads: int | None = None,
) -> Reading:
    """Return the matrix of `load` with the format that it was in. See `read_input` for `hint`."""
    name = os.fspath(path)
    if name != "-" and not os.path.isfile(name):
        if is_name(name):
            from gbla.catalogue.lookup import obtain

            return Reading(obtain(name, prime, threads=threads))
    elif name.endswith(COMPACT) and zipfile.is_zipfile(name):
        from gbla.catalogue.archives import read_products

        return Reading(read_products(name, prime))
    elif name.endswith(".gbm"):
        check(Path(name))  # a file of the cache, given by its path
    return read_input(path, prime, format, hint)


def load(
    path: PathLike,
    prime: int | None = None,
    format: str | None = None,
    *,
    memory: int | str | None = None,
    threads: int | None = None,
) -> Matrix:
    """Return the matrix in a file, on standard input ("-"), or with a name such as F4-kat7-mat4.

    The format and the compression are recognised by content; `format` chooses where several fit.
    `prime` is needed where the file states none, and must agree where it does. A named matrix is
    generated once, on all usable cores or on so many `threads`, and then cached; a file of that
    name comes first. `memory`, such as "3GiB", bounds the process's memory meanwhile. Bad input
    raises ValueError.
    """
    with memory_bound(memory):
        return obtain_input(path, prime, format, threads=threads).matrix


def save(
    matrix: Matrix, path: PathLike, format: str | None = None, *, memory: int | str | None = None
) -> None:
    """Write a matrix in the format that the suffix names; an old file stays whole on failure.

    The suffixes are .f1, .gbm, .sms, .mtx, .schreyer, .magma and .pbm, each optionally followed by
    .gz, .bz2 or .xz. For any other name, give `format` as one of the first kind, without its dot.
    """
    if not isinstance(matrix, Matrix):
        raise TypeError(f"save(matrix, path) takes a gbla.Matrix, not {type(matrix).__name__}")
    with memory_bound(memory):
        write_matrix(matrix, path, format)

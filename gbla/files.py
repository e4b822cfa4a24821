"""Loading and saving matrices."""

import os

from gbla.formats.io import read_matrix, write_matrix
from gbla.matrix.matrix import Matrix
from gbla.support.streams import PathLike


def load(path: PathLike, prime: int | None = None) -> Matrix:
    """Return the matrix in a file, on standard input ("-"), or with a name such as F4-kat7-mat4.

    The format and the compression are recognised by content. `prime` is needed where the file
    states none, and must agree where it does. A named matrix is generated once and then cached;
    a file of that name comes first. Bad input raises ValueError.
    """
    if path != "-" and not os.path.isfile(path):
        from gbla.catalogue.names import is_name

        if is_name(name := os.fspath(path)):
            from gbla.catalogue.lookup import obtain

            return obtain(name, prime)
    return read_matrix(path, prime)


def save(matrix: Matrix, path: PathLike, format: str | None = None) -> None:
    """Write a matrix in the format that the suffix names; an old file stays whole on failure.

    The suffixes are .f1, .gbm, .sms, .mtx, .schreyer, .magma and .pbm, each optionally followed by
    .gz, .bz2 or .xz. For any other name, give `format` as one of the first kind, without its dot.
    """
    if not isinstance(matrix, Matrix):
        raise TypeError(f"save(matrix, path) takes a gbla.Matrix, not {type(matrix).__name__}")
    write_matrix(matrix, path, format)

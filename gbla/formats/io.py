"""Reading a matrix in the format that its content shows, and writing one by its suffix."""

import bz2
import contextlib
import gzip
import lzma
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gbla.formats import pbm
from gbla.formats.binary import format1, format2
from gbla.formats.names import FORMATS, INPUT_FORMATS
from gbla.formats.recognise import Reading, Request, read_stream
from gbla.formats.text import magma, matrix_market, schreyer, sms
from gbla.matrix.matrix import Matrix
from gbla.support.primes import check_prime
from schedulers.support.safe_write import atomic_write, check_writable
from schedulers.support.streams import PathLike, naming, open_input

_MODULES: dict[str, Any] = {
    "f1": format1,
    "gbm": format2,
    "sms": sms,
    "mtx": matrix_market,
    "schreyer": schreyer,
    "magma": magma,
    "pbm": pbm,
}
_COMPRESSORS: dict[str, Callable[[Any], Any]] = {
    # No name and no time in the header, so that equal matrices give equal files.
    ".gz": lambda file: gzip.GzipFile("", "wb", 4, file, mtime=0),
    ".bz2": lambda file: bz2.open(file, "wb"),  # noqa: SIM115
    ".xz": lambda file: lzma.open(file, "wb", preset=2),  # noqa: SIM115
}


def read_input(
    path: PathLike, prime: int | None = None, format: str | None = None, hint: str | None = None
) -> Reading:
    """Return the matrix in a file, or on standard input for "-", and the format that it was in.

    `prime` is needed where the file states none, and must agree where it does. `format` is obeyed
    whatever the content. `hint` only decides among formats that all fit, as a suffix does.
    """
    if prime is not None:
        prime = check_prime(prime)
    if format is not None and format not in INPUT_FORMATS:
        raise ValueError(f"unknown input format {format!r}; choose from {', '.join(INPUT_FORMATS)}")
    with open_input(path) as source:
        return read_stream(source, os.fspath(path), Request(prime, format, hint))


def read_matrix(path: PathLike, prime: int | None = None) -> Matrix:
    """Return only the matrix of `read_input`."""
    return read_input(path, prime).matrix


def check_output(path: PathLike, prime: int | None = None, format: str | None = None) -> str:
    """Return the format in which `path` would be written, or raise ValueError if it cannot be."""
    with naming(str(path)):
        if format is None:
            name = Path(Path(path).name.lower())
            name = Path(name.stem) if name.suffix in _COMPRESSORS else name
            format = name.suffix.removeprefix(".")
        if format not in FORMATS:
            raise ValueError(
                f"cannot tell which format to write: end the name in .{', .'.join(FORMATS)} "
                f"(then {', '.join(_COMPRESSORS)} to compress), or name one of these as the format"
            )
        if format == "f1" and prime is not None:
            format1.check_fits(prime)
    check_writable(path)
    return format


def write_matrix(matrix: Matrix, path: PathLike, format: str | None = None) -> None:
    """Write a matrix atomically, in the format and with the compression that the suffixes name."""
    module = _MODULES[check_output(path, matrix.prime, format)]
    compress = _COMPRESSORS.get(Path(path).suffix.lower(), contextlib.nullcontext)
    with atomic_write(path) as file, compress(file) as stream:
        module.write(matrix, stream)

"""Choosing the format: by content to read, by suffix to write."""

import bz2
import contextlib
import gzip
import lzma
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gbla.formats import pbm
from gbla.formats.binary import format1, format2
from gbla.formats.names import FORMATS
from gbla.formats.text import magma, matrix_market, schreyer, sms
from gbla.formats.text.scanner import Scanner
from gbla.matrix.matrix import Matrix
from gbla.support.primes import check_prime
from gbla.support.safe_write import atomic_write, check_writable
from gbla.support.streams import PathLike, PeekableStream, naming, open_input
from gbla.support.text import decode, is_text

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


def _recognise(source: PeekableStream) -> tuple[str, PeekableStream | Scanner]:
    """Return the format of a stream, and what its reader takes."""
    if not source.head:
        raise ValueError("the file is empty")
    if format2.has_tag(source.head):
        return "gbm", source
    if re.match(rb"P[14]\s+(#.*+\s++)*[0-9]+\s+[0-9]+\s|A := SparseMatrix", source.head):
        raise ValueError("PBM and Magma files are written only, and cannot be read")
    if not is_text(source):
        return "f1", source
    scanner = Scanner(decode(source))
    for name in ("mtx", "sms", "schreyer"):
        if _MODULES[name].recognise(scanner):
            return name, scanner
    if not scanner.opening:
        raise ValueError("the file holds nothing but comments and blank lines")
    line, words = scanner.opening[0]
    raise ValueError(
        f"line {line}: {' '.join(words)[:60]!r} starts no known format: expected "
        "'rows columns M' (SMS), '%%MatrixMarket' or 'prime rows columns' (Schreyer)"
    )


def read_matrix(path: PathLike, prime: int | None = None) -> Matrix:
    """Return the matrix in a file, or on standard input for "-".

    `prime` is needed where the file states none, and must agree where it does.
    """
    if prime is not None:
        prime = check_prime(prime)
    with open_input(path) as source:
        name, reader = _recognise(source)
        with naming(f"read as {FORMATS[name]}"):
            return _MODULES[name].read(reader, prime)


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

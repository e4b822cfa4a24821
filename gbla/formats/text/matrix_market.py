"""Matrix Market, the NIST format, with the prime in a comment: `% modulus 65521`."""

import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from gbla.formats.text.printer import write_entries
from gbla.formats.text.scanner import Scanner, check_indices
from gbla.matrix.entries import Entries
from gbla.matrix.matrix import Matrix, value_type
from gbla.support.primes import agree_on_prime
from gbla.support.streams import naming

_BANNER = re.compile(r"%+\s*matrixmarket\s*(.*)", re.IGNORECASE)
_MODULUS = re.compile(r"[#%]+\s*modulus[\s:=]*([-+]?[0-9].*)", re.IGNORECASE)
_CHOICES = {
    "object": ("matrix",),
    "layout": ("coordinate", "array"),
    "field": ("integer", "pattern", "real", "double", "unsigned-integer"),
    "symmetry": ("general", "symmetric", "skew-symmetric"),
}


def _directives(scanner: Scanner, pattern: re.Pattern[str]) -> list[tuple[int, str]]:
    found = ((line, pattern.match(comment)) for line, comment in scanner.comments)
    return [(line, re.split("[#%]", match[1])[0].strip()) for line, match in found if match]


def recognise(scanner: Scanner) -> bool:
    return bool(_directives(scanner, _BANNER))


def _read_banner(scanner: Scanner) -> list[str]:
    """Return the layout, the field and the symmetry."""
    line, banner = _directives(scanner, _BANNER)[0]
    words = banner.lower().split()
    if len(words) != len(_CHOICES):
        raise ValueError(f"line {line}: expected '%%MatrixMarket matrix LAYOUT FIELD SYMMETRY'")
    for word, (what, choices) in zip(words, _CHOICES.items(), strict=True):
        if word not in choices:
            raise ValueError(
                f"line {line}: the {what} is {word[:40]!r}, not {' or '.join(choices)}"
            )
    if words[1:3] == ["array", "pattern"]:
        raise ValueError(f"line {line}: an array cannot be a pattern")
    return words[1:]


def _read_prime(scanner: Scanner, prime: int | None) -> int:
    for line, word in _directives(scanner, _MODULUS):
        with naming(f"line {line}"):
            if not re.fullmatch(r"[-+]?[0-9]{1,400}", word):
                raise ValueError(f"the modulus {word[:40]!r} is not an integer")
            prime = agree_on_prime(int(word), prime)
    return agree_on_prime(None, prime)


def _counted(
    scanner: Scanner, prime: int, total: int, *fields: str
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield exactly `total` records in batches, each with the number that came before it."""
    seen = 0
    for records, lines in scanner.records(prime, *fields):
        if seen + len(records) > total:
            line = lines[total - seen]
            raise ValueError(f"line {line}: text is left over after the {total} entries stated")
        yield seen, records, lines
        seen += len(records)
    if seen < total:
        raise ValueError(f"truncated: {seen} of {total} entries end at line {scanner.line}")


def _coordinates(
    scanner: Scanner, shape: tuple[int, int], prime: int, field: str, symmetry: str
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    total = scanner.count("the number of entries")
    fields = ("row", "column") if field == "pattern" else ("row", "column", "value")
    for _, records, lines in _counted(scanner, prime, total, *fields):
        check_indices(records, lines, shape)
        rows, columns = records[:, 0] - 1, records[:, 1] - 1
        values = np.ones_like(rows) if field == "pattern" else records[:, 2]
        if symmetry == "skew-symmetric" and (wrong := (rows == columns) & (values != 0)).any():
            line = lines[wrong.argmax()]
            raise ValueError(f"line {line}: a skew-symmetric matrix has zeros on its diagonal")
        yield rows, columns, values


def _array(
    scanner: Scanner, shape: tuple[int, int], prime: int, field: str, symmetry: str
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield values stored column by column: with a symmetry, only the lower triangle."""
    height, width = shape
    side = max(0, height - (symmetry == "skew-symmetric"))
    total = height * width if symmetry == "general" else side * (side + 1) // 2
    for seen, records, _ in _counted(scanner, prime, total, "value"):
        places = np.arange(seen, seen + len(records))
        if symmetry == "general":
            columns, rows = np.divmod(places, height)
        else:
            # Counted from the end, the columns hold 1, 2, 3, ... values. The root is off by at
            # most one, through rounding.
            left = total - 1 - places
            back = np.sqrt(2.0 * left).astype(np.int64) + 1
            for _ in range(3):
                back -= back * (back + 1) // 2 > left
            columns, rows = side - 1 - back, height - 1 - (left - back * (back + 1) // 2)
        yield rows, columns, records[:, 0]


def read(scanner: Scanner, prime: int | None) -> Matrix:
    layout, field, symmetry = _read_banner(scanner)
    shape = scanner.shape()
    if symmetry != "general" and shape[0] != shape[1]:
        raise ValueError(f"line {scanner.line}: a {symmetry} matrix must be square")
    prime = _read_prime(scanner, prime)
    entries = Entries(shape, prime, value_type(prime))
    batches = _array if layout == "array" else _coordinates
    for rows, columns, values in batches(scanner, shape, prime, field, symmetry):
        entries.add(rows, columns, values)
        if symmetry != "general":
            off = rows != columns
            sign = 1 if symmetry == "symmetric" else -1
            entries.add(columns[off], rows[off], sign * values[off])
    return Matrix(prime, shape, *entries.compress())


def write(matrix: Matrix, file: BinaryIO) -> None:
    file.write(b"%%MatrixMarket matrix coordinate integer general\n")
    file.write(b"%% modulus %d\n%d %d %d\n" % (matrix.prime, *matrix.shape, matrix.nonzeros))
    write_entries(matrix, file)

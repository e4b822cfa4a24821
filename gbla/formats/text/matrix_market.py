"""Matrix Market, the NIST format, with the prime in a comment: `% modulus 65521`."""

import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from gbla.formats.spill import Collector, require_reading
from gbla.formats.text.printer import write_entries
from gbla.formats.text.scanner import Scanner, check_indices
from gbla.formats.text.triangles import Batch, mirrored
from gbla.matrix.entries import residues
from gbla.matrix.matrix import Matrix, Sizes, value_type
from schedulers.support.memory import current_bound, require_memory

_BANNER = re.compile(r"%+\s*matrixmarket\s*(.*)", re.IGNORECASE)
_CHOICES = {
    "object": ("matrix",),
    "layout": ("coordinate", "array"),
    "field": ("integer", "pattern", "real", "double", "unsigned-integer", "rational"),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),  # no value is complex
}


def _banners(scanner: Scanner) -> list[tuple[int, str]]:
    found = ((line, _BANNER.match(comment)) for line, comment in scanner.comments)
    return [(line, re.split("[#%]", match[1])[0].strip()) for line, match in found if match]


def has_banner(scanner: Scanner) -> bool:
    return bool(_banners(scanner))


def _read_banner(scanner: Scanner) -> list[str]:
    """Return the layout, the field and the symmetry."""
    line, banner = _banners(scanner)[0]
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


def _without_banner(scanner: Scanner) -> list[str]:
    """Return what the banner must have said, by the number of words on the first two lines."""
    size, entry, *_ = [len(words) for _, words in scanner.opening] + [0, 0]
    layout = "array" if size == 2 else "coordinate"
    return [layout, "pattern" if (size, entry) == (3, 2) else "integer", "general"]


def _coordinates(
    scanner: Scanner, shape: tuple[int, int], prime: int, field: str, symmetry: str
) -> Iterator[Batch]:
    total = scanner.count("the number of entries")
    if symmetry != "general" and current_bound():  # the triangle is held until it is all read
        require_reading(Sizes(*shape, 2 * total, prime), 20 * total)
    width, what = (2, "'row column'") if field == "pattern" else (3, "'row column value'")
    for _, records, lines in scanner.counted_records(prime, width, what, total):
        check_indices(records, lines, shape)
        rows, columns = records[:, 0] - 1, records[:, 1] - 1
        values = np.ones_like(rows) if field == "pattern" else records[:, 2]
        if symmetry == "skew-symmetric" and (wrong := (rows == columns) & (values != 0)).any():
            line = lines[wrong.argmax()]
            raise ValueError(f"line {line}: a skew-symmetric matrix has zeros on its diagonal")
        yield rows, columns, values


def _array(scanner: Scanner, shape: tuple[int, int], prime: int) -> Iterator[Batch]:
    """Yield values that are stored column by column."""
    for seen, records, _ in scanner.counted_records(prime, 1, "'value'", shape[0] * shape[1]):
        columns, rows = np.divmod(np.arange(seen, seen + len(records)), shape[0])
        yield rows, columns, records[:, 0]


def _symmetric_array(scanner: Scanner, size: int, prime: int, symmetry: str) -> Iterator[Batch]:
    """Yield the lower triangle, or the whole square if the file has that many values."""
    skew = symmetry == "skew-symmetric"
    side = max(0, size - skew)
    total, held, count = side * (side + 1) // 2, [], 0
    for records, _ in scanner.records(prime, 1, "'value'"):
        held.append(residues(records[:, 0], prime, value_type(prime)))
        require_memory(4 * (count := count + len(records)), "holding the entries")
    if count < total:
        raise ValueError(f"truncated: {count} of {total} entries end at line {scanner.line}")
    if count not in (total, size * size):
        raise ValueError(f"line {scanner.line}: text is left over after the {total} entries stated")
    seen = 0
    for values in held:
        places, seen = np.arange(seen, seen + len(values)), seen + len(values)
        if count == total:
            # Counted from the end, the columns hold 1, 2, 3, ... values. The root is off by at
            # most one, through rounding.
            left = total - 1 - places
            back = np.sqrt(2.0 * left).astype(np.int64) + 1
            for _ in range(3):
                back -= back * (back + 1) // 2 > left
            columns, rows = side - 1 - back, size - 1 - (left - back * (back + 1) // 2)
        else:
            columns, rows = np.divmod(places, size)
            if skew and values[rows == columns].any():
                raise ValueError("a skew-symmetric matrix has zeros on its diagonal")
        yield rows, columns, values.astype(np.int64)


def read(scanner: Scanner, prime: int | None) -> Matrix:
    layout, field, symmetry = (_read_banner if has_banner(scanner) else _without_banner)(scanner)
    shape = scanner.shape()
    if symmetry != "general" and shape[0] != shape[1]:
        raise ValueError(f"line {scanner.line}: a {symmetry} matrix must be square")
    prime = scanner.prime(prime)
    if layout == "coordinate":
        batches = _coordinates(scanner, shape, prime, field, symmetry)
    elif symmetry == "general":
        batches = _array(scanner, shape, prime)
    else:
        batches = _symmetric_array(scanner, shape[0], prime, symmetry)
    entries = Collector(shape, prime)
    for batch in batches if symmetry == "general" else mirrored(batches, prime, symmetry):
        entries.add(*batch)
    return entries.matrix()


def write(matrix: Matrix, file: BinaryIO) -> None:
    file.write(b"%%MatrixMarket matrix coordinate integer general\n")
    file.write(b"%% modulus %d\n%d %d %d\n" % (matrix.prime, *matrix.shape, matrix.nonzeros))
    write_entries(matrix, file)

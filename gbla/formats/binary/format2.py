"""Format 2: rows share their lists of values (polynomials), and columns are packed in runs.

    u32 tag · u32 m, n · T p · u64 nnz · u32 row_length[m] · u32 polynomial_of_row[m] ·
    u64 k · u32 column_code[k] · u32 polynomials · u64 total · u32 length[polynomials] ·
    T value[total]

The tag is 0x80000000 | signed | v << 1, where T has 8 * 2^v bits.
"""

import hashlib
from typing import BinaryIO

import numpy as np

from gbla.formats.binary.reader import (
    expect_bytes,
    expect_end,
    read_array,
    read_number,
    read_offsets,
    write_array,
)
from gbla.formats.binary.runs import pack, unpack
from gbla.matrix.entries import Rows, check_shape, normalise, residues
from gbla.matrix.matrix import Matrix, value_type
from gbla.support.primes import agree_on_prime
from gbla.support.streams import PeekableStream

_MARK = 0x80000000


def has_tag(head: bytes) -> bool:
    return head[1:4] == b"\0\0\x80"


def _value_start(row_start: np.ndarray, polynomial_of: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return where each row's values start, having checked that it has a value for each column."""
    count, lengths = len(start) - 1, np.diff(row_start)
    # An empty row needs no polynomial, so a matrix of empty rows may have none.
    missing = (polynomial_of >= count) & ((lengths > 0) | (count > 0))
    if missing.any():
        row = missing.argmax()
        raise ValueError(
            f"row {row}: polynomial {polynomial_of[row]} is out of range for {count} polynomials"
        )
    if count == 0:
        return row_start[:-1]
    available = np.diff(start)[polynomial_of]
    if (wrong := (available != lengths) & (lengths > 0)).any():
        row = wrong.argmax()
        raise ValueError(
            f"row {row} has {lengths[row]} columns, but its polynomial {polynomial_of[row]} "
            f"has {available[row]} values"
        )
    return start[polynomial_of]


def read(source: PeekableStream, prime: int | None) -> Matrix:
    tag, height, width = read_array(source, "<u4", 3, "the header").tolist()
    if not _MARK <= tag < _MARK + 8:
        raise ValueError(f"byte 0: the tag {tag:#010x} names no integer type of 8 to 64 bits")
    size = 1 << (tag >> 1 & 3)
    shape = check_shape(height, width)
    prime = agree_on_prime(read_number(source, f"<u{size}", "the header"), prime)
    nonzeros = read_number(source, "<u8", "the header")
    expect_bytes(source, 8 * height, f"the lengths and polynomials of {height} rows")
    row_start = read_offsets(source, height, nonzeros, "the row lengths")
    polynomial_of = read_array(source, "<u4", height, "the rows' polynomials")
    code_count = read_number(source, "<u8", "the number of column codes")
    codes = read_array(source, "<u4", code_count, "the column codes")
    count = read_number(source, "<u4", "the number of polynomials")
    total = read_number(source, "<u8", "the number of values")
    polynomial_start = read_offsets(source, count, total, "the polynomial lengths")
    values = read_array(source, f"<{'i' if tag & 1 else 'u'}{size}", total, "the values")
    expect_end(source)
    values = residues(values, prime, value_type(prime))
    value_start = _value_start(row_start, polynomial_of, polynomial_start)
    rows = Rows(row_start, unpack(codes, nonzeros, width), value_start, values)
    return Matrix(prime, shape, *normalise(rows, width, prime))


def _share(matrix: Matrix, lengths: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return each row's polynomial and the distinct polynomials, as views."""
    polynomial_of = np.empty(len(lengths), np.uint32)
    polynomials: list[np.ndarray] = []
    by_place: dict[tuple[int, int], int] = {}  # spares hashing what is already shared
    by_content: dict[bytes, int] = {}
    for row, place in enumerate(zip(matrix.value_start.tolist(), lengths.tolist(), strict=True)):
        if place not in by_place:
            values = matrix.values[place[0] : place[0] + place[1]]
            digest = hashlib.sha256(values.data).digest()
            by_place[place] = by_content.setdefault(digest, len(polynomials))
            if by_place[place] == len(polynomials):
                polynomials.append(values)
        polynomial_of[row] = by_place[place]
    return polynomial_of, polynomials


def write(matrix: Matrix, file: BinaryIO) -> None:
    tag, value = (_MARK | 2, "<u2") if matrix.prime < 2**16 else (_MARK | 4, "<u4")
    lengths = np.diff(matrix.row_start)
    polynomial_of, polynomials = _share(matrix, lengths)
    write_array(file, "<u4", [tag, *matrix.shape])
    write_array(file, value, [matrix.prime])
    write_array(file, "<u8", [matrix.nonzeros])
    write_array(file, "<u4", lengths)
    write_array(file, "<u4", polynomial_of)
    write_array(file, "<u8", [sum(map(len, pack(matrix.columns)))])  # packing twice saves memory
    for codes in pack(matrix.columns):
        write_array(file, "<u4", codes)
    write_array(file, "<u4", [len(polynomials)])
    write_array(file, "<u8", [sum(map(len, polynomials))])
    write_array(file, "<u4", [len(values) for values in polynomials])
    for values in polynomials:
        write_array(file, value, values)

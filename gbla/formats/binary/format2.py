"""Format 2: rows share their lists of values (polynomials), and columns are packed in runs.

    u32 tag · u32 m, n · T p · u64 nnz · u32 row_length[m] · u32 polynomial_of_row[m] ·
    u64 k · u32 column_code[k] · u32 polynomials · u64 total · u32 length[polynomials] ·
    T value[total]

The tag is 0x80000000 | signed | v << 1, where T has 8 * 2^v bits.
"""

import hashlib
import os
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from gbla.formats.binary.in_place import matrix_in_file, stays_in_file
from gbla.formats.binary.reader import (
    expect_bytes,
    expect_end,
    read_array,
    read_number,
    read_offsets,
    skip_array,
    write_array,
)
from gbla.formats.binary.runs import index_runs, pack, unpack
from gbla.formats.spill import ROW_IN_FILE, require_reading
from gbla.matrix.entries import Rows, check_shape, normalise, residues
from gbla.matrix.matrix import Matrix, Sizes, value_type
from gbla.support.primes import agree_on_prime
from schedulers.support.memory import current_bound, require_memory, require_tables
from schedulers.support.progress import Bar, progress
from schedulers.support.safe_write import can_go_back
from schedulers.support.streams import PeekableStream

_MARK = 0x80000000


def has_tag(head: bytes) -> bool:
    return head[1:4] == b"\0\0\x80"


def stated_size(head: bytes) -> int:
    """Return about how many bytes of memory the matrix with this header takes, values aside."""
    at = 12 + (1 << (head[0] >> 1 & 3))
    return 4 * int.from_bytes(head[at : at + 8], "little")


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
    take: Any = skip_array if stays_in_file(source, 4 * nonzeros) else read_array
    if source.size is not None or current_bound():  # a stream's header may yet prove false
        rest = ROW_IN_FILE * height if take is skip_array else (6 + 2 * size) * nonzeros
        require_reading(Sizes(*shape, nonzeros, prime), 56 * height + rest)
    row_start = read_offsets(source, height, nonzeros, "the row lengths")
    polynomial_of = read_array(source, "<u4", height, "the rows' polynomials")
    code_count = read_number(source, "<u8", "the number of column codes")
    codes = take(source, "<u4", code_count, "the column codes")
    count = read_number(source, "<u4", "the number of polynomials")
    total = read_number(source, "<u8", "the number of values")
    polynomial_start = read_offsets(source, count, total, "the polynomial lengths")
    values = take(source, f"<{'i' if tag & 1 else 'u'}{size}", total, "the values")
    expect_end(source)
    require_tables(40 * height, "indexing the rows")
    value_start = _value_start(row_start, polynomial_of, polynomial_start)
    if take is skip_array:
        index = index_runs(codes, row_start, width)
        return matrix_in_file(prime, width, row_start, index, values, value_start)
    values = residues(values, prime, value_type(prime))
    rows = Rows(row_start, unpack(codes, nonzeros, width), value_start, values)
    return Matrix(prime, shape, *normalise(rows, width, prime))


def _first_alike(keys: np.ndarray) -> np.ndarray:
    """Return for each key the index of the first that equals it."""
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return first[which]


def _share(matrix: Matrix, lengths: np.ndarray, bar: Bar) -> tuple[np.ndarray, Matrix]:
    """Return each row's polynomial, and for each distinct polynomial the first row that has it."""
    rows = np.arange(len(lengths))
    alike = _first_alike(matrix.source.value_keys())  # spares hashing what is already shared
    alike = np.where(lengths[alike] == lengths, alike, rows)
    distinct = np.flatnonzero(alike == rows)
    require_memory(200 * len(distinct), "finding the rows that share their values")
    candidates, by_content = matrix.select(distinct), dict[bytes, int]()
    bar.total += 2 * candidates.nonzeros
    polynomial_of, kept = np.empty(len(rows), np.uint32), list[int]()
    for first, part in candidates.batches(bar=bar):
        spans = zip(part.value_start.tolist(), np.diff(part.row_start).tolist(), strict=True)
        for row, (start, length) in zip(distinct[first:], spans, strict=False):
            digest = hashlib.sha256(part.values[start : start + length].data).digest()
            polynomial_of[row] = number = by_content.setdefault(digest, len(kept))
            if number == len(kept):
                kept.append(row)
    return polynomial_of[alike], matrix.select(np.array(kept, np.int64))


def _write_codes(matrix: Matrix, file: BinaryIO, bar: Bar) -> None:
    """Write the number of codes and then the codes, without ever holding them all."""

    def codes() -> Iterator[np.ndarray]:
        return pack(part.columns for _, part in matrix.batches(bar=bar))

    write_array(file, "<u8", [0 if can_go_back(file) else sum(map(len, codes()))])
    count = 0
    for piece in codes():
        write_array(file, "<u4", piece)
        count += len(piece)
    if can_go_back(file):
        file.seek(-4 * count - 8, os.SEEK_CUR)
        write_array(file, "<u8", [count])
        file.seek(0, os.SEEK_END)


def write(matrix: Matrix, file: BinaryIO) -> None:
    tag, value = (_MARK | 2, "<u2") if matrix.prime < 2**16 else (_MARK | 4, "<u4")
    require_memory(120 * matrix.shape[0], "finding the rows that share their values")
    lengths = np.diff(matrix.row_start)
    with progress("writing", matrix.nonzeros * (1 if can_go_back(file) else 2)) as bar:
        polynomial_of, polynomials = _share(matrix, lengths, bar)
        write_array(file, "<u4", [tag, *matrix.shape])
        write_array(file, value, [matrix.prime])
        write_array(file, "<u8", [matrix.nonzeros])
        write_array(file, "<u4", lengths)
        write_array(file, "<u4", polynomial_of)
        _write_codes(matrix, file, bar)
        write_array(file, "<u4", [polynomials.shape[0]])
        write_array(file, "<u8", [polynomials.nonzeros])
        write_array(file, "<u4", np.diff(polynomials.row_start))
        for _, part in polynomials.batches(bar=bar):
            write_array(file, value, part.row_values(0, part.shape[0]))

"""Format 1: compressed rows with 16-bit values.

[u32 0xFFFF0002] · u32 m, n, p · u64 nnz · u16 value[nnz] · u32 column[nnz] · u32 row_length[m]
"""

import struct
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np

from gbla.formats.binary.in_place import index_listed, matrix_in_file, stays_in_file
from gbla.formats.binary.reader import (
    expect_bytes,
    expect_end,
    read_array,
    read_number,
    read_offsets,
    skip_array,
    write_array,
)
from gbla.formats.spill import ROW_IN_FILE, require_reading
from gbla.matrix.entries import SIZE_LIMIT, Rows, check_shape, normalise, residues
from gbla.matrix.matrix import Matrix, Sizes
from gbla.support.primes import agree_on_prime, is_prime
from schedulers.support.memory import current_bound
from schedulers.support.progress import progress
from schedulers.support.streams import PeekableStream

TAG = b"\x02\x00\xff\xff"
HEADER_BYTES = 20


def is_likely(source: PeekableStream) -> bool:
    """Tell whether binary data is meant as Format 1, which need not have a mark of its own."""
    if source.head.startswith(TAG) or len(source.head) < HEADER_BYTES:
        return source.head.startswith(TAG)
    height, width, modulus, nonzeros = struct.unpack_from("<IIIQ", source.head)
    if source.size == HEADER_BYTES + 6 * nonzeros + 4 * height:
        return True
    is_possible = source.size is None and modulus > 1 and 0 < nonzeros <= height * width
    return (
        modulus < 2**16 and max(height, width) < SIZE_LIMIT and (is_prime(modulus) or is_possible)
    )


def stated_size(head: bytes) -> int:
    """Return about how many bytes of memory the matrix with this header takes."""
    return 6 * int.from_bytes(head.removeprefix(TAG)[12:HEADER_BYTES], "little")


def check_fits(prime: int) -> None:
    """Raise ValueError if the values of this field do not fit the format."""
    if prime >= 2**16:
        raise ValueError(f"Format 1 holds only primes below 2^16, not {prime}: use Format 2 (.gbm)")


def read(
    source: PeekableStream, prime: int | None, may_go_on: Callable[[int, int, bytes], bool]
) -> Matrix:
    """Read a matrix. `may_go_on(rows, prime, the next bytes)` says if the file need not end."""
    if source.head.startswith(TAG):
        source.read(len(TAG))
    height, width, stated = read_array(source, "<u4", 3, "the header").tolist()
    nonzeros = read_number(source, "<u8", "the header")
    shape = check_shape(height, width)
    prime = agree_on_prime(stated, prime)
    check_fits(prime)
    expect_bytes(source, 6 * nonzeros + 4 * height, f"{height} rows with {nonzeros} nonzeros")
    take: Any = skip_array if stays_in_file(source, 6 * nonzeros) else read_array
    if source.size is not None or current_bound():  # a stream's header may yet prove false
        size = ROW_IN_FILE * height if take is skip_array else 32 * height + 10 * nonzeros
        require_reading(Sizes(*shape, nonzeros, prime), size)
    values = take(source, "<u2", nonzeros, "the values")
    columns = take(source, "<u4", nonzeros, "the columns")
    row_start = read_offsets(source, height, nonzeros, "the row lengths")
    if not may_go_on(height, prime, source.peek(HEADER_BYTES)):
        expect_end(source)
    if take is skip_array:
        index = index_listed(columns, row_start, width)
        return matrix_in_file(prime, width, row_start, index, values, row_start[:-1])
    rows = Rows(row_start, columns, row_start[:-1], residues(values, prime, np.uint16))
    return Matrix(prime, shape, *normalise(rows, width, prime))


def write(matrix: Matrix, file: BinaryIO) -> None:
    check_fits(matrix.prime)
    write_array(file, "<u4", [*matrix.shape, matrix.prime])
    write_array(file, "<u8", [matrix.nonzeros])
    with progress("writing", 2 * matrix.nonzeros) as bar:
        for _, part in matrix.batches(bar=bar):
            write_array(file, "<u2", part.row_values(0, part.shape[0]))
        for _, part in matrix.batches(bar=bar):
            write_array(file, "<u4", part.columns)
    write_array(file, "<u4", np.diff(matrix.row_start))

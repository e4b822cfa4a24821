"""Files put together field by field, without the writers under test, and what a Matrix promises."""

import struct

import numpy as np

SINGLE = 1 << 31

# Rows 0 and 2 share a polynomial, row 1 is empty, and a run goes on from row 2 into row 3.
DENSE = [[1, 2, 3, 0, 0], [0, 0, 0, 0, 0], [1, 0, 2, 3, 0], [0, 0, 0, 0, 6]]
PRIME = 7

SMS = "4 5 M\n1 1 1\n1 2 2\n1 3 3\n3 1 1\n3 3 2\n3 4 3\n4 5 6\n0 0 0\n"
BANNER = "%%MatrixMarket matrix coordinate integer general\n"
MTX = BANNER + "% modulus 7\n4 5 7\n" + SMS.removeprefix("4 5 M\n").removesuffix("0 0 0\n")
SCHREYER = "7 4 5\n3\n0 1 2\n1 2 3\n0\n3\n0 2 3\n1 2 3\n1\n4\n6\n"
TEXTS = {"sms": SMS, "mtx": MTX, "schreyer": SCHREYER}


def pack(code, *numbers):
    return struct.pack(f"<{len(numbers)}{code}", *numbers)


def format1(
    shape=(4, 5),
    prime=PRIME,
    nonzeros=7,
    values=(1, 2, 3, 1, 2, 3, 6),
    columns=(0, 1, 2, 0, 2, 3, 4),
    lengths=(3, 0, 3, 1),
):
    header = pack("I", *shape, prime) + pack("Q", nonzeros)
    return header + pack("H", *values) + pack("I", *columns, *lengths)


def format2(
    shape=(4, 5),
    prime=PRIME,
    nonzeros=7,
    lengths=(3, 0, 3, 1),
    polynomial_of=(0, 1, 0, 2),
    codes=(0, 3, SINGLE | 0, 2, 3),
    polynomial_lengths=(3, 0, 1),
    values=(1, 2, 3, 6),
    kind="H",
):
    tag = SINGLE | "BbHhIiQq".index(kind)
    return (
        pack("I", tag, *shape)
        + pack(kind, prime)
        + pack("Q", nonzeros)
        + pack("I", *lengths, *polynomial_of)
        + pack("Q", len(codes))
        + pack("I", *codes, len(polynomial_lengths))
        + pack("Q", len(values))
        + pack("I", *polynomial_lengths)
        + pack(kind, *values)
    )


def runs_of(rows, length):
    """A Format 2 file of a few bytes for each row, in which every row is one run."""
    header = pack("I", SINGLE | 2, rows, length) + pack("H", 7) + pack("Q", rows * length)
    lengths = pack("I", length) * rows + bytes(4 * rows)
    codes = pack("Q", 2 * rows) + pack("I", 0, length) * rows
    return header + lengths + codes + pack("I", 1) + pack("Q", length) + pack("I", length)


BAD_FILES = [
    (format1(columns=(0, 1, 2, 0, 5, 3, 4)), "row 2: column 5 is out of range for 5 columns"),
    (format1(lengths=(3, 0, 3, 2)), "byte 62: the row lengths add up to 8, not to 7"),
    (format1(lengths=(2**32 - 1, 1, 3, 4)), "add up to 4294967303"),
    (format1(prime=65520), "modulus 65520 is not prime"),
    (format1(prime=0), "modulus 0 is not prime"),
    (format1(prime=65537), "only primes below 2^16"),
    (format1(shape=(4, 2**31)), "number of columns is 2147483648"),
    (format2(shape=(2**31, 5)), "number of rows is 2147483648"),
    (format2(prime=2**61 - 1, kind="Q"), "must be below 2^32"),
    (format2(lengths=(3, 0, 3, 0)), "row lengths add up to 6"),
    (format2(polynomial_of=(0, 1, 3, 2)), "row 2: polynomial 3 is out of range"),
    (format2(polynomial_of=(0, 1, 2, 2)), "row 2 has 3 columns, but its polynomial 2 has 1"),
    (format2(polynomial_lengths=(), values=()), "row 0: polynomial 0 is out of range"),
    (format2(polynomial_lengths=(3, 0, 2)), "polynomial lengths add up to 5, not to 4"),
    (format2(codes=(0, 3, SINGLE | 5, 2, 3)), "column code 2: column 5 is out of range"),
    (format2(codes=(0, 3, SINGLE, 3, 3)), "column code 3: column 5 is out of range"),
    (format2(codes=(0, 3, SINGLE, 2, 2**32 - 1)), "column 4294967296 is out of range"),
    (format2(codes=(0, 3, SINGLE, 2, 2)), "column codes add up to 6 columns, not to 7"),
    (format2(codes=(0, 3, SINGLE, 2, 3, 1)), "column code 5: a run has no length"),
    (b"\x08" + format2()[1:], "tag 0x80000008"),
]


def assert_sound(matrix):
    """Check everything that compiled code relies on."""
    height, width = matrix.shape
    value = np.uint16 if matrix.prime < 2**16 else np.uint32
    arrays = matrix.row_start, matrix.columns, matrix.value_start, matrix.values
    for array, dtype in zip(arrays, (np.int64, np.uint32, np.int64, value), strict=True):
        assert array.dtype == dtype and array.ndim == 1
        assert array.flags.c_contiguous and array.flags.aligned and array.flags.writeable
    assert type(matrix.prime) is type(height) is type(width) is int
    assert len(matrix.row_start) == height + 1 and len(matrix.value_start) == height
    lengths = np.diff(matrix.row_start)
    assert matrix.row_start[0] == 0 and matrix.row_start[-1] == len(matrix.columns)
    assert (lengths >= 0).all() and (matrix.value_start >= 0).all()
    assert (matrix.value_start + lengths <= len(matrix.values)).all()
    for row in np.flatnonzero(lengths):
        columns, values = matrix.row(row)
        assert (columns[1:] > columns[:-1]).all() and columns[-1] < width
        assert values.min() > 0 and values.max() < matrix.prime


def random_dense(seed, rows, columns, prime, density=0.3):
    random = np.random.default_rng(seed)
    values = random.integers(prime, size=(rows, columns))
    return values * (random.random((rows, columns)) < density)

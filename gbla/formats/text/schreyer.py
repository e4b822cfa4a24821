"""Schreyer: `p m n`, then for each row its length, its columns from 0, and its values.

Line breaks carry no meaning.
"""

from typing import BinaryIO

import numpy as np

from gbla.formats.text.printer import PRINTED_AT_ONCE, print_numbers
from gbla.formats.text.scanner import Scanner
from gbla.formats.text.sparse_rows import read_rows
from gbla.matrix.matrix import Matrix
from schedulers.support.progress import progress


def read(scanner: Scanner, prime: int | None) -> Matrix:
    stated = scanner.count("the modulus")
    prime = scanner.prime(prime, stated, scanner.line)
    return read_rows(scanner, scanner.shape(), prime, in_pairs=False)


def _spell(part: Matrix) -> np.ndarray:
    before, lengths = part.row_start[:-1], np.diff(part.row_start)
    length_at = 2 * before + np.arange(len(lengths))
    column_at = np.arange(part.nonzeros) + np.repeat(length_at + 1 - before, lengths)
    numbers = np.empty(2 * part.nonzeros + len(lengths), np.uint32)
    numbers[length_at] = lengths
    numbers[column_at] = part.columns
    numbers[column_at + np.repeat(lengths, lengths)] = part.row_values(0, len(lengths))
    ends_line = np.zeros(len(numbers), np.uint8)
    for line in range(3):
        ends_line[length_at + line * lengths] = 1
    return print_numbers(numbers, ends_line, [b" ", b"\n"])


def write(matrix: Matrix, file: BinaryIO) -> None:
    file.write(b"%d %d %d\n" % (matrix.prime, *matrix.shape))
    with progress("writing", matrix.nonzeros) as bar:
        for _, part in matrix.batches(PRINTED_AT_ONCE, bar):
            file.write(_spell(part).data)

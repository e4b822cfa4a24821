"""Schreyer: `p m n`, then for each row its length, its columns from 0, and its values.

Line breaks carry no meaning.
"""

from typing import BinaryIO

import numpy as np

from gbla.formats.text.printer import print_numbers
from gbla.formats.text.scanner import Scanner
from gbla.formats.text.sparse_rows import read_rows
from gbla.matrix.matrix import Matrix


def read(scanner: Scanner, prime: int | None) -> Matrix:
    stated = scanner.count("the modulus")
    prime = scanner.prime(prime, stated, scanner.line)
    return read_rows(scanner, scanner.shape(), prime, in_pairs=False)


def write(matrix: Matrix, file: BinaryIO) -> None:
    file.write(b"%d %d %d\n" % (matrix.prime, *matrix.shape))
    for first, stop in matrix.row_batches():
        start = matrix.row_start[first : stop + 1]
        lengths, count = np.diff(start), start[-1] - start[0]
        before = start[:-1] - start[0]
        length_at = 2 * before + np.arange(len(lengths))
        column_at = np.arange(count) + np.repeat(length_at + 1 - before, lengths)
        numbers = np.empty(2 * count + len(lengths), np.uint32)
        numbers[length_at] = lengths
        numbers[column_at] = matrix.columns[start[0] : start[-1]]
        numbers[column_at + np.repeat(lengths, lengths)] = matrix.row_values(first, stop)
        ends_line = np.zeros(len(numbers), np.uint8)
        for part in range(3):
            ends_line[length_at + part * lengths] = 1
        file.write(print_numbers(numbers, ends_line, [b" ", b"\n"]).data)

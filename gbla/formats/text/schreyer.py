"""Schreyer: `p m n`, then for each row its length, its columns from 0, and its values.

Line breaks carry no meaning.
"""

from typing import BinaryIO

import numpy as np

from gbla.formats.text.numbers import HUGE
from gbla.formats.text.printer import print_numbers
from gbla.formats.text.scanner import Scanner, shown
from gbla.matrix.entries import Entries
from gbla.matrix.matrix import Matrix, value_type
from gbla.support.primes import agree_on_prime
from gbla.support.streams import naming
from schedulers.compiled.jit import compiled


def recognise(scanner: Scanner) -> bool:
    return bool(scanner.opening) and scanner.opening[0][1][0].lstrip("+-").isdecimal()


@compiled
def _split_rows(numbers: np.ndarray, row: int, height: int, entries: np.ndarray) -> tuple:
    """Store (row, place of the column, place of the value) for the whole rows among `numbers`.

    Returns the next row, the numbers used and the entries stored.
    """
    at = count = 0
    while at < len(numbers) and row < height:
        length = numbers[at]
        if length < 0 or length > (len(numbers) - at - 1) // 2:
            break
        for place in range(at + 1, at + 1 + length):
            entries[0, count], entries[1, count], entries[2, count] = row, place, place + length
            count += 1
        row, at = row + 1, at + 1 + 2 * length
    return row, at, count


def read(scanner: Scanner, prime: int | None) -> Matrix:
    stated = scanner.count("the modulus")
    with naming(f"line {scanner.line}"):
        prime = agree_on_prime(stated, prime)
    height, width = shape = scanner.shape()
    entries, row = Entries(shape, prime, value_type(prime)), 0
    held: list[tuple[np.ndarray, np.ndarray]] = []  # the batches of a row that is not yet whole
    missing = 0
    for batch in scanner.numbers(prime):
        held.append(batch)
        missing -= len(batch[0])
        if missing > 0:
            continue
        numbers, lines = (np.concatenate(parts) for parts in zip(*held, strict=True))
        places = np.empty((3, len(numbers) // 2), np.int64)
        row, used, count = _split_rows(numbers, row, height, places)
        rows, column_at, value_at = places[:, :count]
        columns = numbers[column_at]
        if (wrong := (columns < 0) | (columns >= width)).any():
            at = column_at[wrong.argmax()]
            raise ValueError(
                f"line {lines[at]}: column {shown(numbers[at])} is out of range 0..{width - 1}"
            )
        entries.add(rows, columns, numbers[value_at])
        held, missing = [], 0
        if used < len(numbers):
            line, length = lines[used], int(numbers[used])
            if row == height:
                raise ValueError(f"line {line}: text is left over after the {height} rows stated")
            if not 0 <= length < HUGE:
                raise ValueError(f"line {line}: row {row} cannot have the length {shown(length)}")
            held, missing = [(numbers[used:], lines[used:])], used + 1 + 2 * length - len(numbers)
    if row < height:
        raise ValueError(f"truncated: {row} of {height} rows are whole at line {scanner.line}")
    return Matrix(prime, shape, *entries.compress())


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

"""Integers to decimal text, in compiled code."""

from typing import BinaryIO

import numpy as np

from gbla.matrix.matrix import Matrix
from schedulers.compiled.jit import compiled
from schedulers.support.progress import progress

PRINTED_AT_ONCE = 1 << 15  # nonzeros; so few that xz takes well under a second for them

_ZERO = ord("0")
_MOST_DIGITS = 10


@compiled
def _print(numbers: np.ndarray, kinds: np.ndarray, endings: np.ndarray, text: np.ndarray) -> int:
    at = 0
    for index in range(len(numbers)):
        number, digits, bound = numbers[index], 1, 10
        while number >= bound:
            digits, bound = digits + 1, bound * 10
        for place in range(digits - 1, -1, -1):
            text[at + place] = _ZERO + number % np.uint32(10)
            number = np.uint32(number // np.uint32(10))
        at += digits
        kind, letter = kinds[index], 0
        while endings[kind, letter]:
            text[at] = endings[kind, letter]
            at, letter = at + 1, letter + 1
    return at


def print_numbers(numbers: np.ndarray, kinds: np.ndarray, endings: list[bytes]) -> np.ndarray:
    """Return the bytes of each uint32 number followed by `endings[kind]`; kinds are uint8."""
    width = max(map(len, endings)) + 1
    table = np.array([list(ending.ljust(width, b"\0")) for ending in endings], np.uint8)
    text = np.empty(len(numbers) * (_MOST_DIGITS + width), np.uint8)
    return text[: _print(numbers, kinds, table, text)]


def write_entries(matrix: Matrix, file: BinaryIO, template: bytes = b"{} {} {}\n") -> None:
    """Write the template for each entry, filled with its row and column, from 1, and its value."""
    opening, *endings = template.split(b"{}")
    endings[-1] += opening
    with progress("writing", matrix.nonzeros) as bar:
        for first, part in matrix.batches(PRINTED_AT_ONCE, bar):
            entries, height = np.empty((part.nonzeros, 3), np.uint32), part.shape[0]
            if len(entries):
                entries[:, 0] = np.repeat(first + 1 + np.arange(height), np.diff(part.row_start))
                entries[:, 1] = part.columns + 1
                entries[:, 2] = part.row_values(0, height)
                kinds = np.tile(np.arange(3, dtype=np.uint8), len(entries))
                text = print_numbers(entries.ravel(), kinds, endings)
                file.write(opening)
                file.write(text[: len(text) - len(opening)].data)

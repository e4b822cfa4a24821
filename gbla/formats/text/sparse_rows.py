"""LinBox's sparse rows: `m n S`, then for each row its length and its pairs `column value`.

Columns count from 0, and line breaks carry no meaning. Schreyer's rows differ only in listing all
their columns before their values, and are read here too.
"""

import numpy as np

from gbla.formats.spill import Collector
from gbla.formats.text.numbers import HUGE
from gbla.formats.text.scanner import Scanner, shown
from gbla.matrix.matrix import Matrix, Sizes
from schedulers.compiled.jit import compiled
from schedulers.support.memory import require_tables

_USUAL_BATCHES = 2  # that are held at once: a row may begin in one and end in the next


@compiled
def _split_rows(
    numbers: np.ndarray, row: int, height: int, in_pairs: bool, entries: np.ndarray
) -> tuple:
    """Store (row, place of the column, place of the value) for the whole rows among `numbers`.

    Returns the next row, the numbers used and the entries stored.
    """
    at = count = 0
    while at < len(numbers) and row < height:
        length = numbers[at]
        if length < 0 or length > (len(numbers) - at - 1) // 2:
            break
        step, gap = (2, 1) if in_pairs else (1, length)
        for place in range(at + 1, at + 1 + step * length, step):
            entries[0, count], entries[1, count], entries[2, count] = row, place, place + gap
            count += 1
        row, at = row + 1, at + 1 + 2 * length
    return row, at, count


def read_rows(scanner: Scanner, shape: tuple[int, int], prime: int, in_pairs: bool) -> Matrix:
    """Read the rows that follow a header."""
    height, width = shape
    entries, row = Collector(shape, prime), 0
    held: list[tuple[np.ndarray, np.ndarray]] = []  # the batches of a row that is not yet whole
    missing = 0
    for batch in scanner.numbers(prime):
        held.append(batch)
        if len(held) > _USUAL_BATCHES:
            count = len(held) * len(batch[0])
            sizes = Sizes(height, width, entries.count + (count + missing) // 2, prime)
            require_tables(48 * count, f"reading row {row}", sizes)
        missing -= len(batch[0])
        if missing > 0:
            continue
        numbers, lines = (np.concatenate(parts) for parts in zip(*held, strict=True))
        places = np.empty((3, len(numbers) // 2), np.int64)
        row, used, count = _split_rows(numbers, row, height, in_pairs, places)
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
    return entries.matrix()


def read(scanner: Scanner, prime: int | None) -> Matrix:
    return read_rows(scanner, scanner.shape(lettered=True), scanner.prime(prime), in_pairs=True)

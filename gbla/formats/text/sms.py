"""SMS: `m n M`, then `row column value` counted from 1, then `0 0 0`. It states no prime.

LinBox also writes other letters than M, for the kind of the values: Q stands for fractions.
"""

from typing import BinaryIO

from gbla.formats.spill import Collector
from gbla.formats.text.printer import write_entries
from gbla.formats.text.scanner import Scanner, check_indices
from gbla.matrix.matrix import Matrix


def read(scanner: Scanner, prime: int | None) -> Matrix:
    shape, prime = scanner.shape(lettered=True), scanner.prime(prime)
    entries, ended = Collector(shape, prime), False
    for records, lines in scanner.records(prime, 3, "'row column value'"):
        ends = (records[:, 0] | records[:, 1] | records[:, 2]) == 0
        count = int(ends.argmax()) if ends.any() else len(records)
        if ended or count + 1 < len(records):
            line = lines[0 if ended else count + 1]
            raise ValueError(f"line {line}: text is left over after the end line '0 0 0'")
        records, ended = records[:count], count < len(records)
        check_indices(records, lines, shape)
        entries.add(records[:, 0] - 1, records[:, 1] - 1, records[:, 2])
    if not ended:
        raise ValueError(f"truncated: the end line '0 0 0' is missing after line {scanner.line}")
    return entries.matrix()


def write(matrix: Matrix, file: BinaryIO) -> None:
    file.write(b"%d %d M\n" % matrix.shape)
    write_entries(matrix, file)
    file.write(b"0 0 0\n")

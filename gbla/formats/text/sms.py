"""SMS: `m n M`, then `row column value` counted from 1, then `0 0 0`. It states no prime."""

from typing import BinaryIO

from gbla.formats.text.printer import write_entries
from gbla.formats.text.scanner import Scanner, check_indices
from gbla.matrix.entries import Entries
from gbla.matrix.matrix import Matrix, value_type
from gbla.support.primes import agree_on_prime


def _has_letter(words: list[str]) -> bool:
    """Tell `m n M`. LinBox also writes other letters, for the kind of the values."""
    return len(words) > 2 and len(words[2]) == 1 and words[2].isalpha()


def recognise(scanner: Scanner) -> bool:
    """Accept `m n M`, and `m n` on one line or on two unless a lone third number follows."""
    lines = [words for _, words in scanner.opening]
    if not lines or not lines[0][0].lstrip("+-").isdecimal():
        return False
    counts = [len(words) for words in lines]
    two_lines = counts[:2] == [1, 1] and counts[2:] != [1]
    return _has_letter(lines[0]) or counts[0] == 2 or two_lines


def read(scanner: Scanner, prime: int | None) -> Matrix:
    shape = scanner.shape()
    if _has_letter(scanner.opening[0][1]):
        scanner.word("the letter M")
    prime = agree_on_prime(None, prime)
    entries, ended = Entries(shape, prime, value_type(prime)), False
    for records, lines in scanner.records(prime, "row", "column", "value"):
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
    return Matrix(prime, shape, *entries.compress())


def write(matrix: Matrix, file: BinaryIO) -> None:
    file.write(b"%d %d M\n" % matrix.shape)
    write_entries(matrix, file)
    file.write(b"0 0 0\n")

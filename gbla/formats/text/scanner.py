"""What the text formats share: a header read word by word, then numbers in bulk.

Blank lines, and comments from `#` or `%` to the end of the line, are skipped everywhere.
"""

import contextlib
import copy
import io
import re
from collections.abc import Callable, Iterator

import numpy as np

from gbla.formats.text.fields import stated_modulus, states_field
from gbla.formats.text.numbers import FINE, FRACTION, HUGE, NO_INVERSE, NOT_WHOLE, parse_numbers
from gbla.matrix.entries import check_shape
from gbla.support.primes import agree_on_prime
from gbla.support.temporary import temporary_file
from schedulers.support.memory import require_tables
from schedulers.support.streams import naming

_PIECE = 1 << 17  # characters
_OPENING_LINES, OPENING_WORDS = 3, 8
_STAND_IN_PRIME = 2**32 - 5
_BANNER = re.compile(r"[#%]+\s*MatrixMarket", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans({"\ufeff": " ", "\xa0": " ", "\u2212": "-"})


class Scanner:
    """A text being read.

    `opening` holds the number and first words of the first three lines that have any, and
    `comments` the number and text of the Matrix Market banner and of comments on the field so far.

    While `guessing`, a missing or bad prime does not stop the reading, since the question is
    whether the text fits a format. It is noted in `prime_error`, and the matrix is then worthless.
    """

    def __init__(self, text: io.TextIOBase) -> None:
        self._text = text
        self._pending: list[tuple[int, str]] = []  # the opening lines, less the words taken
        self._lines_read = 0
        self.line = 1  # of the word last taken; after the body, the last line with a number
        self.opening: list[tuple[int, list[str]]] = []
        self.comments: list[tuple[int, str]] = []
        self.guessing = False
        self.prime_error: ValueError | None = None
        while len(self.opening) < _OPENING_LINES and (line := self._read_line("")):
            self._lines_read += 1
            content, *comment = re.split("(?=[#%])", line, maxsplit=1)
            if comment and (_BANNER.match(comment[0]) or states_field(comment[0])):
                self.comments.append((self._lines_read, comment[0].strip()))
            if words := content.split(None, OPENING_WORDS)[:OPENING_WORDS]:
                self.opening.append((self._lines_read, words))
                self._pending.append((self._lines_read, content))

    def _read_line(self, start: str) -> str:
        """Return `start` and the rest of its line, with a newline; "" at the end of the text."""
        parts = [start] if start else []
        while not (parts and parts[-1].endswith("\n")) and (part := self._text.readline(_PIECE)):
            parts.append(part)
            require_tables(20 * sum(map(len, parts)), f"the line after line {self._lines_read}")
        text = "".join(parts).replace("\x1a", " ")  # what DOS puts after the last line
        text = text if text.isascii() else text.translate(_TYPOGRAPHY)
        return text if not text or text.endswith("\n") else text + "\n"

    @contextlib.contextmanager
    def rereading(self) -> Iterator[Callable[[], "Scanner"]]:
        """Give a function that returns a copy of this scanner. A copy ends the use of the last."""
        rest = (piece.encode() for piece in iter(lambda: self._text.read(_PIECE), ""))
        with io.TextIOWrapper(temporary_file(rest, "trying several formats"), "utf-8") as text:

            def again() -> Scanner:
                text.seek(0)
                scanner = copy.copy(self)
                scanner._text, scanner._pending = text, list(self._pending)
                return scanner

            yield again

    @property
    def letter(self) -> str:
        """The capital of the letter in a header `m n LETTER`, or "" for any other header."""
        third = "".join(self.opening[0][1][2:3]) if self.opening else ""
        return third.upper() if len(third) == 1 and third.isalpha() else ""

    def prime(self, given: int | None, stated: int | None = None, line: int = 0) -> int:
        """Return the prime that the user gave, that a comment states, or the text on `line`."""
        try:
            for number, comment in self.comments:
                with naming(f"line {number}"):
                    if (modulus := stated_modulus(comment)) is not None:
                        given = agree_on_prime(modulus, given)
            with naming(f"line {line}") if line else contextlib.nullcontext():
                return agree_on_prime(stated, given)
        except ValueError as error:
            if not self.guessing:
                raise
            self.prime_error = self.prime_error or error
            return _STAND_IN_PRIME

    def word(self, what: str) -> str:
        """Take the next word of the header."""
        while self._pending:
            self.line, content = self._pending.pop(0)
            if words := content.split(None, 1):
                self._pending.insert(0, (self.line, "".join(words[1:])))
                return words[0]
        raise ValueError(f"line {self.line}: the header lacks {what}")

    def count(self, what: str) -> int:
        """Take the next word of the header, which must be a natural number."""
        word = self.word(what)
        if not re.fullmatch(r"\+?[0-9]{1,400}(\.0*)?", word):
            raise ValueError(f"line {self.line}: expected {what}, found {word[:40]!r}")
        return int(word.partition(".")[0])

    def shape(self, lettered: bool = False) -> tuple[int, int]:
        """Take the numbers of rows and of columns, and with `lettered` any letter after them."""
        rows, columns = self.count("the number of rows"), self.count("the number of columns")
        if lettered and self.letter:
            self.word("the letter")
        with naming(f"line {self.line}"):
            return check_shape(rows, columns)

    def _pieces(self) -> Iterator[tuple[int, str]]:
        """Yield the rest of the text in whole lines, each piece with the number of its first."""
        for line, content in self._pending:
            yield line, content.rstrip() + "\n"
        while piece := self._read_line(self._text.read(_PIECE)):
            yield self._lines_read + 1, piece
            self._lines_read += piece.count("\n")

    def _heed_comments(self, line: int, piece: str, prime: int) -> None:
        """Check the prime against what comments among the entries state."""
        for found in re.finditer("[#%].*", piece) if "%" in piece or "#" in piece else ():
            if states_field(found[0]) and not self.prime_error:
                self.comments = [(line + piece.count("\n", 0, found.start()), found[0])]
                self.prime(prime)

    def numbers(self, prime: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the remaining numbers and their lines, in batches of whole lines, none empty."""
        for line, piece in self._pieces():
            self._heed_comments(line, piece, prime)
            encoded = piece.encode()
            text = np.frombuffer(encoded, np.uint8)
            numbers, lines = np.empty((2, len(text) // 2), np.int64)
            status, count, line, at = parse_numbers(text, prime, line, numbers, lines)
            if status != FINE:
                word = re.split(r"[ \t\n]", encoded[at : at + 40].decode(errors="replace"))[0]
                if status == NO_INVERSE:
                    raise ValueError(f"line {line}: {word!r} divides by zero modulo {prime}")
                kind = "a whole number" if status == NOT_WHOLE else "a number"
                raise ValueError(f"line {line}: {word!r} is not {kind}")
            if count:
                self.line = int(lines[count - 1])
                yield numbers[:count], lines[:count]

    def records(self, prime: int, width: int, what: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield batches of the remaining lines, `width` numbers to each, and their line numbers."""
        for numbers, lines in self.numbers(prime):
            starts = np.flatnonzero(np.diff(lines, prepend=-1))
            counts = np.diff(starts, append=len(lines))
            if (wrong := counts != width).any():
                at = wrong.argmax()
                raise ValueError(
                    f"line {lines[starts[at]]}: expected {what}, "
                    f"found {counts[at]} number{'s' * int(counts[at] > 1)}"
                )
            yield numbers.reshape(-1, width), lines[::width]

    def counted_records(
        self, prime: int, width: int, what: str, total: int, unit: str = "entries"
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield exactly `total` records in batches, each with the number that came before it."""
        seen = 0
        for records, lines in self.records(prime, width, what):
            if seen + len(records) > total:
                line = lines[total - seen]
                raise ValueError(f"line {line}: text is left over after the {total} {unit} stated")
            yield seen, records, lines
            seen += len(records)
        if seen < total:
            raise ValueError(f"truncated: {seen} of {total} {unit} end at line {self.line}")


def shown(number: int) -> str:
    """Return a scanned number for a message: the digits of a huge one are no longer its own."""
    if abs(number) >= FRACTION:
        return "given as a fraction"
    return str(number) if abs(number) < HUGE else "of 18 digits or more"


def check_indices(records: np.ndarray, lines: np.ndarray, shape: tuple[int, int]) -> None:
    """Refuse records whose row and column, counted from 1, lie outside the matrix."""
    for indices, size, what in zip(records.T, shape, ("row", "column"), strict=False):
        if (wrong := (indices < 1) | (indices > size)).any():
            at = wrong.argmax()
            raise ValueError(
                f"line {lines[at]}: {what} {shown(indices[at])} is out of range 1..{size}"
            )

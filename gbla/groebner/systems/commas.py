"""Noticing a comma that was forgotten, and one that stands within a number.

A line that starts with a sign goes on with the polynomial above it, which is also how a long one
is written. It is taken to be meant so if it is indented. It is suspected if the terms, sorted until
then, start over. Failing both, it is meant so if the line above is full, or if the polynomial has
many such lines.

A comma between two numbers, with no space, ends a polynomial. But 0,5 and 12,500 look the same.
"""

import functools
import re

import numpy as np

from gbla.groebner.systems.tokens import Tokens
from schedulers.support.streams import warn

_FULL_LINE = 50  # characters; also at least two thirds of the longest line
_MOST_SHOWN = 5
# Digits that end a text and are a number of their own: in no name, and no exponent but 0.
_LAST_NUMBER = re.compile(r"(?:(?<![\w^])(?<!\*\*)[0-9]+|[*^]0)\Z")


def _first_sign(differences: np.ndarray) -> np.ndarray:
    """Return the sign of the first nonzero in each row."""
    return np.sign(differences[np.arange(len(differences)), (differences != 0).argmax(axis=1)])


def _restarts(exponents: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Tell which of these terms, each the first of a line, break an order that every line keeps."""
    steps = np.diff(exponents, axis=0)
    degree = steps.sum(axis=1, keepdims=True)
    grevlex, lex = _first_sign(np.hstack([degree, -steps[:, ::-1]])), _first_sign(steps)
    within = np.delete(np.arange(len(steps)), terms - 1)
    if len(within) and not (grevlex < 0).all() and not (lex < 0).all():
        for rises in (grevlex >= 0, lex >= 0, degree[:, 0] > 0):
            if not rises[within].any():
                return rises[terms - 1]
    return np.zeros(len(terms), bool)


class CommaWatch:
    """Collects the suspect lines of a text, to warn of them all at once."""

    def __init__(self, tokens: Tokens) -> None:
        self._tokens, self._text = tokens, tokens.text
        self._in_numbers: list[int] = []  # the offsets of commas
        self._suspects: list[int] = []  # the offsets of their signs

    @functools.cached_property
    def _full(self) -> float:
        longest = max(len(line.rstrip()) for line in self._text.split("\n"))
        return max(_FULL_LINE, 2 / 3 * longest)

    def _column(self, position: int) -> int:
        return position - self._text.rfind("\n", 0, position) - 1

    def _follows_full_line(self, position: int) -> bool:
        end = position - self._column(position) - 1
        return len(self._text[end - self._column(end) : end].rstrip()) >= self._full

    def look(self, start: int, breaks: dict[int, int], exponents: np.ndarray | None) -> None:
        """Look at a polynomial that starts at the offset `start`.

        `breaks` gives, for the number of each term whose sign starts a line, that sign's offset.
        `exponents` has a row for each term as written, and is None if there were brackets.
        """
        terms, opening = np.array(list(breaks)), self._text[start - self._column(start) : start + 1]
        margin = len(opening) - len(opening.lstrip())
        restarts = [False] * len(terms) if exponents is None else _restarts(exponents, terms)
        for position, restart in zip(breaks.values(), restarts, strict=True):
            is_usual = len(breaks) > 1 or self._follows_full_line(position)
            if self._column(position) <= margin and (restart or not is_usual):
                self._suspects.append(position)

    def look_at_separator(self, at: int) -> None:
        """Look at the comma at this offset, which separates two polynomials."""
        if self._text[at + 1 : at + 2].isdigit() and _LAST_NUMBER.search(
            self._text, max(0, at - 400), at
        ):
            self._in_numbers.append(at)

    def report(self) -> None:
        if self._in_numbers:
            at, others = self._in_numbers[0], len(self._in_numbers) - 1
            whole = re.split("[^0-9]", self._text[max(0, at - 20) : at])[-1]
            part = re.split("[^0-9]", self._text[at + 1 : at + 21])[0]
            warn(
                f"{self._tokens.place(at)}: the comma in {whole},{part} is read as the end of a "
                f"polynomial{f' (and {others} more like it)' * bool(others)}. If that is meant, "
                "put a space after it. Write a decimal as a fraction, and thousands without a comma"
            )
        if self._suspects:
            lines = [self._tokens.line(at) for at in self._suspects[:_MOST_SHOWN]]
            more = ", ..." * (len(self._suspects) > _MOST_SHOWN)
            warn(
                f"line {', line '.join(map(str, lines))}{more}: a comma may be missing before this "
                "line, which starts with a sign and is read as part of the polynomial above. "
                "If that is meant, indent the line"
            )

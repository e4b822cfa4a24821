"""The words of a system's text, and their places for messages."""

import re

from gbla.groebner.systems.comments import without_comments

_INDICES = r"[ \t]*-?[0-9]+(?:[ \t]*,[ \t]*-?[0-9]+)*[ \t]*"
# As algebra systems print them: x1, x', x(1)(2), x[1, 2], x_(1,2), x_{1,2}.
_SUFFIX = rf"['′’]|\({_INDICES}\)|\[{_INDICES}\]|(?<=_)\{{{_INDICES}\}}"
# Python before 3.11.5 mismatches a possessive repeat of a group, so an atomic group stands for it.
NAME = re.compile(rf"[^\W\d]\w*+(?>(?:{_SUFFIX})*)")
NUMBER = re.compile(r"[0-9]+")
_TOKEN = re.compile(rf"\s*+({NAME.pattern}|{NUMBER.pattern}|\*\*|.|\Z)")
_SPELLING = str.maketrans({" ": "", "\t": "", "′": "'", "’": "'", "−": "-", "·": "*", "×": "*"})
_HINTS = {".": "; write a decimal as a fraction", "=": "; write the equation f = g as f - g"}


class Tokens:
    """A text being read. `token` is the next word, "" at the end, and `position` its offset."""

    def __init__(self, text: str) -> None:
        plain, self._joins = without_comments(text)
        self._written, self.text = text, plain.rstrip()
        self.token, self.position, self.on_new_line = "", 0, True
        self.seek(0)

    def seek(self, position: int) -> None:
        """Go on from this offset."""
        self._matches = _TOKEN.finditer(self.text, position)
        self.advance()

    def advance(self) -> str:
        """Return the next word, and move on."""
        used, match = self.token, next(self._matches, None)
        if match:
            word = match[1]
            self.token = word if word.isalnum() else word.translate(_SPELLING)
            self.position, self.on_new_line = match.start(1), "\n" in match[0]
        return used

    def take(self, *words: str) -> bool:
        """Move on if the next word is one of these, and tell whether it was."""
        return self.token in words and bool(self.advance())

    def _as_written(self, position: int) -> int:
        return position + sum(count for at, count in self._joins if at <= position)

    def line(self, position: int) -> int:
        return self._written.count("\n", 0, self._as_written(position)) + 1

    def place(self, position: int | None = None) -> str:
        position = self.position if position is None else position
        at = self._as_written(position)
        return f"line {self.line(position)}, column {at - self._written.rfind(chr(10), 0, at)}"

    def error(self, cause: str, position: int | None = None) -> ValueError:
        return ValueError(f"{self.place(position)}: {cause}")

    def unexpected(self, wanted: str) -> ValueError:
        found = repr(self.token[:40]) if self.token else "the end of the file"
        return self.error(f"expected {wanted}, found {found}{_HINTS.get(self.token, '')}")

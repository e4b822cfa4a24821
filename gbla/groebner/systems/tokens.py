"""The words of a system's text, and their places for messages."""

import re

_INDICES = r"[ \t]*-?[0-9]+(?:[ \t]*,[ \t]*-?[0-9]+)*[ \t]*"
# As algebra systems print them: x1, x', x(1)(2), x[1, 2], x_(1,2), x_{1,2}.
NAME = re.compile(rf"[^\W\d]\w*+(?:['′’]|\({_INDICES}\)|\[{_INDICES}\]|(?<=_)\{{{_INDICES}\}})*+")
NUMBER = re.compile(r"[0-9]+")
_TOKEN = re.compile(rf"(?:\s|#.*)*+({NAME.pattern}|{NUMBER.pattern}|\*\*|.|\Z)")
_SPELLING = str.maketrans({" ": "", "\t": "", "′": "'", "’": "'", "−": "-", "·": "*", "×": "*"})
_HINTS = {".": "; write a decimal as a fraction", "=": "; write the equation f = g as f - g"}


class Tokens:
    """A text being read. `token` is the next word, "" at the end, and `position` its offset."""

    def __init__(self, text: str) -> None:
        self.text = text.rstrip()
        self._matches = _TOKEN.finditer(self.text)
        self.token, self.position, self.on_new_line = "", 0, True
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

    def place(self, position: int | None = None) -> str:
        at = self.position if position is None else position
        line = self.text.count("\n", 0, at) + 1
        return f"line {line}, column {at - self.text.rfind(chr(10), 0, at)}"

    def error(self, cause: str, position: int | None = None) -> ValueError:
        return ValueError(f"{self.place(position)}: {cause}")

    def unexpected(self, wanted: str) -> ValueError:
        found = repr(self.token[:40]) if self.token else "the end of the file"
        return self.error(f"expected {wanted}, found {found}{_HINTS.get(self.token, '')}")

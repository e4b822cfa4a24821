"""Taking out of a system's text what algebra systems put around it: comments and line breaks.

    # ...                        everywhere
    -- ...    -* ... *-          Macaulay2, which also puts a line of dashes between wrapped lines
    // ...    /* ... */          Singular and Magma
    (* ... *)                    Maple and Mathematica
    a backslash, then a newline  Maple, even within a number

`--` can also be two signs, and `//` is Oscar's division. So each starts a comment only where it
cannot be meant otherwise, and a case that could be either is refused.
"""

import re
from collections.abc import Callable

from schedulers.support.streams import warn

_MARK = re.compile(r"#|--|//|/\*|\(\*|-\*|\\[ \t]*\n[ \t]*")
_CLOSING = {"/*": "*/", "(*": "*)", "-*": "*-"}
_OPERATOR = {"--": "two minus signs", "//": "a division"}
_WORD = re.compile(r"[^\W\d]\w*")
_ARITHMETIC = re.compile(r"[-+*/^()\[\]{},;:'\w\s]*")


def _could_be_terms(text: str, names: Callable[[], set[str]]) -> bool:
    """Tell whether some text has nothing but operators, numbers and names that occur before it."""
    is_plain = _ARITHMETIC.fullmatch(text) and re.search(r"\w", text)
    return bool(is_plain) and names().issuperset(_WORD.findall(text))


def _is_comment(mark: str, before: str, rest: str, names: Callable[[], set[str]]) -> bool | None:
    """Tell whether `--` or `//` starts a comment, or return None if it may or may not.

    `before` ends the text so far, and `rest` is what follows on the line.
    """
    last = before.rstrip(" \t")[-1:]
    is_spaced, follows_term = not rest[:1].strip(mark[0] + " \t"), last not in ("", "\n", ",", ";")
    if mark == "//" and last in ("", ",", ";"):
        return True
    if not _could_be_terms(rest, names) or (is_spaced and not follows_term):
        # A line may end in Oscar's //, and the denominator follow on the next.
        return True if rest.strip() or not follows_term or last != before[-1] else None
    if mark == "//" and not follows_term:
        return None if rest[0].isdigit() else True
    return False if follows_term and last == before[-1] and not is_spaced else None


def without_comments(text: str) -> tuple[str, list[tuple[int, int]]]:
    """Return the text with its comments blanked and its continued lines joined.

    With it come the joins: the offset of each in that text, and the characters that went there.
    """
    kept: list[str] = []
    joins: list[tuple[int, int]] = []
    doubled, known, done, at, length, before = [], set[str](), 0, 0, 0, ""

    def names() -> set[str]:
        nonlocal done
        known.update(_WORD.findall("".join(kept[done:])))
        done = len(kept)
        return known

    def keep(part: str) -> None:
        nonlocal length, before
        kept.append(part)
        length, before = length + len(part), before.rstrip(" \t")[-1:] + before[-1:] + part

    def line(offset: int) -> int:
        return text.count("\n", 0, offset) + 1

    while found := _MARK.search(text, at):
        keep(text[at : found.start()])
        mark, at = found[0], found.end()
        if mark[0] == "\\":
            joins.append((length, len(mark)))
            continue
        if mark in _CLOSING:
            if (end := text.find(_CLOSING[mark], at)) < 0:
                raise ValueError(f"line {line(at)}: {mark} starts a comment that never ends")
            end += 2
        elif (end := text.find("\n", at)) < 0:
            end = len(text)
        is_comment = mark not in _OPERATOR or _is_comment(mark, before, text[at:end], names)
        if is_comment is None:
            raise ValueError(
                f"line {line(at)}: {mark} may start a comment or be {_OPERATOR[mark]}: "
                f"start a comment with #, or write {'+' if mark == '--' else '/'}"
            )
        if is_comment:
            keep(re.sub(r"[^\n]", " ", text[found.start() : end]))
            at = end
        else:
            keep("/ " if mark == "//" else mark)
            doubled += [at] * (mark == "--")
    if doubled:
        warn(
            f"line {line(doubled[0])}: -- is read as two minus signs. If it starts a comment, "
            "write # instead"
        )
    return "".join([*kept, text[at:]]), joins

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


def _is_comment(mark: str, before: str, rest: str, names: Callable[[], set[str]]) -> bool | None:
    """Tell whether `--` or `//` starts a comment, or return None if it may or may not.

    `before` ends the text so far, `rest` is what follows on the line, and `names` gives the names
    that have occurred.
    """
    last, rest = before.rstrip(" \t")[-1:], rest.partition("#")[0]
    follows_term, is_spaced = last not in ("", "\n", ",", ";"), not rest[:1].strip(mark[0] + " \t")
    word = _WORD.match(rest)
    starts_term = not is_spaced and (word is None or word[0] in names())
    if not follows_term:  # only a term that has been wrapped can go on here
        return None if starts_term and (mark == "--" or (last == "\n" and not word)) else True
    if last == before[-1]:  # no space before it
        return False if starts_term else True if is_spaced and _is_prose(rest, names) else None
    return True if not starts_term and (_is_prose(rest, names) or not rest.strip(" -/")) else None


def _is_prose(text: str, names: Callable[[], set[str]]) -> bool:
    """Tell whether a text has a word that is not one of the names."""
    return not names().issuperset(_WORD.findall(text))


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

"""Text as people save it: any Unicode encoding, any line ending, compressed or not."""

import codecs
import io
import re

from schedulers.support.streams import PathLike, PeekableStream, open_input

_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEADER_BYTES = 24
_UNDECODED_OUTSIDE_COMMENT = re.compile(  # atomic: possessive groups need Python 3.11.5
    "^(?>(?:[^-/#\n\ufffd]++|-(?!-)|/(?!/))*)\ufffd", re.MULTILINE
)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if re.match(rb"(?:[^\0]\0){2}", head):
        return "utf-16-le"
    if re.match(rb"(?:\0[^\0]){2}", head):
        return "utf-16-be"
    return "utf-8-sig"


def is_text(source: PeekableStream) -> bool:
    """Tell text from binary data, by control characters where a matrix has its header."""
    start = source.head[:_HEADER_BYTES].decode(_encoding(source.head), "replace")
    return not re.search("[\0-\x08]", start)


def decode(source: PeekableStream) -> io.TextIOWrapper:
    """Return the stream as text with "\\n" line ends; bytes that do not decode become U+FFFD."""
    return io.TextIOWrapper(io.BufferedReader(source), _encoding(source.head), "replace")


def read_text(path: PathLike) -> str:
    """Return the text of a file, or of standard input for "-".

    A legacy code page cannot be told from another, so it is refused except in comments.
    """
    with open_input(path) as source:
        if not is_text(source):
            raise ValueError("is not a text file")
        text = decode(source).read().lstrip("\ufeff").removesuffix("\x1a")
        if "\ufffd" in text and (found := _UNDECODED_OUTSIDE_COMMENT.search(text)):
            line = text.count("\n", 0, found.end()) + 1
            raise ValueError(f"line {line}: not UTF-8 or UTF-16 text: save the file as UTF-8")
        return text

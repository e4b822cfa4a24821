"""Telling a file's format by its content, and reading it."""

import contextlib
import io
import os
import re
import zipfile
from pathlib import PurePath
from typing import NamedTuple

from gbla.formats import archives
from gbla.formats.binary import format1, format2, numpy_files, qmat
from gbla.formats.binary.in_place import unpacked_if_large
from gbla.formats.names import INPUT_FORMATS, no_format
from gbla.formats.text.guess import READERS, may_be_matrix, read_text_matrix
from gbla.formats.text.scanner import Scanner
from gbla.matrix.matrix import Matrix
from schedulers.support.progress import progress
from schedulers.support.streams import PeekableStream, decompressed, naming
from schedulers.support.text import decode, is_text

_WRITTEN_ONLY = re.compile(rb"P[14]\s+(#.*+\s++)*[0-9]+\s+[0-9]+\s|A := SparseMatrix")
_MOST_ARCHIVES = 2  # one inside the other, as an .npz in a tar archive is


class Reading(NamedTuple):
    """A matrix, and where it came from."""

    matrix: Matrix
    format: str | None = None  # a key of INPUT_FORMATS; None for a matrix that was generated
    member: str | None = None  # its path in an archive

    def origin(self) -> dict[str, str | None]:
        """Return what reports say of the input."""
        return {"input_format": self.format, "input_member": self.member}


class Request(NamedTuple):
    """What the user said of a file."""

    prime: int | None
    format: str | None  # read it as this, whatever it looks like
    hint: str | None  # prefer this where several formats fit


def format_by_suffix(name: str) -> str | None:
    """Return the format that a file's name suggests, under any suffix of compression."""
    suffix = PurePath(re.sub(r"(\.(gz|bz2|xz))+$", "", name.lower())).suffix.removeprefix(".")
    suffix = "mtx" if suffix == "mm" else suffix
    return suffix if suffix in INPUT_FORMATS else None


def _binary_format(source: PeekableStream) -> str | None:
    if source.head.startswith(numpy_files.MAGIC):
        return "npy"
    if format2.has_tag(source.head):
        return "gbm"
    return "f1" if not is_text(source) and format1.is_likely(source) else None


def _is_matrix(start: bytes) -> bool:
    """Tell by its first bytes whether a member of an archive is a matrix."""
    with contextlib.suppress(ValueError), contextlib.ExitStack() as stack:
        source = decompressed(PeekableStream(io.BytesIO(start)), stack)
        if archives.is_zip(source):
            return b".npy" in source.head
        if (name := _binary_format(source)) == "npy":
            return len(numpy_files.read_header(source)[0]) == 2
        return bool(name) or (is_text(source) and may_be_matrix(Scanner(decode(source))))
    return False


def _read_binary(source: PeekableStream, name: str, prime: int | None) -> Reading:
    if name == "npz":
        raise ValueError(
            f"read as {INPUT_FORMATS[name]}: it is not what scipy.sparse.save_npz writes"
        )
    with naming(f"read as {INPUT_FORMATS[name]}"):
        if name == "npy":
            return Reading(numpy_files.read_npy(source, prime), name)
        if name == "gbm":
            return Reading(format2.read(source, prime), name)
        first = format1.read(source, prime, may_go_on=qmat.goes_on)
    if name == "f1" and not source.peek(1):
        return Reading(first, name)
    with naming(f"read as {INPUT_FORMATS['qmat']}"):
        return Reading(qmat.read_rest(first, source), "qmat")


def _read_plain(source: PeekableStream, request: Request) -> Reading:
    prime, format, hint = request
    if not source.head:
        raise ValueError("the file is empty")
    name = format or _binary_format(source)
    if name is None and _WRITTEN_ONLY.match(source.head):
        raise ValueError("PBM and Magma files are written only, and cannot be read")
    if name is None and not is_text(source):
        if hint not in ("f1", "qmat"):
            cause = f"as Format 1 it is truncated: the file ends at byte {len(source.head)}"
            is_short = len(source.head) < format1.HEADER_BYTES
            raise no_format(cause if is_short else f"it starts with the bytes {source.head[:8]!r}")
        name = hint
    if name in ("f1", "qmat", "gbm"):
        size = (format2 if name == "gbm" else format1).stated_size(source.head)
        with unpacked_if_large(source, size) as file:
            return _read_binary(file, name, prime)
    if name is not None and name not in READERS:
        return _read_binary(source, name, prime)
    with progress("reading", source.size or 0) as bar, bar.following(lambda: source.position):
        name, matrix = read_text_matrix(Scanner(decode(source)), prime, format, hint)
    return Reading(matrix, name)


def read_stream(source: PeekableStream, name: str, request: Request, depth: int = 0) -> Reading:
    """Return the matrix in a stream that is no longer compressed. `name` is the file's."""
    is_zip = archives.is_zip(source)
    if not is_zip and not archives.is_tar(source):
        return _read_plain(source, request._replace(hint=request.hint or format_by_suffix(name)))
    if depth == _MOST_ARCHIVES:
        raise ValueError("archives are nested too deeply: unpack the file first")
    with contextlib.ExitStack() as stack:
        archive = stack.enter_context(archives.open_zip(source)) if is_zip else source
        may_be_npz = request.format in (None, "npz")
        if may_be_npz and isinstance(archive, zipfile.ZipFile) and numpy_files.is_npz(archive):
            with naming(f"read as {INPUT_FORMATS['npz']}"):
                return Reading(numpy_files.read_npz(archive, request.prime), "npz")
        member, file = archives.matrix_member(archive, _is_matrix, stack)
        with naming(member if member.isprintable() else repr(member)):
            content = decompressed(PeekableStream(file, os.fstat(file.fileno()).st_size), stack)
            return read_stream(content, member, request, depth + 1)._replace(member=member)

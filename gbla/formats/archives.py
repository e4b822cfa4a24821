"""Finding the one matrix in a tar or zip archive.

The chosen member is copied to a temporary file without a name. The archive's own paths are only
compared and shown, and links are skipped, so nothing is ever written where an archive says.
"""

import contextlib
import errno
import itertools
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import PurePosixPath
from typing import IO

from gbla.formats.names import no_format
from gbla.support.temporary import pieces, require_disk, temporary_file
from schedulers.support.streams import PeekableStream

Member = tuple[str, int, IO[bytes]]  # its path, its stated size, and its content

_SAMPLE = 1 << 20  # bytes by which a member is judged; enough for a block of bzip2
_MOST_SHOWN = 6


def is_zip(source: PeekableStream) -> bool:
    is_empty = source.head == b"PK\x05\x06" + bytes(18)
    return is_empty or source.head.startswith(b"PK\x03\x04")


def is_tar(source: PeekableStream) -> bool:
    """Tell a tar archive by the checksum of its first header, since old ones have no mark."""
    try:
        tarfile.TarInfo.frombuf(source.head, "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return b"\0" in source.head


@contextlib.contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Turn the many errors of a damaged archive into ValueError."""
    try:
        yield
    except (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError) as error:
        raise ValueError(f"the {kind} archive is damaged: {str(error) or 'truncated'}") from None
    except (RuntimeError, OverflowError, IndexError) as error:  # encrypted, or an unknown method
        raise ValueError(f"the {kind} archive cannot be read: {error}") from None
    except OSError as error:
        if error.errno not in (None, errno.EINVAL):  # a seek to where a damaged archive points
            raise
        raise ValueError(f"the {kind} archive is damaged: {error}") from None


@contextlib.contextmanager
def open_zip(source: PeekableStream) -> Iterator[zipfile.ZipFile]:
    """Open a zip archive. Its index is at its end, so one from a pipe is first copied."""
    with contextlib.ExitStack() as stack:
        file = source.file
        if source.size is None:
            file = stack.enter_context(temporary_file(pieces(source), "reading a zip archive"))
        with _reading("zip"), zipfile.ZipFile(file) as archive:
            yield archive


def _zip_members(archive: zipfile.ZipFile) -> Iterator[Member]:
    for entry in archive.infolist():
        if not entry.filename.endswith("/"):
            with archive.open(entry) as file:
                yield entry.filename, entry.file_size, file


def _tar_members(source: PeekableStream) -> Iterator[Member]:
    with tarfile.open(fileobj=source, mode="r|", errors="replace") as archive:
        for entry in archive:
            if entry.issparse():
                raise ValueError("the tar archive stores a file with holes: unpack it first")
            if not (entry.issym() or entry.islnk()) and (file := archive.extractfile(entry)):
                yield entry.name, entry.size, file
                for _ in pieces(file):  # tarfile's own skipping goes on past a truncated end
                    pass
    for _ in pieces(source):  # a compressed stream has its checksum at its end
        pass


def _is_main(path: PurePosixPath) -> bool:
    """Tell SuiteSparse's NAME/NAME.mtx, which has right-hand sides and the like beside it."""
    return path.name == f"{path.parent.name}.mtx"


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:_MOST_SHOWN])) + ", ..." * (len(names) > _MOST_SHOWN)


def _choose(
    members: Iterable[Member],
    kind: str,
    is_matrix: Callable[[bytes], bool],
    stack: contextlib.ExitStack,
) -> tuple[str, IO[bytes]]:
    others: list[str] = []
    matrices: list[PurePosixPath] = []
    chosen: tuple[PurePosixPath, IO[bytes]] | None = None
    for name, size, file in members:
        path, sample = PurePosixPath(name.replace("\\", "/")), file.read(_SAMPLE)
        content = itertools.chain([sample], pieces(file))
        is_metadata = path.name.startswith("._") or "__MACOSX" in path.parts
        if not is_metadata and (_is_main(path) or is_matrix(sample)):
            matrices.append(path)
            if chosen is None or (_is_main(path) and not _is_main(chosen[0])):
                require_disk(size, f"unpacking {name!r}")
                chosen = path, stack.enter_context(temporary_file(content, f"unpacking {name!r}"))
        elif not is_metadata:
            others.append(name)
    if chosen is None:
        raise no_format(f"it is a {kind} archive of {_listed(others) or 'no files'}")
    main = chosen[0]
    rivals = [path for path in matrices if path is not main]
    if _is_main(main):
        rivals = [path for path in rivals if main.parent not in path.parents or _is_main(path)]
    if rivals:
        raise ValueError(
            f"the {kind} archive holds {len(matrices)} matrices "
            f"({_listed(list(map(str, matrices)))}): unpack the one that you want"
        )
    return str(main), chosen[1]


def matrix_member(
    archive: zipfile.ZipFile | PeekableStream,
    is_matrix: Callable[[bytes], bool],
    stack: contextlib.ExitStack,
) -> tuple[str, IO[bytes]]:
    """Return the path and a copy, which `stack` will close, of the matrix in a zip or tar archive.

    `is_matrix` judges a member by its first bytes.
    """
    if isinstance(archive, zipfile.ZipFile):
        return _choose(_zip_members(archive), "zip", is_matrix, stack)
    with _reading("tar"):
        return _choose(_tar_members(archive), "tar", is_matrix, stack)

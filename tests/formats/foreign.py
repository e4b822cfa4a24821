"""Files as other tools write them, made from a dense array without any code under test."""

import io
import tarfile
import zipfile

import numpy as np
import scipy.sparse
from formats.samples import format1


def lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def triplets(dense):
    return [(i + 1, j + 1, dense[i, j]) for i, j in np.argwhere(dense)]


def sms(dense, header="{} {} M"):
    return header.format(*dense.shape) + "\n" + lines(triplets(dense)) + "0 0 0\n"


def fractions(dense, prime):
    """Each value v as the fraction v·d / d, with d as small as the prime allows."""
    divisor = 3 if prime == 2 else 2
    entries = [(i, j, f"{-(v * divisor % prime)}/-{divisor}") for i, j, v in triplets(dense)]
    return "{} {} Q\n".format(*dense.shape) + lines(entries) + "0 0 0\n"


def no_banner(dense):
    return lines([(*dense.shape, np.count_nonzero(dense)), *triplets(dense)])


def market(symmetry, stored):
    return f"%%MatrixMarket matrix coordinate integer {symmetry}\n{no_banner(stored)}"


def dense_rows(dense):
    return lines([dense.shape, *dense])


def linbox(dense):
    pairs = ([(j, row[j]) for j in np.flatnonzero(row)] for row in dense)
    return lines([(*dense.shape, "S"), *((len(row), *np.ravel(row)) for row in pairs)])


def schreyer(dense, prime):
    """With a line for each row, which is the layout that other formats resemble most."""
    rows = ((np.count_nonzero(row), *np.flatnonzero(row), *row[row != 0]) for row in dense)
    return lines([(prime, *dense.shape), *rows])


def npy(array, **keywords):
    np.save(file := io.BytesIO(), array, **keywords)
    return file.getvalue()


def npz(array, compressed=True):
    scipy.sparse.save_npz(file := io.BytesIO(), array, compressed)
    return file.getvalue()


def block(dense, prime):
    """Format 1 as mathicgb writes it, without the columns after the last nonzero."""
    columns, lengths = np.nonzero(dense)[1], np.count_nonzero(dense, axis=1)
    shape = len(dense), columns.max(initial=-1) + 1
    return format1(shape, prime, len(columns), dense[dense != 0], columns, lengths)


def qmat(dense, prime, top, left):
    halves = (np.hsplit(half, [left]) for half in np.vsplit(dense, [top]))
    return b"".join(block(part, prime) for half in halves for part in half)


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def tar(members, mode="w:gz"):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode=mode) as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            if content is None:
                entry.type, entry.linkname = tarfile.SYMTYPE, "elsewhere"
            entry.size = len(data := as_bytes(content or b""))
            archive.addfile(entry, io.BytesIO(data))
    return file.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content or b"", method)
    return file.getvalue()

"""Magma statements that build a sparse matrix `A` over GF(p). Written only."""

from typing import BinaryIO

from gbla.formats.text.printer import write_entries
from gbla.matrix.matrix import Matrix


def write(matrix: Matrix, file: BinaryIO) -> None:
    file.write(b"A := SparseMatrix(GF(%d), %d, %d);\n" % (matrix.prime, *matrix.shape))
    write_entries(matrix, file, b"A[{}, {}] := {};\n")

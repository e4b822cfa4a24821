"""NumPy's `.npy`, and the `.npz` of SciPy's `save_npz`. Neither states a prime.

NumPy parses only the header of an array. Its bytes are read here, so that nothing is unpickled and
no stated size is trusted. SciPy's compiled code trusts indices, so it gets only coordinates.
"""

import io
import math
import warnings
import zipfile

import numpy as np

from gbla.formats.binary.reader import expect_bytes, expect_end, read_array
from gbla.formats.spill import Collector, require_reading
from gbla.matrix.entries import check_shape
from gbla.matrix.from_arrays import integers
from gbla.matrix.matrix import Matrix, Sizes
from gbla.support.primes import agree_on_prime
from schedulers.support.memory import current_bound, require_tables
from schedulers.support.streams import PeekableStream, naming

MAGIC = b"\x93NUMPY"
_LONGEST_HEADER = 1 << 14
_PIECE = 1 << 16  # entries of a dense array
_BYTES_AN_ENTRY = 64  # while coordinates are turned into rows


def read_header(source: PeekableStream) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return an array's shape, whether it is stored by columns, and its type."""
    header, layout = io.BytesIO(source.peek(_LONGEST_HEADER)), np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):  # of headers that Python 2 wrote
            is_first = layout.read_magic(header) == (1, 0)
            read = layout.read_array_header_1_0 if is_first else layout.read_array_header_2_0
            shape, by_columns, dtype = read(header)
    except Exception as error:  # the header is Python's syntax, and fails in all of its ways
        raise ValueError(f"the header is damaged: {str(error)[:100]}") from None
    source.read(header.tell())
    return tuple(map(int, shape)), by_columns, dtype


def _checked_header(source: PeekableStream, kinds: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    shape, by_columns, dtype = read_header(source)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which are never read: "
            "reduce the entries modulo the prime, and save them as int64"
        )
    if dtype.kind not in kinds or not dtype.itemsize:
        raise ValueError(f"a matrix must hold integers, not {dtype}")
    if not all(0 <= size < 2**62 for size in shape):
        raise ValueError(f"no array has the shape {shape}")
    return shape, by_columns, dtype


def _read(source: PeekableStream, kinds: str) -> np.ndarray:
    shape, by_columns, dtype = _checked_header(source, kinds)
    numbers = read_array(source, dtype.str, math.prod(shape), "the array")
    expect_end(source)
    return numbers.reshape(shape, order="F" if by_columns else "C")


def read_npy(source: PeekableStream, prime: int | None) -> Matrix:
    shape, by_columns, dtype = _checked_header(source, "biuf")
    if len(shape) != 2:
        raise ValueError(f"a matrix must have two dimensions, not the shape {shape}")
    shape, prime, count = check_shape(*shape), agree_on_prime(None, prime), math.prod(shape)
    expect_bytes(source, count * dtype.itemsize, "the array")
    entries = Collector(shape, prime)
    for first in range(0, count, _PIECE):
        piece = read_array(source, dtype.str, min(_PIECE, count - first), "the array")
        places = np.flatnonzero(piece)
        rows, columns = np.unravel_index(first + places, shape, "F" if by_columns else "C")
        entries.add(rows, columns, integers(rows, columns, piece[places], prime))
    expect_end(source)
    return entries.matrix()


def is_npz(archive: zipfile.ZipFile) -> bool:
    return {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())


class _Arrays:
    """The arrays of an `.npz` file."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._archive.namelist()

    def get(self, name: str, kinds: str, dimensions: int) -> np.ndarray:
        if name not in self:
            raise ValueError(f"the array {name} is missing")
        with naming(f"the array {name}"), self._archive.open(f"{name}.npy") as file:
            array = _read(PeekableStream(file, compression="zip"), kinds)
            if array.ndim != dimensions:
                raise ValueError(f"it has {array.ndim} dimensions, not {dimensions}")
        require_tables(8 * array.size, "its entries")
        return array

    def count(self, name: str) -> int:
        """Return the number of elements that an array's header states."""
        with naming(f"the array {name}"), self._archive.open(f"{name}.npy") as file:
            return math.prod(read_header(PeekableStream(file, compression="zip"))[0])

    def indices(self, name: str, dimensions: int = 1) -> np.ndarray:
        indices = self.get(name, "iu", dimensions)
        if indices.size and not -(2**40) < indices.min() <= indices.max() < 2**40:
            raise ValueError(f"the array {name} holds an index out of range")
        return indices.astype(np.int64)


def _compressed(arrays: _Arrays, lines: int, data: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the line (a row, or a column), the place in it, and the value of each entry."""
    start, places = arrays.indices("indptr"), arrays.indices("indices")
    sound = len(start) == lines + 1 and start[0] == 0 and start[-1] <= len(places) == len(data)
    if not sound or (np.diff(start) < 0).any():
        raise ValueError("the array indptr does not match the shape, the indices and the data")
    return np.repeat(np.arange(lines), np.diff(start)), places[: start[-1]], data[: start[-1]]


def _entries(arrays: _Arrays, layout: str, height: int, width: int) -> tuple[np.ndarray, ...]:
    """Return the rows, the columns and the values of the entries."""
    if layout not in ("coo", "csr", "csc", "bsr", "dia"):
        raise ValueError(f"the layout {layout[:40]!r} is none of coo, csr, csc, bsr and dia")
    data = arrays.get("data", "biuf", {"bsr": 3, "dia": 2}.get(layout, 1))
    if layout == "coo" and "coords" in arrays:
        return (*arrays.indices("coords", 2), data)
    if layout == "coo":
        return arrays.indices("row"), arrays.indices("col"), data
    if layout == "csr":
        return _compressed(arrays, height, data)
    if layout == "csc":
        columns, rows, values = _compressed(arrays, width, data)
        return rows, columns, values
    if layout == "dia":
        if len(offsets := arrays.indices("offsets")) != len(data):
            raise ValueError("the array offsets does not match the data")
        diagonal, columns = np.nonzero(data[:, :width])
        rows = columns - offsets[diagonal]
        inside = (rows >= 0) & (rows < height)
        return rows[inside], columns[inside], data[diagonal, columns][inside]
    tall, wide = data.shape[1:]
    if not 0 < tall < 2**20 or not 0 < wide < 2**20 or height % tall or width % wide:
        raise ValueError(f"blocks of {tall} × {wide} do not tile the matrix")
    rows, columns, data = _compressed(arrays, height // tall, data)
    block, down, across = np.nonzero(data)
    return rows[block] * tall + down, columns[block] * wide + across, data[block, down, across]


def read_npz(archive: zipfile.ZipFile, prime: int | None) -> Matrix:
    import scipy.sparse

    arrays, prime = _Arrays(archive), agree_on_prime(None, prime)
    if len(sizes := arrays.indices("shape").tolist()) != 2:
        raise ValueError(f"a matrix must have two dimensions, not the shape {tuple(sizes[:9])}")
    shape = check_shape(*sizes)
    layout = arrays.get("format", "SU", 0).tobytes().replace(b"\0", b"").decode(errors="replace")
    if current_bound():  # otherwise the header is not trusted before its bytes have arrived
        count = arrays.count("data")
        size = 40 * shape[0] + 40 * shape[1] * (layout == "csc") + 96 * count
        require_reading(Sizes(*shape, count, prime), size)
    *where, values = _entries(arrays, layout, *shape)
    require_tables(_BYTES_AN_ENTRY * len(values), "its entries")
    values = values.astype(np.float32) if values.dtype == np.float16 else values  # SciPy lacks it
    if len(where) != 2 or any(len(indices) != len(values) for indices in where):
        raise ValueError("the indices do not match the data")
    for indices, size in zip(where, shape, strict=True):
        if len(indices) and not 0 <= indices.min() <= indices.max() < size:
            raise ValueError(f"the matrix holds an index outside its shape {shape}")
    return Matrix.from_scipy(scipy.sparse.coo_array((values, tuple(where)), shape), prime)

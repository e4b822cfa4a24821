"""The entries of SciPy's sparse matrices and of dense arrays."""

import numbers
from typing import Any

import numpy as np

from gbla.matrix.entries import Entries, Rows, check_shape


def _whole(value: Any) -> bool:
    try:
        return isinstance(value, numbers.Number | np.bool_) and value == int(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return False


def integers(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, prime: int) -> np.ndarray:
    """Return machine integers congruent to the values, which must be whole."""
    if values.dtype.kind in "biu":
        return values
    if values.dtype.kind == "f":
        whole = np.isfinite(values) & (values == np.floor(values))
    else:
        whole = np.array([_whole(value) for value in values], bool)
    if not whole.all():
        at = whole.argmin()
        raise ValueError(f"entry ({rows[at]}, {columns[at]}) is {values[at]}, not a whole number")
    if values.dtype.kind == "f":  # fmod is exact
        return np.fmod(values, np.float64(prime)).astype(np.int64)
    return np.array([int(value) % prime for value in values], np.int64)


def _coordinates(array: Any) -> tuple[tuple[int, ...], tuple[np.ndarray, ...], np.ndarray]:
    if hasattr(array, "tocoo"):
        sparse = array.tocoo()
        return sparse.shape, sparse.coords, sparse.data
    dense = np.asarray(array)
    if dense.dtype.kind == "f" and isinstance(array, list | tuple):
        dense = np.array(array, object)  # NumPy rounds a mix of -1 and 2**63 to floats
    if dense.dtype.kind not in "biufO":
        raise ValueError(f"a matrix must hold integers, not {dense.dtype}")
    where = np.nonzero(np.atleast_1d(dense != 0))
    return dense.shape, where, np.atleast_1d(dense)[where]


def compress_array(
    array: Any, prime: int, dtype: type[np.unsignedinteger]
) -> tuple[tuple[int, int], Rows]:
    """Return the shape and the rows of a sparse matrix or a dense array, sharing no memory."""
    dimensions, where, values = _coordinates(array)
    if len(dimensions) != 2:
        raise ValueError(f"a matrix must have two dimensions, not the shape {dimensions}")
    if values.dtype.kind == "c":
        raise ValueError(f"a matrix must hold integers, not {values.dtype}")
    shape = check_shape(*dimensions)
    for indices, size in zip(where, shape, strict=True):
        if len(indices) and not 0 <= indices.min() <= indices.max() < size:
            raise ValueError(f"the matrix holds an index outside its shape {shape}")
    rows, columns = where
    entries = Entries(shape, prime, dtype)
    entries.add(rows, columns, integers(rows, columns, values, prime))
    return shape, entries.compress()

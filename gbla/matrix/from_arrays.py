"""The entries of SciPy's sparse matrices and of dense arrays."""

from typing import Any

import numpy as np

from gbla.matrix.entries import Entries, Rows, check_shape


def _check_field(value: Any, prime: int) -> None:
    """Refuse an array or element of `galois` that is over another field."""
    kind = type(value)
    if isinstance(getattr(kind, "characteristic", None), int) and hasattr(kind, "degree"):
        if kind.degree > 1:
            raise ValueError(
                f"the array is over the extension field GF({kind.characteristic}^{kind.degree}). "
                "Only prime fields are supported"
            )
        _check_modulus(kind.characteristic, prime)


def _check_modulus(modulus: int, prime: int) -> None:
    if modulus not in (0, prime):
        raise ValueError(f"the entries are modulo {modulus}, at odds with the prime given, {prime}")


def _whole(value: Any, prime: int) -> bool:
    """Tell whether an object of any library is a whole number, or a residue modulo the prime."""
    _check_field(value, prime)
    try:
        if isinstance(value, str | bytes) or value != int(value):
            return False
        is_plain = isinstance(value, int | float | np.generic | np.ndarray)
        # A residue's -1 is its modulus less 1, but SymPy's is -1.
        modulus = 0 if is_plain else int(value * 0 - 1) + 1 or getattr(value, "mod", 0)
    except (TypeError, ValueError, ArithmeticError):
        return False
    _check_modulus(modulus if isinstance(modulus, int) else 0, prime)
    return True


def integers(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, prime: int) -> np.ndarray:
    """Return machine integers congruent to the values, which must be whole."""
    if values.dtype.kind in "biu":
        return values
    if values.dtype.kind == "f":
        whole = np.isfinite(values) & (values == np.floor(values))
    else:
        whole = np.array([_whole(value, prime) for value in values], bool)
    if not whole.all():
        at = whole.argmin()
        raise ValueError(f"entry ({rows[at]}, {columns[at]}) is {values[at]}, not a whole number")
    if values.dtype.kind == "f":  # fmod is exact
        return np.fmod(values, np.float64(prime)).astype(np.int64)
    return np.array([int(value) % prime for value in values], np.int64)


def _coordinates(
    array: Any, prime: int
) -> tuple[tuple[int, ...], tuple[np.ndarray, ...], np.ndarray]:
    if hasattr(array, "tocoo"):
        sparse = array.tocoo()
        return sparse.shape, sparse.coords, sparse.data
    if hasattr(array, "nrows") and hasattr(array, "entries"):  # a matrix of FLINT's
        array = np.array(array.entries(), object).reshape(array.nrows(), array.ncols())
    _check_field(array, prime)
    for row in array if isinstance(array, list | tuple) else ():
        for value in [row, *row[:1]] if isinstance(row, list | tuple) else [row]:
            _check_field(value, prime)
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
    dimensions, where, values = _coordinates(array, prime)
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

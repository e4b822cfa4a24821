"""The cache's own files: a step as multiples of polynomials, and the basis after a step.

Each is an uncompressed NumPy archive of flat arrays, whose member `version` says how to read the
others. The archive's checksums show damage, and nothing in it is unpickled.
"""

import os
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gbla.formats.spill import require_reading
from gbla.groebner.algebra.step import Products
from gbla.matrix.matrix import Matrix, Sizes, value_type
from gbla.support.primes import check_prime
from schedulers.support.memory import current_bound, require_tables
from schedulers.support.safe_write import atomic_write
from schedulers.support.streams import PathLike

VERSION = 1
_BYTES_PER_ROW_OR_COLUMN = 80  # of the tables that a matrix builds on loading


def write_archive(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    with atomic_write(path) as file:
        members: dict[str, Any] = {"version": np.array(VERSION), **arrays}
        np.savez(file, **members)


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Return one array. A member's checksum is compared only when all of it has been read."""
    with archive.open(f"{name}.npy") as file, warnings.catch_warnings(action="ignore"):
        array = np.lib.format.read_array(file)
        if file.read(1):
            raise ValueError(f"the array {name} is longer than its header says")
    return array


def read_archive(path: PathLike, members: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Return all arrays of an archive that has at least these, or raise ValueError."""
    require_tables(os.path.getsize(path), f"loading {os.fspath(path)}")
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if (version := _member(archive, "version").item()) != VERSION:
                    raise ValueError(f"its version is {version}, and this gbla reads {VERSION}")
                names = {*members, *(name.removesuffix(".npy") for name in archive.namelist())}
                return {name: _member(archive, name) for name in names - {"version"}}
        except Exception as error:  # damage to a header fails in any of the parsers' ways
            raise ValueError(
                f"{os.fspath(path)}: damaged, or not a whole file of the cache: {error}"
            ) from None


def write_products(path: Path, prime: int, products: Products) -> None:
    write_archive(path, {"prime": np.array(prime), **products._asdict()})


def _sizes(path: PathLike) -> Sizes | None:
    """Return the sizes of a step without loading it, or None if its file is damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            lengths, keys, prime = (
                _member(archive, n) for n in ("lengths", "column_keys", "prime")
            )
            return Sizes(len(lengths), len(keys), int(lengths.sum()), check_prime(prime.item()))
    except Exception:  # `read_archive` says how
        return None


def read_products(path: PathLike, asked: int | None = None) -> Matrix:
    """Return the matrix of a step in the compact form, whose prime must be any that is `asked`."""
    if current_bound() and (sizes := _sizes(path)):
        tables = _BYTES_PER_ROW_OR_COLUMN * (sizes.rows + sizes.columns)
        require_reading(sizes, os.path.getsize(path) + tables)
    arrays = read_archive(path, ("prime", *Products._fields))
    prime = check_prime(arrays["prime"].item())
    products = Products(*(arrays[name] for name in Products._fields))
    if asked not in (None, prime):
        raise ValueError(f"{os.fspath(path)}: its modulus is {prime}, not {asked}")
    if not _is_consistent(products, prime):
        raise ValueError(f"{os.fspath(path)}: its arrays do not fit together")
    count = len(products.first) + len(products.column_keys)
    require_tables(count * _BYTES_PER_ROW_OR_COLUMN, f"loading {os.fspath(path)}")
    return products.matrix(prime)


def _is_consistent(products: Products, prime: int) -> bool:
    """Return whether compiled code, which checks no bounds, can read every row."""
    term_keys, terms, values, first, lengths, multiplier_keys, column_keys = products
    kinds = np.uint64, np.uint32, value_type(prime), np.int64, np.int64, np.uint64, np.uint64
    return bool(
        all(a.ndim == 1 and a.dtype == kind for a, kind in zip(products, kinds, strict=True))
        and len(first) == len(lengths) == len(multiplier_keys)
        and len(terms) == len(values)
        and terms.max(initial=0) < len(term_keys)
        and ((lengths > 0) & (lengths <= len(column_keys))).all()
        and ((first >= 0) & (first <= len(terms) - lengths)).all()
    )

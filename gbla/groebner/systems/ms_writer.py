"""Systems and reduced bases as text, in msolve's forms."""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from gbla.groebner.algebra.polynomials import System
from gbla.groebner.algorithms.basis import Basis
from schedulers.compiled.jit import compiled

_DIGITS = 10  # of a coefficient, at most


def _factors(variables: Sequence[str], exponents: list[int]) -> str:
    """Return what follows a coefficient, such as "*x^2*z^1"."""
    pairs = zip(variables, exponents, strict=True)
    return "".join([f"*{variable}^{exponent}" for variable, exponent in pairs if exponent])


def format_system(system: System) -> str:
    """Return the text of a `.ms` file."""
    polynomials = [
        "+".join(
            f"{value}{_factors(system.variables, monomial)}"
            for monomial, value in zip(exponents.tolist(), coefficients.tolist(), strict=True)
        )
        for exponents, coefficients in system.polynomials
    ]
    return f"{','.join(system.variables)}\n{system.prime}\n" + ",\n".join(polynomials or "0") + "\n"


@compiled
def _spell(
    terms: np.ndarray, values: np.ndarray, factors: np.ndarray, start: np.ndarray, text: np.ndarray
) -> int:
    """Write each term and a "+" to `text`, and return the length without the last "+"."""
    end = np.uint64(0)
    one, ten = np.uint64(1), np.uint64(10)
    for index in range(len(terms)):
        value, bound = np.uint64(values[index]), one
        while bound <= value:
            bound, end = bound * ten, end + one
        place = end
        while value:
            place -= one
            text[place] = np.uint64(48) + value % ten
            value //= ten
        first, last = start[terms[index]], start[terms[index] + 1]
        for offset in range(last - first):
            text[end + offset] = factors[first + offset]
        end += last - first + one
        text[end - one] = 43
    return int(end - one)


def write_basis(basis: Basis, file: BinaryIO) -> None:
    """Write a reduced basis, byte for byte as `msolve -g 2` does."""
    monomials = basis.store.table.exponents().tolist()
    spelled = [_factors(basis.variables, monomial).encode() for monomial in monomials]
    factors = np.frombuffer(b"".join(spelled), np.uint8)
    start = np.cumsum([0, *map(len, spelled)]).astype(np.uint64)
    widest = _DIGITS + max(map(len, spelled), default=0) + 1
    text = np.empty(widest * np.diff(basis.store.start).max(initial=0), np.uint8)
    for number in basis.elements[:1]:  # any news of compiling then comes before the basis
        _spell(*basis.store.row(number), factors, start, text)
    size = "1 element"
    if len(basis) != 1:
        size = f"{len(basis)} elements sorted by increasing leading monomials"
    file.write(
        "#Reduced Groebner basis data\n#---\n"
        f"#field characteristic: {basis.store.prime}\n"
        f"#variable order:       {', '.join(basis.variables)}\n"
        "#monomial order:       graded reverse lexicographical\n"
        f"#length of basis:      {size}\n#---\n[".encode()
    )
    for index, number in enumerate(basis.elements):
        file.write(b",\n" if index else b"")
        file.write(text[: _spell(*basis.store.row(number), factors, start, text)].data)
    file.write(b"]:\n")

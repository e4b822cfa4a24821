"""The benchmark systems, by their names in the paper."""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gbla.groebner.algebra.hilbert import determinantal
from gbla.groebner.algebra.monomials import descending
from gbla.groebner.algebra.polynomials import Polynomial, System, collect
from gbla.groebner.systems.forms import Forms
from gbla.support.primes import DEFAULT_PRIME, check_prime
from schedulers.support.memory import require_memory

Term = tuple[int, Sequence[int]]  # a coefficient, and the variables to multiply it by
LARGEST_PARAMETER = 200


def _system(
    count: int, prime: int, polynomials: Iterable[Polynomial], symmetry: int | None = None
) -> System:
    nonzero = tuple(each for each in polynomials if len(each.coefficients))
    return System(tuple(f"x{index}" for index in range(count)), prime, nonzero, symmetry)


def _from_terms(count: int, prime: int, equations: Iterable[list[Term]]) -> System:
    def polynomial(terms: list[Term]) -> Polynomial:
        exponents = [np.bincount(np.array(factors, int), minlength=count) for _, factors in terms]
        return collect(np.array(exponents), np.array([value for value, _ in terms]), prime)

    return _system(count, prime, map(polynomial, equations))


def _random(seed: int, prime: int, *shape: int) -> np.ndarray:
    """Return residues from PCG64's raw stream, which NumPy promises never to change."""
    return np.random.PCG64(seed).random_raw(shape) % np.uint64(prime)


def katsura(prime: int, n: int) -> System:
    span = range(-n, n + 1)
    equations: list[list[Term]] = [[*((1, [abs(i)]) for i in span), (-1, [])]]
    for m in range(n):
        products = ((1, [abs(i), abs(m - i)]) for i in span if abs(m - i) <= n)
        equations.append([*products, (-1, [m])])
    return _from_terms(n + 1, prime, equations)


def eco(prime: int, n: int) -> System:
    last = n - 1
    equations: list[list[Term]] = [
        [(1, [k - 1, last]), *((1, [i, i + k, last]) for i in range(last - k)), (-k, [])]
        for k in range(1, n)
    ]
    return _from_terms(n, prime, [*equations, [*((1, [i]) for i in range(last)), (1, [])]])


def cyclic(prime: int, n: int) -> System:
    equations: list[list[Term]] = [
        [(1, [(i + j) % n for j in range(k)]) for i in range(n)] for k in range(1, n)
    ]
    return _from_terms(n, prime, [*equations, [(1, range(n)), (-1, [])]])


def noon(prime: int, n: int) -> System:
    equations: list[list[Term]] = [
        [*((10, [i, j, j]) for j in range(n) if j != i), (-11, [i]), (10, [])] for i in range(n)
    ]
    return _from_terms(n, prime, equations)


def symmetric_cyclic(prime: int, n: int) -> System:
    """Cyclic-n after x_j = Σ ω^(jk) y_k, which makes the shift of the variables diagonal."""
    if (prime - 1) % n:
        raise ValueError(f"cyc{n}-sym1 needs a prime that is 1 modulo {n}, and {prime} is not")
    require_memory(Forms.length(n, n) * (32 * n + 64), f"the system cyc{n}-sym1")
    roots = (pow(base, (prime - 1) // n, prime) for base in itertools.count(1))
    root = next(each for each in roots if all(pow(each, k, prime) != 1 for k in range(1, n)))
    forms, product, polynomials = Forms(n, n, prime), np.ones(1, np.uint64), []
    for j in range(n):
        linear = np.array([[pow(root, j * k, prime) for k in range(n)]], np.uint64)
        product = forms.combine(linear, product[None], j)
        # A sum over all shifts keeps just the terms of weight 0. The full product has no others.
        invariant = forms.monomials[j + 1] @ np.arange(n) % n == 0
        exponents, values = forms.monomials[j + 1][invariant], product[invariant].astype(np.int64)
        if j == n - 1:
            exponents, values = np.vstack((exponents, np.zeros(n, int))), np.append(values, -1)
        polynomials.append(collect(exponents, values, prime))
    return _system(n, prime, polynomials, symmetry=n)


def quadrics(prime: int, variables: int, dropped: int = 0, seed: int = 0) -> System:
    if dropped >= variables:
        raise ValueError(f"rand{variables}-d2-{dropped} has no equations")
    require_memory(2 * variables**4, f"the system rand{variables}")
    monomials = Forms(variables + 1, 2, prime).monomials[2][:, :-1]
    values = _random(seed, prime, variables - dropped, len(monomials)).astype(np.int64)
    return _system(variables, prime, (collect(monomials, row, prime) for row in values))


def minrank(prime: int, variables: int, *sizes: int, seed: int = 0) -> System:
    """The minors that vanish where a matrix of random affine forms has at most the given rank."""
    height, width, rank = sizes[0], sizes[-2], sizes[-1]
    if rank >= min(height, width):
        raise ValueError(f"every {height}×{width} matrix has rank at most {rank}")
    size = rank + 1
    terms = max(
        math.comb(height - size + k, k) * math.comb(width, k) * Forms.length(variables + 1, k)
        for k in range(size + 1)
    )
    require_memory(min(terms * (8 * variables + 32), 2**100), "this MinRank system")
    forms = Forms(variables + 1, size, prime)
    minors = forms.minors(_random(seed, prime, height, width, variables + 1), size)
    order = descending(forms.monomials[size][:, :-1])
    monomials = forms.monomials[size][order, :-1].copy()

    def polynomial(minor: np.ndarray) -> Polynomial:
        values = minor[order].astype(np.uint32)
        present = slice(None) if values.all() else values != 0  # most share their exponents
        return Polynomial(monomials[present], values[present])

    system = _system(variables, prime, map(polynomial, minors))
    enough = variables + 1 >= (height - rank) * (width - rank)  # else the series would be cut short
    if enough and all(each.degree == size for each in system.polynomials):
        return dataclasses.replace(system, series=determinantal(height, width, rank))
    return system


_SIZE, _COUNT = "([1-9][0-9]*)", "(0|[1-9][0-9]*)"
_SEED = "(?:-seed(?P<seed>[0-9]{1,18}))?"
_FAMILIES: dict[str, tuple[str, Callable[..., System]]] = {
    "katN": (f"kat{_SIZE}", katsura),
    "ecoN": (f"eco{_SIZE}", eco),
    "cycN": (f"cyc{_SIZE}", cyclic),
    "cycN-sym1": (f"cyc{_SIZE}-sym1", symmetric_cyclic),
    "noonN": (f"noon{_SIZE}", noon),
    "randX[-d2-Y][-seedS]": (f"rand{_SIZE}(?:-d2-{_COUNT})?{_SEED}", quadrics),
    "mr-K-[M-]N-R[-seedS]": (f"mr-{_SIZE}(?:-{_SIZE})?-{_SIZE}-{_COUNT}{_SEED}", minrank),
}


def is_system_name(text: str) -> bool:
    return any(re.fullmatch(pattern, text) for pattern, _ in _FAMILIES.values())


def system_named(name: str, prime: int | None = None) -> System:
    """Return a system such as kat11 or rand16-d2-2, modulo 65521 unless told otherwise."""
    for pattern, build in _FAMILIES.values():
        if match := re.fullmatch(pattern, name):
            groups = list(match.groups())
            seed = {"seed": int(groups.pop() or 0)} if "seed" in match.groupdict() else {}
            sizes = [float(group) for group in groups if group is not None]
            if max(sizes) > LARGEST_PARAMETER:
                raise ValueError(f"{name}: a family's sizes go up to {LARGEST_PARAMETER}")
            prime = check_prime(DEFAULT_PRIME if prime is None else prime)
            return build(prime, *map(int, sizes), **seed)
    raise ValueError(f"unknown system {name!r}; the families are {', '.join(_FAMILIES)}")

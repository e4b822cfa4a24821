"""Ways of rewriting a system that keep its solutions but change the matrices that F4 builds."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from gbla.groebner.algebra.monomials import MonomialTable, descending, pack
from gbla.groebner.algebra.polynomials import Polynomial, System, add, collect, multiply


def reordered(system: System, order: Sequence[int]) -> System:
    """Return the system with the variables of these numbers, the largest first."""
    polynomials = tuple(
        collect(exponents[:, order], coefficients.astype(np.int64), system.prime)
        for exponents, coefficients in system.polynomials
    )
    return System(tuple(system.variables[index] for index in order), system.prime, polynomials)


def without_linear_equation(system: System) -> System:
    """Solve the first linear equation for its largest variable, and substitute it in the others."""
    prime = system.prime
    linear = next((each for each in system.polynomials if each.degree == 1), None)
    if linear is None or len(system.variables) == 1:
        return system
    variable = int(linear.exponents[0].argmax())
    factor = prime - pow(int(linear.coefficients[0]), -1, prime)
    values = (linear.coefficients[1:].astype(np.uint64) * factor % prime).astype(np.uint32)
    solution = Polynomial(np.delete(linear.exponents[1:], variable, axis=1), values)

    def substituted(polynomial: Polynomial) -> Polynomial:
        powers = polynomial.exponents[:, variable]
        rest = np.delete(polynomial.exponents, variable, axis=1)
        total = Polynomial(rest[:0], polynomial.coefficients[:0])
        for power in range(powers.max(), -1, -1):  # Horner's rule
            part = Polynomial(rest[powers == power], polynomial.coefficients[powers == power])
            total = add([multiply(total, solution, prime), part], prime)
        return total

    others = (substituted(each) for each in system.polynomials if each is not linear)
    names = system.variables[:variable] + system.variables[variable + 1 :]
    return System(names, prime, tuple(each for each in others if len(each.coefficients)))


def with_distinct_leads(system: System) -> System:
    """Keep the first polynomial with each leading monomial as it is, and reduce the others.

    They give way to the remaining rows of the reduced echelon form of the whole system.
    """
    prime, polynomials = system.prime, system.polynomials
    if not polynomials:
        return system
    monomials = MonomialTable.of(np.concatenate([each.exponents for each in polynomials]))
    exponents = monomials.exponents()[descending(monomials.exponents())]
    columns = MonomialTable.of(exponents)
    kept: dict[int, Polynomial] = {}
    echelon: dict[int, np.ndarray] = {}  # monic and fully reduced rows, by leading column

    def minus(row: np.ndarray, other: np.ndarray, lead: int) -> np.ndarray:
        return (row + (prime - row[lead]) * other) % prime

    for polynomial in polynomials:
        row, places = np.zeros(len(exponents), np.uint64), columns.find(pack(polynomial.exponents))
        row[places] = polynomial.coefficients
        kept.setdefault(int(places[0]), polynomial)
        for lead, other in echelon.items():
            row = minus(row, other, lead)
        if row.any():
            lead = int(np.flatnonzero(row)[0])
            row = row * pow(int(row[lead]), -1, prime) % prime
            echelon = {key: minus(other, row, lead) for key, other in echelon.items()} | {lead: row}
    new = [
        Polynomial(exponents[row != 0], row[row != 0].astype(np.uint32))
        for lead, row in sorted(echelon.items())
        if lead not in kept
    ]
    return dataclasses.replace(system, polynomials=(*kept.values(), *new))

"""The benchmark systems as they were written for the paper's matrices.

The paper does not say how. For Katsura this gives, row for row, the one matrix of its database that
survives. MinRank and the random quadrics have the printed sizes as they stand. For Eco and Cyclic
it is the nearest of the ways that were tried, which docs/paper-matrices.md lists.
"""

import re

from gbla.groebner.algebra.polynomials import System
from gbla.groebner.algorithms.pruning import Preference, both_in_turn, newest_polynomial
from gbla.groebner.systems.families import system_named
from gbla.groebner.systems.transforms import reordered, with_distinct_leads, without_linear_equation


def _katsura(system: System) -> System:
    """Order u1 > … > uN > u0 > h, and eliminate u1 by the linear equation."""
    turned = reordered(system, [*range(1, len(system.variables)), 0])
    return with_distinct_leads(without_linear_equation(turned.homogenised()))


def _cyclic(system: System) -> System:
    return without_linear_equation(system.homogenised())


_REWRITINGS = {r"kat\d+": _katsura, r"cyc\d+": _cyclic, r"cyc\d+-sym1": System.homogenised}


def paper_system(name: str, prime: int | None = None) -> System:
    """Return the system of this name in the paper's style."""
    system = system_named(name, prime)
    for pattern, rewrite in _REWRITINGS.items():
        if re.fullmatch(pattern, name):
            return rewrite(system)
    return system


def paper_preference(name: str) -> Preference:
    """Return the order of lower rows that brings a system's pruned steps to the printed sizes."""
    return both_in_turn if name.startswith("kat") else newest_polynomial

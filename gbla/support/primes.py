"""Which moduli are allowed."""

import functools
import math
import operator
from typing import SupportsIndex

DEFAULT_PRIME = 65521  # of generated matrices, as in the paper


@functools.lru_cache(maxsize=64)
def is_prime(number: int) -> bool:
    """Tell whether a number is prime, by trial division: a millisecond or two below 2^32."""
    if number < 4:
        return number > 1
    return number % 2 == 1 and all(number % d for d in range(3, math.isqrt(number) + 1, 2))


def check_prime(modulus: SupportsIndex) -> int:
    """Return the modulus as an int, or raise ValueError unless it is a prime below 2^32."""
    try:
        number = operator.index(modulus)
    except TypeError:
        raise ValueError(f"the modulus must be an integer, not {modulus!r}") from None
    if number >= 2**32:
        shown = number if number < 10**40 else f"of {number.bit_length()} bits"
        raise ValueError(f"modulus {shown} is too large: primes must be below 2^32")
    if not is_prime(number):
        raise ValueError(f"modulus {number} is not prime")
    return number


def agree_on_prime(stated: int | None, given: int | None) -> int:
    """Return the prime that a file states or the user gives; if both do, they must agree."""
    if stated is None:
        if given is None:
            raise ValueError("the file states no modulus: give one with --prime (prime= in Python)")
        return check_prime(given)
    check_prime(stated)
    if given is not None and given != stated:
        raise ValueError(f"the file's modulus is {stated}, at odds with the prime given, {given}")
    return stated

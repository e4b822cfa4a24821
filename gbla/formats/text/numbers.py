"""Decimal text to integers, in compiled code."""

import numpy as np

from schedulers.compiled.jit import compiled, internal

HUGE = 10**17  # from here on a number keeps only its residue
FRACTION = 2 * HUGE  # a fraction is kept as a number from here on that has its residue
FINE, NOT_A_NUMBER, NOT_WHOLE, NO_INVERSE = range(4)

_NEWLINE, _SPACE, _HASH, _PERCENT, _PLUS, _MINUS, _POINT, _SLASH, _ZERO, _NINE = b"\n #%+-./09"
_D, _E = b"de"  # Fortran writes 1.0D+00
_LONGEST_EXPONENT = 10**15


@internal
def _is_blank(byte: int) -> bool:
    return byte == _SPACE or 9 <= byte <= 13


@internal
def _starts_comment(byte: int) -> bool:
    return byte in (_HASH, _PERCENT)


@internal
def _ends_word(byte: int) -> bool:
    return _starts_comment(byte) or _is_blank(byte)


@internal
def _append_digit(number: int, digit: int, prime: int) -> int:
    number = 10 * number + digit
    return number if number < HUGE else HUGE + (number - HUGE) % prime


@internal
def _times_power(number: int, base: int, exponent: int, prime: int) -> int:
    """Return number × base^exponent modulo the prime. Products of residues fit 64 bits."""
    modulus = np.uint64(prime)
    residue, power = np.uint64(number) % modulus, np.uint64(base) % modulus
    while exponent:
        if exponent & 1:
            residue = residue * power % modulus
        power, exponent = power * power % modulus, exponent >> 1
    return int(np.int64(residue))


@internal
def _scale(number: int, exponent: int, prime: int) -> int:
    """Return number × 10^exponent, exactly if it is below HUGE."""
    while exponent and number < HUGE:
        number, exponent = _append_digit(number, np.int64(0), prime), exponent - 1
    if exponent == 0:
        return number
    return HUGE + (_times_power(number, np.int64(10), exponent, prime) - HUGE) % prime


@internal
def _parse_real(text: np.ndarray, at: int, prime: int) -> tuple[int, int, int]:
    """Parse an unsigned number of any length and notation; return the status, it, and its end."""
    number = zeros = exponent = digits = np.int64(0)  # zeros: those not yet appended
    after_point = False
    while _ZERO <= text[at] <= _NINE or (text[at] == _POINT and not after_point):
        if text[at] == _POINT:
            after_point = True
        else:
            digits += 1
            exponent -= after_point
            if text[at] == _ZERO:
                zeros += 1
            else:
                number = _scale(number, zeros, prime) if number else number
                number, zeros = _append_digit(number, text[at] - _ZERO, prime), np.int64(0)
        at += 1
    if digits and _D <= text[at] | 0x20 <= _E:
        sign = -1 if text[at + 1] == _MINUS else 1
        at += 2 if text[at + 1] == _MINUS or text[at + 1] == _PLUS else 1
        stated = digits = np.int64(0)
        while _ZERO <= text[at] <= _NINE and stated < _LONGEST_EXPONENT:
            stated, digits, at = 10 * stated + text[at] - _ZERO, digits + 1, at + 1
        exponent += sign * stated
    if digits == 0 or not (_ends_word(text[at]) or text[at] == _SLASH):
        return NOT_A_NUMBER, 0, at
    if number == 0:
        return FINE, 0, at
    if exponent + zeros < 0:
        return NOT_WHOLE, 0, at
    return FINE, _scale(number, exponent + zeros, prime), at


@internal
def _divide(number: int, text: np.ndarray, at: int, prime: int) -> tuple[int, int, int]:
    """Divide by the denominator at `at`; return the status, the quotient, and the word's end."""
    negative = text[at] == _MINUS
    status, divisor, at = _parse_real(text, at + (negative or text[at] == _PLUS), prime)
    if status != FINE or text[at] == _SLASH:
        return NOT_A_NUMBER, 0, at
    while 0 < divisor < HUGE and number < HUGE and divisor % prime == number % prime == 0:
        number, divisor = number // prime, divisor // prime
    if divisor % prime == 0:
        return NO_INVERSE, 0, at
    if number:
        number = FRACTION + (_times_power(number, divisor, prime - 2, prime) - FRACTION) % prime
    return FINE, -number if negative else number, at


@compiled
def parse_numbers(
    text: np.ndarray, prime: int, line: int, numbers: np.ndarray, lines: np.ndarray
) -> tuple[int, int, int, int]:
    """Store the numbers of a text that ends in a newline, and the line of each.

    A number from HUGE up, or a fraction, is stored as a huge number with the same residue, so it
    serves as a value and is out of range as an index. Both arrays need room for len(text) / 2.
    Returns the status, the count, and the line and offset reached: those of a bad word, if any.
    """
    at = count = 0
    while at < len(text):
        byte = text[at]
        if _is_blank(byte):
            line += byte == _NEWLINE
            at += 1
        elif _starts_comment(byte):
            while text[at] != _NEWLINE:
                at += 1
        else:
            first = at + (byte == _MINUS or byte == _PLUS)  # noqa: SIM109
            end, number = first, 0
            while _ZERO <= text[end] <= _NINE and end - first < 17:
                number, end = 10 * number + text[end] - _ZERO, end + 1
            if end == first or not _ends_word(text[end]):
                status, number, end = _parse_real(text, first, prime)
                if status == FINE and text[end] == _SLASH:
                    status, number, end = _divide(number, text, end + 1, prime)
                if status != FINE:
                    return status, count, line, at
            numbers[count], lines[count] = -number if byte == _MINUS else number, line
            count, at = count + 1, end
    return FINE, count, line, at

"""Reading a system in msolve's `.ms` format.

x, y, z                 the variables, the largest first
65521                   the characteristic
x^2 - 3/4*y*z + 1,      sums of products, with commas between them, over any number of lines
y**3 - x
"""

import re

import numpy as np

from gbla.groebner.algebra.monomials import MAXIMUM_DEGREE
from gbla.groebner.algebra.polynomials import Polynomial, System, collect
from gbla.support.memory import require_memory
from gbla.support.primes import agree_on_prime
from gbla.support.streams import PathLike, input_name, naming
from gbla.support.text import read_text

_NAME = re.compile(r"[^\W\d]\w*(?:\[[0-9]+\])?")
_NUMBER = re.compile(r"[0-9]+")
_TOKEN = re.compile(rf"(?:\s|#.*)*+({_NAME.pattern}|{_NUMBER.pattern}|\*\*|.|\Z)")
_SIGNS = {"+": 1, "-": -1, "−": -1}
_CHUNK = 1000  # digits: Python refuses to convert very long numbers at once
_HINTS = {
    "(": "; brackets are not supported: expand the polynomial",
    ".": "; write a decimal as a fraction",
    "=": "; write the equation f = g as f - g",
}


class _Parser:
    """Recursive descent. `token` is the next one to be used, and "" at the end."""

    def __init__(self, text: str) -> None:
        self._text = text.rstrip()
        self._matches = _TOKEN.finditer(self._text)
        self.token, self._position, self.on_new_line = "", 0, True
        self.advance()

    def advance(self) -> str:
        used, match = self.token, next(self._matches, None)
        if match:
            self.token, self._position = match[1], match.start(1)
            self.on_new_line = "\n" in match[0]
        return used

    def place(self) -> str:
        line = self._text.count("\n", 0, self._position) + 1
        return (
            f"line {line}, column {self._position - self._text.rfind(chr(10), 0, self._position)}"
        )

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.place()}: {cause}")

    def unexpected(self, wanted: str) -> ValueError:
        found = repr(self.token[:40]) if self.token else "the end of the file"
        return self.error(f"expected {wanted}, found {found}{_HINTS.get(self.token, '')}")

    def variables(self) -> dict[str, int]:
        variables: dict[str, int] = {}
        while True:
            if not _NAME.fullmatch(self.token):
                raise self.unexpected("the name of a variable")
            if self.token in variables:
                raise self.error(f"the variable {self.token} is listed twice")
            variables[self.advance()] = len(variables)
            if self.token != "," and (self.on_new_line or not self.token):
                return variables
            if self.token != ",":
                raise self.unexpected("a comma between variables")
            self.advance()
            if self.on_new_line and _NUMBER.fullmatch(self.token):
                return variables

    def characteristic(self, given: int | None) -> int:
        if not _NUMBER.fullmatch(self.token):
            raise self.unexpected("the characteristic (the modulus), on a line of its own")
        stated, place = int(self.token.lstrip("0")[:_CHUNK] or 0), self.place()
        self.advance()
        if self.token == ",":
            self.advance()
        if self.token and not self.on_new_line:
            raise self.unexpected("the characteristic (the modulus) alone on its line")
        with naming(place):
            if stated == 0 and given is None:
                raise ValueError(
                    "characteristic 0 is not supported: "
                    "give a prime with --prime (prime= in Python)"
                )
            return agree_on_prime(stated or None, given)

    def exponent(self) -> int:
        if self.token not in ("^", "**"):
            return 1
        self.advance()
        if not _NUMBER.fullmatch(self.token):
            raise self.unexpected("an exponent, a whole number from 0 up")
        if int(self.token.lstrip("0")[:_CHUNK] or 0) > MAXIMUM_DEGREE:
            raise self.error(f"the exponent is too large: degrees go up to {MAXIMUM_DEGREE}")
        return int(self.advance().lstrip("0") or 0)

    def residue(self, prime: int) -> int:
        digits, value = self.advance(), 0
        for start in range(0, len(digits), _CHUNK):
            chunk = digits[start : start + _CHUNK]
            value = (value * 10 ** len(chunk) + int(chunk)) % prime
        return pow(value, self.exponent(), prime)

    def term(self, variables: dict[str, int], prime: int) -> tuple[int, dict[int, int]]:
        """Return the coefficient, and the exponent of each variable that occurs."""
        coefficient, degree, powers = 1, 0, dict[int, int]()
        while True:
            while self.token in _SIGNS:
                coefficient *= _SIGNS[self.advance()]
            if self.token in variables:
                position, variable = self._position, variables[self.advance()]
                exponent = self.exponent()
                powers[variable] = powers.get(variable, 0) + exponent
                if (degree := degree + exponent) > MAXIMUM_DEGREE:
                    self._position = position
                    raise self.error(f"the term is too large: degrees go up to {MAXIMUM_DEGREE}")
            elif _NUMBER.fullmatch(self.token):
                coefficient = coefficient * self.residue(prime) % prime
            elif _NAME.fullmatch(self.token):
                known = ", ".join(variables)[:200]
                raise self.error(f"unknown variable {self.token[:40]!r}; the variables are {known}")
            else:
                raise self.unexpected("a number or a variable")
            while self.token == "/":
                coefficient = coefficient * self.reciprocal(prime) % prime
            if self.token != "*":
                return coefficient, powers
            self.advance()

    def reciprocal(self, prime: int) -> int:
        self.advance()
        if not _NUMBER.fullmatch(self.token):
            raise self.unexpected("a whole number to divide by")
        position = self._position
        if denominator := self.residue(prime):
            return pow(denominator, -1, prime)
        self._position = position
        raise self.error(f"the denominator is zero modulo {prime}")

    def polynomial(self, variables: dict[str, int], prime: int) -> Polynomial:
        terms = [self.term(variables, prime)]
        while self.token in _SIGNS:
            terms.append(self.term(variables, prime))
        if self.token not in (",", ""):
            raise self.unexpected("+, -, * or the comma between polynomials")
        self.advance()
        require_memory(24 * len(terms) * len(variables), "this polynomial")
        exponents = np.zeros((len(terms), len(variables)), np.int32)
        for row, (_, powers) in enumerate(terms):
            for variable, exponent in powers.items():
                exponents[row, variable] = exponent
        return collect(exponents, np.array([value for value, _ in terms], np.int64), prime)


def parse_system(text: str, prime: int | None = None) -> System:
    """Return the system in a text, or raise ValueError with the line and the column."""
    parser = _Parser(text)
    variables = parser.variables()
    prime = parser.characteristic(prime)
    polynomials = [parser.polynomial(variables, prime)]
    while parser.token:
        polynomials.append(parser.polynomial(variables, prime))
    return System(tuple(variables), prime, tuple(p for p in polynomials if len(p.coefficients)))


def read_system(path: PathLike, prime: int | None = None) -> System:
    """Return the system in a file, or on standard input for "-".

    `prime` is needed where the file's characteristic is 0, and must otherwise agree with it.
    """
    text = read_text(path)
    with naming(input_name(path)):
        return parse_system(text, prime)

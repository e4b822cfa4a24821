"""Reading a system in msolve's `.ms` format.

x, y, z                 the variables, the largest first
65521                   the characteristic
x^2 - 3/4*y*z + 1,      polynomials, with commas between them, over any number of lines
(y - 1)**3 - x*(z + 1)

In a basis that msolve or gbla has written, comments state the variables and the characteristic.
"""

import re
from typing import NamedTuple

import numpy as np

from gbla.groebner.algebra.monomials import MAXIMUM_DEGREE
from gbla.groebner.algebra.polynomials import Polynomial, System, collect
from gbla.groebner.systems.commas import CommaWatch
from gbla.groebner.systems.expansion import Expansion
from gbla.groebner.systems.tokens import NAME, NUMBER, Tokens
from gbla.support.primes import agree_on_prime
from schedulers.support.memory import require_memory
from schedulers.support.streams import PathLike, input_name, naming
from schedulers.support.text import read_text

DEEPEST = 100  # brackets within brackets

_SIGNS = {"+": 1, "-": -1}
_CLOSING = {"[": "]", "{": "}", "<": ">"}
# What algebra systems put before a list: `I = `, `ideal I = `, `F := `, and `ideal(` or `ideal `.
_ASSIGNMENT = re.compile(r"(?:ideal\s+)?([^\W\d]\w*)\s*:?=")
_IDEAL = re.compile(r"([Ii]deal)\s*(?:(\()(?:\s*\w+\s*,(?=\s*\[))?|(?=[\[{]))")
_IN_BASIS = re.compile(r"#field characteristic:(.*)\s+#variable order:(.*)")
_CHUNK = 1000  # digits: Python refuses to convert very long numbers at once


class _Term(NamedTuple):
    coefficient: int
    powers: dict[int, int]  # the exponent of each variable that occurs


def _short_form_hint(word: str, variables: dict[str, int]) -> str:
    """Return advice if a word is a product of variables as Singular shortens it, such as x2y."""
    factors = re.findall(r"(\D)([0-9]*)", word[:40])
    if not factors or any(name not in variables for name, _ in factors):
        return ""
    spelled = "*".join(f"{name}^{power}" if power else name for name, power in factors)
    return (
        f". If this is Singular's short form, write {spelled} with * and ^ throughout, "
        "as Singular does after short=0;"
    )


def _read_variables(tokens: Tokens) -> dict[str, int]:
    variables: dict[str, int] = {}
    while True:
        if not NAME.fullmatch(tokens.token):
            raise tokens.unexpected("the name of a variable")
        if tokens.token in variables:
            raise tokens.error(f"the variable {tokens.token} is listed twice")
        variables[tokens.advance()] = len(variables)
        if tokens.token != "," and (tokens.on_new_line or not tokens.token):
            return variables
        if not tokens.take(","):
            raise tokens.unexpected("a comma between variables")
        if tokens.on_new_line and NUMBER.fullmatch(tokens.token):
            return variables


def _read_characteristic(tokens: Tokens, given: int | None) -> int:
    if not NUMBER.fullmatch(tokens.token):
        raise tokens.unexpected("the characteristic (the modulus), on a line of its own")
    place, stated = tokens.place(), int(tokens.advance().lstrip("0")[:_CHUNK] or 0)
    tokens.take(",")
    if tokens.token and not tokens.on_new_line:
        raise tokens.unexpected("the characteristic (the modulus) alone on its line")
    with naming(place):
        if stated == 0 and given is None:
            raise ValueError(
                "characteristic 0 is not supported: give a prime with --prime (prime= in Python)"
            )
        return agree_on_prime(stated or None, given)


class _Parser:
    """Recursive descent over polynomials. What has a single term stays a `_Term`, which is quick.

    sum     = product, then any number of products that start with a sign
    product = factors, each after any signs, joined by * or / or by the bracket of either
    factor  = a number, a variable or (sum), then perhaps ^ and an exponent
    """

    def __init__(self, tokens: Tokens, variables: dict[str, int], prime: int) -> None:
        self._tokens, self._variables, self._prime = tokens, variables, prime
        self._expansion = Expansion(len(variables), prime, len(tokens.text))
        self._depth, self._after_bracket = 0, False
        self.commas = CommaWatch(tokens)

    def _exponent(self) -> int:
        tokens = self._tokens
        if not tokens.take("^", "**"):
            return 1
        closing = {"(": ")", "{": "}"}.get(tokens.token)
        if closing:
            tokens.advance()
        if not NUMBER.fullmatch(tokens.token):
            raise tokens.unexpected("an exponent, a whole number from 0 up")
        if int(tokens.token.lstrip("0")[:_CHUNK] or 0) > MAXIMUM_DEGREE:
            raise tokens.error(f"the exponent is too large: degrees go up to {MAXIMUM_DEGREE}")
        exponent = int(tokens.advance().lstrip("0") or 0)
        if closing and not tokens.take(closing):
            raise tokens.unexpected(f"{closing} after the exponent, which must be a whole number")
        return exponent

    def _residue(self) -> int:
        digits, value = self._tokens.advance(), 0
        for start in range(0, len(digits), _CHUNK):
            chunk = digits[start : start + _CHUNK]
            value = (value * 10 ** len(chunk) + int(chunk)) % self._prime
        return value

    def _bracket(self) -> _Term | Polynomial:
        tokens, start = self._tokens, self._tokens.position
        if self._depth == DEEPEST:
            raise tokens.error(f"brackets are nested too deeply: the limit is {DEEPEST}")
        tokens.advance()
        self._depth += 1
        inside = self.sum()
        self._depth -= 1
        if not tokens.take(")"):
            raise tokens.unexpected(f"+, -, * or the ) for the ( at {tokens.place(start)}")
        return inside

    def _factor(self) -> _Term | Polynomial:
        tokens, token, start = self._tokens, self._tokens.token, self._tokens.position
        self._after_bracket = False
        if token in self._variables:
            return _Term(1, {self._variables[tokens.advance()]: self._exponent()})
        if NUMBER.fullmatch(token):
            return _Term(pow(self._residue(), self._exponent(), self._prime), {})
        if NAME.fullmatch(token):
            known = ", ".join(self._variables)[:200]
            cause = f"unknown variable {token[:40]!r}; the variables are {known}"
            raise tokens.error(cause + _short_form_hint(token, self._variables))
        if token != "(":
            raise tokens.unexpected("a number or a variable")
        base, exponent = self._bracket(), self._exponent()
        self._after_bracket = True
        if isinstance(base, _Term):
            powers = {variable: power * exponent for variable, power in base.powers.items()}
            return _Term(pow(base.coefficient, exponent, self._prime), powers)
        try:
            return self._expansion.power(base, exponent) if exponent else _Term(1, {})
        except ValueError as error:
            raise type(error)(f"{tokens.place(start)}: {error}") from None

    def _reciprocal(self) -> int:
        tokens, start = self._tokens, self._tokens.position
        if not (tokens.token in ("(", *_SIGNS) or NUMBER.fullmatch(tokens.token)):
            raise tokens.unexpected("a whole number to divide by")
        sign, divisor = self._sign(), self._factor()
        if isinstance(divisor, Polynomial) or any(divisor.powers.values()):
            raise tokens.error("expected a whole number to divide by, found a polynomial", start)
        if not divisor.coefficient:
            raise tokens.error(f"the denominator is zero modulo {self._prime}", start)
        return pow(sign * divisor.coefficient, -1, self._prime)

    def _sign(self) -> int:
        sign = 1
        while self._tokens.token in _SIGNS:
            sign *= _SIGNS[self._tokens.advance()]
        return sign

    def _juxtaposed(self) -> bool:
        """Tell whether a factor follows without its *, as in 2(x + 1) or (x + 1)y."""
        token = self._tokens.token
        follows = token == "(" or (self._after_bracket and token in self._variables)
        return follows and not self._tokens.on_new_line

    def _product(self) -> _Term | Polynomial:
        tokens, start = self._tokens, self._tokens.position
        coefficient, degree, powers, sums = 1, 0, dict[int, int](), list[Polynomial]()
        while True:
            coefficient *= self._sign()
            position, factor = tokens.position, self._factor()
            if isinstance(factor, Polynomial):
                sums.append(factor)
            else:
                coefficient = coefficient * factor.coefficient % self._prime
                for variable, exponent in factor.powers.items():
                    powers[variable], degree = powers.get(variable, 0) + exponent, degree + exponent
                if degree > MAXIMUM_DEGREE:
                    cause = f"the term is too large: degrees go up to {MAXIMUM_DEGREE}"
                    raise tokens.error(cause, position)
            while tokens.take("/"):
                coefficient = coefficient * self._reciprocal() % self._prime
                if self._juxtaposed():
                    raise tokens.error("write * or / here: after a division, either may be meant")
            if not (tokens.take("*") or self._juxtaposed()):
                break
        term = _Term(coefficient % self._prime, powers)
        if not sums:
            return term
        try:
            result = self.collected([term])
            for factor in sums:
                result = self._expansion.product(result, factor)
        except ValueError as error:
            raise type(error)(f"{tokens.place(start)}: {error}") from None
        return result

    def _exponents(self, terms: list[_Term]) -> np.ndarray:
        require_memory(24 * len(terms) * len(self._variables), "this polynomial")
        exponents = np.zeros((len(terms), len(self._variables)), np.int32)
        for row, (_, powers) in enumerate(terms):
            for variable, exponent in powers.items():
                exponents[row, variable] = exponent
        return exponents

    def collected(self, parts: list[_Term | Polynomial]) -> Polynomial:
        """Return the sum of terms and polynomials."""
        terms = [part for part in parts if isinstance(part, _Term)]
        sums = [part for part in parts if isinstance(part, Polynomial)]
        values = np.array([term.coefficient for term in terms], np.int64)
        values = np.concatenate([values, *(part.coefficients for part in sums)])
        exponents = np.concatenate([self._exponents(terms), *(part.exponents for part in sums)])
        if not len(values):
            return sums[0]
        return collect(exponents, values, self._prime)

    def sum(self) -> _Term | Polynomial:
        """Read a sum. It comes back as a polynomial only if it has two terms or more."""
        tokens, start, breaks = self._tokens, self._tokens.position, {}
        parts = [self._product()]
        while tokens.token in _SIGNS:
            if tokens.on_new_line and not self._depth:
                breaks[len(parts)] = tokens.position
            parts.append(self._product())
        terms = [part for part in parts if isinstance(part, _Term)]
        if breaks:
            is_plain = len(terms) == len(parts)
            self.commas.look(start, breaks, self._exponents(terms) if is_plain else None)
        if len(terms) == len(parts) == 1:
            return terms[0]
        total = self.collected(parts)
        if len(total.coefficients) > 1:
            return total
        powers = total.exponents.sum(axis=0).tolist()
        return _Term(int(total.coefficients.sum()), {v: e for v, e in enumerate(powers) if e})

    def polynomial(self) -> Polynomial:
        total = self.sum()
        return total if isinstance(total, Polynomial) else self.collected([total])


def _read_header(tokens: Tokens, text: str, given: int | None) -> tuple[dict[str, int], int]:
    """Return the variables and the prime, from the first lines or from a basis's comments."""
    if tokens.token == "[" and (found := _IN_BASIS.search(text)):
        with naming("in the comments of this basis"):
            return _read_variables(Tokens(found[2])), _read_characteristic(Tokens(found[1]), given)
    return _read_variables(tokens), _read_characteristic(tokens, given)


def _open_list(tokens: Tokens, variables: dict[str, int]) -> list[str]:
    """Pass what stands before the first polynomial, and return the brackets that must close."""
    ends = []
    for pattern in (_ASSIGNMENT, _IDEAL):
        if (found := pattern.match(tokens.text, tokens.position)) and found[1] not in variables:
            ends += [")"] * (pattern is _IDEAL and bool(found[2]))
            tokens.seek(found.end())
    return [_CLOSING[tokens.advance()], *ends] if tokens.token in _CLOSING else ends


def parse_system(text: str, prime: int | None = None) -> System:
    """Return the system in a text, or raise ValueError with the line and the column."""
    tokens = Tokens(text)
    variables, prime = _read_header(tokens, text, prime)
    parser, ends = _Parser(tokens, variables, prime), _open_list(tokens, variables)
    last = ends[:1] or ["", ";", ":"]
    polynomials = [] if tokens.token in ends[:1] else [parser.polynomial()]
    while tokens.token == ",":
        parser.commas.look_at_separator(tokens.position)
        tokens.advance()
        if tokens.token not in last:
            polynomials.append(parser.polynomial())
    if tokens.token not in last:
        error = tokens.unexpected("+, -, * or the comma between polynomials")
        follows_digit = tokens.text[tokens.position - 1].isdigit()
        raise ValueError(f"{error}{_short_form_hint(tokens.token, variables) * follows_digit}")
    for end in ends:
        if not tokens.take(end):
            raise tokens.unexpected(f"the {end} that ends the list")
    tokens.take(";", ":")
    if tokens.token:
        raise tokens.unexpected("the end of the file (commas separate polynomials)")
    parser.commas.report()
    return System(tuple(variables), prime, tuple(p for p in polynomials if len(p.coefficients)))


def read_system(path: PathLike, prime: int | None = None) -> System:
    """Return the system in a file, or on standard input for "-".

    `prime` is needed where the file's characteristic is 0, and must otherwise agree with it.
    """
    text = read_text(path)
    with naming(input_name(path)):
        return parse_system(text, prime)

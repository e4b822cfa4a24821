"""Telling which format a text is in.

A Matrix Market banner, or a header such as `m n M`, settles it. A header of bare numbers does not:
`5 3 5` starts a Matrix Market file that has lost its banner, or a Schreyer file modulo 5. Then the
whole text is read in each format that it may be in, and a guess is taken only if one alone fits.
"""

import contextlib
import re
from collections.abc import Callable
from typing import NamedTuple

from gbla.formats.names import INPUT_FORMATS, no_format
from gbla.formats.text import dense, matrix_market, schreyer, sms, sparse_rows
from gbla.formats.text.scanner import OPENING_WORDS, Scanner
from gbla.matrix.matrix import Matrix
from gbla.support.primes import is_prime
from schedulers.support.memory import TooLargeError
from schedulers.support.streams import naming, warn

READERS: dict[str, Callable[[Scanner, int | None], Matrix]] = {
    "sms": sms.read,
    "mtx": matrix_market.read,
    "schreyer": schreyer.read,
    "dense": dense.read,
    "linbox": sparse_rows.read,
}
_TITLES = INPUT_FORMATS | {"mtx": "Matrix Market without its banner"}
_SMS_LETTERS = ("M", "I", "P", "Q", "R")  # LinBox's, for the kinds of values
_COUNT = re.compile(r"[-+]?\d{1,400}(\.0*)?")


class _Fit(NamedTuple):
    """A format that the whole text fits."""

    name: str
    matrix: Matrix
    prime_error: ValueError | None  # if set, the matrix has the right shape and nothing more


def _counts(scanner: Scanner) -> list[int]:
    """Return the first two words as numbers, or nothing if they are not."""
    words = [word for _, line in scanner.opening for word in line][:2]
    if len(words) < 2 or not all(map(_COUNT.fullmatch, words)):
        return []
    return [int(word.partition(".")[0]) for word in words]


def may_be_matrix(scanner: Scanner) -> bool:
    """Tell whether a text starts as some format does."""
    return matrix_market.has_banner(scanner) or bool(_counts(scanner))


def _candidates(scanner: Scanner, hint: str | None) -> tuple[list[str], list[str]]:
    """Return the formats that are usually laid out as the first lines are, and those rarely so.

    The second kind counts only if none of the first fits.
    """
    if scanner.letter:
        return (["linbox"], ["sms"]) if scanner.letter == "S" else (["sms", "dense"], [])
    first, second, third = [*(len(words) for _, words in scanner.opening), 0, 0][:3]
    full_row = min(_counts(scanner)[1], OPENING_WORDS)
    if first == 2:
        usual = ["sms"] * (second == 3) + ["dense"] * (second in (0, full_row))
        # One value to a line may run along rows or columns, so only the name can vouch for it.
        usual += ["mtx"] * (second == 1 and hint == "mtx")
        return usual or ["sms", "dense"], ["schreyer"]
    if first == second == 1:
        rare = ["dense"] * (third == full_row)
        return (["schreyer"], rare) if third == 1 else (["sms"], [*rare, "schreyer"])
    return ["mtx"] * (first == 3 and second in (0, 2, 3)) + ["schreyer"], []


class _Trial:
    """Reading one text in several formats, and remembering why each failed."""

    def __init__(self, again: Callable[[], Scanner], prime: int | None) -> None:
        self._again, self._prime = again, prime
        self.failures: dict[str, str] = {}

    def fits(self, names: list[str]) -> list[_Fit]:
        fits = []
        for name in (name for name in names if name not in self.failures):
            scanner = self._again()
            scanner.guessing = True
            try:
                fits.append(_Fit(name, READERS[name](scanner, self._prime), scanner.prime_error))
            except TooLargeError:
                raise
            except ValueError as error:
                self.failures[name] = str(error)
        return fits


def _ambiguous(fits: list[_Fit]) -> ValueError:
    readings = (f"{_TITLES[name]} ({m.shape[0]} × {m.shape[1]})" for name, m, _ in fits)
    choices = " or ".join(f"--input-format {fit.name}" for fit in fits)
    return ValueError(
        f"the format is ambiguous: the whole file fits {' and '.join(readings)}. "
        f"Choose with {choices} (format= in Python), or end its name in that word"
    )


def _agree(fits: list[_Fit]) -> bool:
    """Tell whether the choice makes no difference."""
    return len(fits) == 1 or (
        len({(m.shape, m.prime, m.digest(), str(error)) for _, m, error in fits}) == 1
    )


def _guess(scanner: Scanner, prime: int | None, hint: str | None) -> _Fit:
    usual, rare = _candidates(scanner, hint)
    first, ruled_out = _counts(scanner)[0], {}
    starts_with_prime = first < 2**32 and is_prime(first)
    if "schreyer" in usual + rare and usual + rare != ["schreyer"] and hint != "schreyer":
        stated = re.findall("[0-9]+", " ".join(text for _, text in scanner.comments))
        if not starts_with_prime or prime not in (None, first):
            usual, rare = ([name for name in kind if name != "schreyer"] for kind in (usual, rare))
            if starts_with_prime:
                ruled_out["schreyer"] = f"its modulus {first} is at odds with the prime given"
        elif stated and str(first) not in stated and "mtx" in usual:
            usual, rare = ["mtx"], ["schreyer"]
    several = len(usual + rare) > 1
    with scanner.rereading() if several else contextlib.nullcontext(lambda: scanner) as again:
        trial = _Trial(again, prime)
        hinted = [name for name in usual + rare if name == hint]
        fits = trial.fits(hinted)
        if not fits or (hint == "schreyer" and fits[0].prime_error):
            others = ([name for name in kind if name != hint] for kind in (usual, rare))
            fits = next(filter(None, map(trial.fits, others)), fits)
    if hint == "sms" and hint in trial.failures and [fit.name for fit in fits] == ["dense"]:
        # An SMS file of three columns that has lost its last lines can fit as dense rows.
        raise ValueError(
            f"read as SMS: {trial.failures[hint]}; if it holds dense rows, "
            "say so with --input-format dense (format= in Python)"
        )
    if not fits:
        if not starts_with_prime and hint != "schreyer":
            trial.failures.pop("schreyer", None)
        causes = (
            f"as {_TITLES[name]}: {why}" for name, why in (trial.failures | ruled_out).items()
        )
        raise no_format("; ".join(causes) or "its first numbers are not the header of any")
    if not _agree(fits):
        raise _ambiguous(fits)
    if hint in trial.failures and not fits[0].prime_error:
        warn(f"read as {_TITLES[fits[0].name]}, since as {_TITLES[hint]}: {trial.failures[hint]}")
    return fits[0]


def read_text_matrix(
    scanner: Scanner, prime: int | None, format: str | None, hint: str | None
) -> tuple[str, Matrix]:
    """Return the format and the matrix. `format` forces one, and `hint` decides among several."""
    if format is None and matrix_market.has_banner(scanner):
        format = "mtx"
    elif not scanner.opening and not scanner.comments:
        raise ValueError("the file holds nothing but comments and blank lines")
    elif format is None and not _counts(scanner):
        line, words = (scanner.opening or [(1, [])])[0]
        raise no_format(f"line {line}: {' '.join(words)[:60]!r} starts no known format")
    elif format is None and scanner.letter in _SMS_LETTERS:
        format = "sms"
    if format is not None:
        with naming(f"read as {INPUT_FORMATS[format]}"):
            return format, READERS[format](scanner, prime)
    name, matrix, prime_error = _guess(scanner, prime, hint)
    if prime_error:
        raise ValueError(f"read as {_TITLES[name]}: {prime_error}")
    return name, matrix

"""Checks on the values in a suite file."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

_TYPE_NAMES = {int: "a whole number", str: "text in quotes", bool: "true or false"}


def typed(key: str, value: Any, kind: type) -> Any:
    if type(value) is not kind:
        raise ValueError(f"{key} must be {_TYPE_NAMES[kind]}, not {value!r}")
    return value.strip() if isinstance(value, str) else value


def listed(key: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | range) else [value]
    if not values:
        raise ValueError(f"{key} is an empty list")
    return values


def mapping(key: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{key} must be a table of keys and values, not {value!r}")
    return value


def positive(key: str, value: Any) -> int:
    if typed(key, value, int) < 1:
        raise ValueError(f"{key} must be at least 1, not {value}")
    return int(value)


def guessed(word: str) -> Any:
    """Return a word of the command line as the whole number or the truth value that it may be."""
    return int(word) if word.isdecimal() else {"true": True, "false": False}.get(word, word)


def combinations(choices: Mapping[str, Sequence[Any]]) -> Iterator[dict[str, Any]]:
    for values in itertools.product(*choices.values()):
        yield dict(zip(choices, values, strict=True))

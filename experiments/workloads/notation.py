"""Reading `NAME:key=value,...`. More values after a key make a sweep: `task_us=1,10,100`."""

import contextlib
import re
from typing import Any

from experiments.workloads.base import Parameter
from experiments.workloads.formula import VARIABLE, Formula

_FIRST_KEY = re.compile(r":\s*[A-Za-z_][\w-]*\s*=")
_WORDS = {"true": True, "false": False, "none": None}


def parse(text: str) -> tuple[str, dict[str, list[str]]]:
    """Return the name, and the values of each key as they were written."""
    start = _FIRST_KEY.search(text)
    if start is None:
        if "=" in text.rpartition("/")[2]:
            raise ValueError(f"write the workload {text!r} as NAME:key=value,...")
        return text.strip().removesuffix(":"), {}
    values: dict[str, list[str]] = {}
    for item in text[start.start() + 1 :].rstrip(", ").split(","):
        if "=" in item:
            key, _, item = item.partition("=")
            if (key := key.strip().replace("-", "_")) in values:
                raise ValueError(f"the parameter {key} is given twice in {text!r}")
            values[key] = []
        for word in item.strip().strip("[]").split("|"):
            if not word.strip():
                raise ValueError(f"the parameter {key} has an empty value in {text!r}")
            # Read as a sweep, 1,000 would silently be 1 and 0.
            if values[key] and re.fullmatch(r"0\d+", word):
                raise ValueError(
                    f"{key}={values[key][-1]},{word}: a comma separates the values of a sweep, "
                    "so write a number without one"
                )
            values[key].append(word.strip())
    return text[: start.start()].strip(), values


def value_of(name: str, given: Any, parameter: Parameter) -> Any:
    """Return a parameter's value, or its formula, from text or from a suite's typed value."""
    if isinstance(given, str) and parameter.kind is not str:
        if re.search(rf"\b{VARIABLE}\b", given) and parameter.kind is not bool:
            formula = Formula("".join(given.split()), parameter.kind)
            formula.at(2)
            return formula
        given = _WORDS.get(given.lower(), given)
        for convert in (int, float):
            if isinstance(given, str):
                with contextlib.suppress(ValueError):
                    given = convert(given)
    return parameter.checked(name, given)


def written(value: Any) -> str:
    """Return a value as a label shows it."""
    if isinstance(value, bool) or value is None:
        return str(value).lower()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)

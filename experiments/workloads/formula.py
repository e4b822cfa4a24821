"""A parameter that follows the number of threads, such as `4*threads`, for weak scaling."""

import ast
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

VARIABLE = "threads"
_OPERATORS: dict[type, Callable[[float, float], float]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Pow: math.pow},
}
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    **{"sqrt": math.sqrt, "cbrt": math.cbrt, "log2": math.log2},
    **{"round": round, "ceil": math.ceil, "floor": math.floor},
}


def _value(node: Any, threads: int) -> float:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name) if name == VARIABLE:
            return float(threads)
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(left, threads), _value(right, threads))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return float(_FUNCTIONS[name](_value(argument, threads)))
    raise SyntaxError


@dataclass(frozen=True)
class Formula:
    """Arithmetic on `threads`. The result is rounded if the parameter is a whole number."""

    text: str
    kind: type | None = None

    def at(self, threads: int) -> int | float:
        try:
            value = _value(ast.parse(self.text, mode="eval").body, threads)
            whole = self.kind is int or (self.kind is None and value.is_integer())
            return round(value) if whole else value
        except (SyntaxError, RecursionError):
            raise ValueError(
                f"{self.text!r} is not a formula such as 4*threads: it may have numbers, "
                f"{VARIABLE}, + - * / // ** and {', '.join(_FUNCTIONS)}"
            ) from None
        except (ArithmeticError, ValueError) as error:
            raise ValueError(f"{self.text} has no value for {threads} threads: {error}") from None

    def __str__(self) -> str:
        return self.text
